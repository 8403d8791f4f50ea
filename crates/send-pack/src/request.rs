//! Sending the commands and the pack.

use std::io::{self, Write};

use packwire_core::packgen::{PackRequest, PackSettings, Progress, Selection};
use packwire_core::wire::{PacketWriter, Sink};
use packwire_core::{Error, ObjectId, Result};
use packwire_transport::{Connection, Meter, tell};

use crate::update::{State, Update};
use crate::{Push, certificate, report};

/// What we ask of the server. It is an error if it lacks something that the user needs.
pub(crate) fn capabilities(push: &Push<'_>) -> Result<String> {
    let options = push.options;
    let offered = &push.greeting.capabilities;
    let needs = [
        ("atomic", options.atomic, "--atomic push"),
        (
            "push-options",
            !options.push_options.is_empty(),
            "push options",
        ),
    ];
    if let Some((_, _, what)) = needs
        .iter()
        .find(|(name, is_needed, _)| *is_needed && !offered.has(name))
    {
        return Err(Error::Request(format!(
            "the receiving end does not support {what}"
        )));
    }
    let wishes = [
        ("report-status-v2", true),
        ("report-status", !offered.has("report-status-v2")),
        ("side-band-64k", true),
        ("quiet", !options.show_progress),
    ];
    let wishes = wishes
        .into_iter()
        .chain(needs.map(|(name, is_needed, _)| (name, is_needed)));
    let granted = wishes
        .filter(|(name, is_wanted)| *is_wanted && offered.has(name))
        .map(|(name, _)| name.to_owned());
    Ok(granted
        .chain(offered.introduction(push.repository, &push.events)?)
        .map(|word| format!(" {word}"))
        .collect())
}

/// Returns whether the server took the pack. The updates get the states that it reports.
pub(crate) fn send(
    push: &Push<'_>,
    connection: &mut Connection,
    capabilities: &str,
    nonce: Option<&[u8]>,
    updates: &mut [Update],
) -> Result<bool> {
    let going: Vec<_> = updates.iter().filter(|update| update.is_going()).collect();
    let request = pack_request(push, &going)?;
    let certificate = nonce
        .map(|nonce| certificate::make(push, nonce, &going))
        .transpose()?;
    let commands = connection.encode(|writer| {
        write_commands(
            push,
            &request.shallow,
            &going,
            certificate,
            capabilities,
            writer,
        )
    })?;

    let show = |line: &str| drop(io::stderr().write_all(line.as_bytes()));
    let progress = Progress::new(push.options.show_progress.then_some(&show));
    let settings = PackSettings::read_for_push(push.repository.config())?;
    // Choosing first means that a missing object ends the push before the server hears of it.
    let has_pack = !request.wants.is_empty();
    let selection = has_pack
        .then(|| Selection::new(push.repository.objects()?, &request, settings, &progress))
        .transpose()?;

    let offers = |name| push.greeting.capabilities.has(name);
    let has_report = offers("report-status") || offers("report-status-v2");
    let has_bands = offers("side-band-64k");
    for update in updates
        .iter_mut()
        .filter(|update| has_report && update.is_going())
    {
        update.state = State::Unreported;
    }
    let hash = push.repository.hash();
    let (written, reported) = connection.stream(
        |sink| {
            sink.write_all(&commands).map_err(Error::Connection)?;
            selection.map_or(Ok(()), |selection| {
                write_pack(push, &selection, sink, &progress)
            })
        },
        |mut response| {
            response.inner(has_bands, |inner| {
                if has_report {
                    report::read(inner, hash, updates)
                } else {
                    Ok(true)
                }
            })
        },
    );
    match (written, reported) {
        // The server has said why it stopped reading.
        (Err(Error::Connection(_)), reported) if has_report => reported.map(|_| false),
        (written, reported) => written.and(reported),
    }
}

fn pack_request(push: &Push<'_>, going: &[&Update]) -> Result<PackRequest> {
    let repository = push.repository;
    let greeting = &push.greeting;
    let store = push.repository.objects()?;
    let mut request = PackRequest::default();
    request.wants = going
        .iter()
        .map(|update| update.new)
        .filter(|id| !id.is_zero())
        .collect();
    request.haves = greeting
        .refs
        .iter()
        .map(|found| found.id)
        .chain(greeting.other_ids.iter().copied())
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
    request.thin = push.options.thin && !greeting.capabilities.has("no-thin");
    request.offset_deltas = greeting.capabilities.has("ofs-delta");
    Ok(request)
}

/// Asks the server's fetch side, over a second connection, what else it has.
fn negotiate(push: &Push<'_>, tips: &[ObjectId]) -> Vec<ObjectId> {
    let mut route = push.route.clone();
    route.program = None;
    route.through_helper = false;
    route.dialect = None;
    packwire_fetch_pack::common_commits(push.repository, &route, tips).unwrap_or_else(|error| {
        tell(format_args!(
            "warning: {error}\nwarning: push negotiation failed; proceeding anyway with push"
        ));
        Vec::new()
    })
}

fn write_commands(
    push: &Push<'_>,
    shallow: &[ObjectId],
    going: &[&Update],
    certificate: Option<Vec<u8>>,
    capabilities: &str,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    shallow
        .iter()
        .try_for_each(|id| writer.line(&[b"shallow ", id.hex().as_ref()]))?;
    if let Some(certificate) = certificate {
        writer.line_without_lf(&[b"push-cert\0", capabilities.as_bytes()])?;
        certificate
            .split_inclusive(|&byte| byte == b'\n')
            .try_for_each(|line| writer.line_without_lf(&[line]))?;
        writer.line(&[b"push-cert-end"])?;
    } else if let [first, rest @ ..] = going {
        writer.line_without_lf(&[&first.command(), b"\0", capabilities.as_bytes()])?;
        rest.iter()
            .try_for_each(|update| writer.line_without_lf(&[&update.command()]))?;
    }
    writer.flush_packet()?;
    if push.options.push_options.is_empty() {
        return Ok(());
    }
    push.options
        .push_options
        .iter()
        .try_for_each(|option| writer.line_without_lf(&[option]))?;
    writer.flush_packet()
}

fn write_pack(
    push: &Push<'_>,
    selection: &Selection<'_>,
    sink: &mut dyn Sink,
    progress: &Progress<'_>,
) -> Result<()> {
    let objects = selection.object_count() as u32;
    if push.options.show_progress {
        let mut metered = Metered {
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

struct Metered<'s> {
    sink: &'s mut dyn Sink,
    meter: Meter,
    objects: u32,
    bytes: u64,
}

impl Write for Metered<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Short writes keep the meter moving on a slow line.
        let count = self.sink.write(&bytes[..bytes.len().min(64 << 10)])?;
        self.bytes += count as u64;
        self.meter.update(None, self.objects, self.bytes);
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

impl Sink for Metered<'_> {}
