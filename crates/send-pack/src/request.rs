//! Sending the commands and the pack.
//!
//! The objects are chosen and the certificate is signed first, so that the server gets no command
//! if either fails. The server's messages are read while the pack is written, so that neither side
//! can block the other.

use std::io::{self, Write};

use packwire_core::packgen::{PackRequest, PackSettings, Progress, Selection};
use packwire_core::wire::{PacketWriter, Sink};
use packwire_core::{Error, ObjectId, Result};
use packwire_transport::{Connection, Meter, tell};

use crate::update::{PushStatus, RefPush};
use crate::{PushContext, certificate, report};

/// The capabilities to request, each with a space before it. Fails if the server lacks one that the
/// options need.
pub(crate) fn capabilities(push: &PushContext<'_>) -> Result<String> {
    let options = push.options;
    let offered = &push.advertisement.capabilities;
    let has_push_options = !options.push_options.is_empty();
    let unsupported =
        |feature: &str| Error::Request(format!("the receiving end does not support {feature}"));
    if options.atomic && !offered.has("atomic") {
        return Err(unsupported("--atomic push"));
    }
    if has_push_options && !offered.has("push-options") {
        return Err(unsupported("push options"));
    }

    let wanted = [
        ("report-status-v2", true),
        ("report-status", !offered.has("report-status-v2")),
        ("side-band-64k", true),
        ("quiet", !options.show_progress),
        ("atomic", options.atomic),
        ("push-options", has_push_options),
    ];
    let granted = wanted
        .into_iter()
        .filter(|(name, is_wanted)| *is_wanted && offered.has(name))
        .map(|(name, _)| name.to_owned());
    Ok(granted
        .chain(offered.introduction(push.repository, &push.events)?)
        .map(|word| format!(" {word}"))
        .collect())
}

/// Sends the accepted updates, and gives each the status that the server reports. Returns whether
/// the server accepted the pack. With a `nonce`, the push is signed.
pub(crate) fn send(
    push: &PushContext<'_>,
    connection: &mut Connection,
    capabilities: &str,
    nonce: Option<&[u8]>,
    updates: &mut [RefPush],
) -> Result<bool> {
    let accepted: Vec<_> = updates
        .iter()
        .filter(|update| update.is_accepted())
        .collect();
    let request = pack_request(push, &accepted)?;
    let certificate = match nonce {
        Some(nonce) => Some(certificate::make(push, nonce, &accepted)?),
        None => None,
    };
    let commands = connection.encode(|writer| {
        write_commands(
            push,
            &request.shallow,
            &accepted,
            certificate,
            capabilities,
            writer,
        )
    })?;

    let show = |line: &str| drop(io::stderr().write_all(line.as_bytes()));
    let progress = Progress::new(push.options.show_progress.then_some(&show));
    let settings = PackSettings::read_for_push(push.repository.config())?;
    // A push that only deletes refs has no pack.
    let selection = if request.wants.is_empty() {
        None
    } else {
        let store = push.repository.objects()?;
        Some(Selection::new(store, &request, settings, &progress)?)
    };

    let offers = |name| push.advertisement.capabilities.has(name);
    let has_report = offers("report-status") || offers("report-status-v2");
    let has_side_band = offers("side-band-64k");
    if has_report {
        for update in updates.iter_mut().filter(|update| update.is_accepted()) {
            update.status = PushStatus::Unreported;
        }
    }

    let hash = push.repository.hash();
    let (written, reported) = connection.stream(
        |sink| {
            sink.write_all(&commands).map_err(Error::Connection)?;
            if let Some(selection) = selection {
                write_pack(push, &selection, sink, &progress)?;
            }
            Ok(())
        },
        |mut response| {
            response.inner(has_side_band, |inner| {
                if has_report {
                    report::read(inner, hash, updates)
                } else {
                    Ok(true)
                }
            })
        },
    );
    match (written, reported) {
        // If the server stopped reading, its report explains more than our failed write does.
        (Err(Error::Connection(_)), reported) if has_report => reported.map(|_| false),
        (written, reported) => written.and(reported),
    }
}

/// Describes the pack: all that the new values reach, except what the server is known to have.
fn pack_request(push: &PushContext<'_>, accepted: &[&RefPush]) -> Result<PackRequest> {
    let repository = push.repository;
    let advertisement = &push.advertisement;
    let store = push.repository.objects()?;
    let mut request = PackRequest::default();
    request.wants = accepted
        .iter()
        .map(|update| update.new)
        .filter(|id| !id.is_zero())
        .collect();

    request.haves = advertisement
        .refs
        .iter()
        .map(|found| found.id)
        .chain(advertisement.other_ids.iter().copied())
        .collect();
    if !request.wants.is_empty()
        && repository
            .config()
            .boolean("push.negotiate")?
            .unwrap_or(false)
    {
        request.haves.extend(negotiate(push, &request.wants));
    }
    request.haves.sort_unstable();
    request.haves.dedup();
    request.haves.retain(|id| store.find_quickly(id).is_some());

    request.shallow = repository.shallow_commits()?;
    request.thin = push.options.thin && !advertisement.capabilities.has("no-thin");
    request.offset_deltas = advertisement.capabilities.has("ofs-delta");
    Ok(request)
}

/// Finds more common commits for `push.negotiate`, over a second connection to the server's
/// upload-pack. A failure is only a warning, since it just makes the pack larger.
fn negotiate(push: &PushContext<'_>, tips: &[ObjectId]) -> Vec<ObjectId> {
    let mut route = push.route.clone();
    route.program = None;
    route.through_helper = false;
    route.dialect = None;

    match packwire_fetch_pack::common_commits(push.repository, &route, tips) {
        Ok(common) => common,
        Err(error) => {
            tell(format_args!(
                "warning: {error}\nwarning: push negotiation failed; proceeding anyway with push"
            ));
            Vec::new()
        }
    }
}

/// Writes all that comes before the pack: our shallow commits, the commands or the certificate that
/// holds them, and the push options.
fn write_commands(
    push: &PushContext<'_>,
    shallow: &[ObjectId],
    accepted: &[&RefPush],
    certificate: Option<Vec<u8>>,
    capabilities: &str,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    for id in shallow {
        writer.line(&[b"shallow ", id.hex().as_ref()])?;
    }
    if let Some(certificate) = certificate {
        writer.line_without_lf(&[b"push-cert\0", capabilities.as_bytes()])?;
        for line in certificate.split_inclusive(|&byte| byte == b'\n') {
            writer.line_without_lf(&[line])?;
        }
        writer.line(&[b"push-cert-end"])?;
    } else if let [first, rest @ ..] = accepted {
        writer.line_without_lf(&[&first.command(), b"\0", capabilities.as_bytes()])?;
        for update in rest {
            writer.line_without_lf(&[&update.command()])?;
        }
    }
    writer.flush_packet()?;

    if push.options.push_options.is_empty() {
        return Ok(());
    }
    for option in &push.options.push_options {
        writer.line_without_lf(&[option])?;
    }
    writer.flush_packet()
}

fn write_pack(
    push: &PushContext<'_>,
    selection: &Selection<'_>,
    sink: &mut dyn Sink,
    progress: &Progress<'_>,
) -> Result<()> {
    let objects = selection.object_count() as u32;
    if push.options.show_progress {
        let mut metered = MeteredSink {
            sink,
            meter: Meter::new("Writing objects"),
            objects,
            bytes: 0,
        };
        let summary = selection.write(&mut metered, progress)?;
        metered.meter.finish();
        tell(summary);
    } else {
        selection.write(sink, progress)?;
    }
    push.events
        .record("pack-objects", "write_pack_file/wrote", || {
            objects.to_string().into()
        });
    Ok(())
}

/// Passes the pack on to `sink`, and shows the "Writing objects" meter.
struct MeteredSink<'s> {
    sink: &'s mut dyn Sink,
    meter: Meter,
    objects: u32,
    bytes: u64,
}

impl Write for MeteredSink<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Short writes keep the meter moving on a slow connection.
        const MAX_WRITE: usize = 64 << 10;

        let count = self.sink.write(&bytes[..bytes.len().min(MAX_WRITE)])?;
        self.bytes += count as u64;
        self.meter.update(None, self.objects, self.bytes);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

impl Sink for MeteredSink<'_> {}
