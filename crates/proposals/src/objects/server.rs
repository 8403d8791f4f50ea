//! The server's session, and the two commands that only read: `head NAME` and `send ID`.
//!
//! A client can read only the objects that its visible refs reach.

use std::io::{BufRead, BufWriter, Write};

use packwire_access::{Admission, RefusalKind, Request, Service};
use packwire_core::packgen::Reachable;
use packwire_core::protocol::VisibleRefs;
use packwire_core::store::{ObjectNumber, ObjectStore};
use packwire_core::text::Quoted;
use packwire_core::wire::Sink;
use packwire_core::{Error, ObjectId, Repository, Result};

use super::line::{ErrorCode, ErrorReply, ObjectLine};
use super::{full_name, transfer, update};

/// Serves commands until the input ends. `request` makes the request to admit, for
/// [`Service::UploadPack`] before reads and for [`Service::ReceivePack`] before an update.
///
/// Each update, and each run of reads, is admitted separately, and so sees the refs as they are
/// then.
pub fn serve(
    request: &dyn Fn(Service) -> Result<Request>,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let mut next = read_command(input, output)?;
    while let Some(command) = next {
        let (subject, service) = match &command {
            ObjectLine::Update { name, .. } => (name.clone(), Service::ReceivePack),
            ObjectLine::Query { name } => (name.clone(), Service::UploadPack),
            ObjectLine::Ask(id) => (id.to_string().into(), Service::UploadPack),
            _ => unreachable!("only commands are read"),
        };
        next = match (admit(request, service, &subject), command) {
            (Err(reply), _) => {
                ObjectLine::Error(reply).write(output)?;
                read_command(input, output)?
            }
            (Ok(admission), ObjectLine::Update { name, old, new }) => {
                update::run(
                    admission,
                    update::RefUpdateRequest { name, old, new },
                    input,
                    output,
                )?;
                read_command(input, output)?
            }
            (Ok(admission), first) => {
                admission.run(input, output, |repository, input, output| {
                    serve_reads(repository, first, input, output)
                })?
            }
        };
    }
    Ok(())
}

fn admit(
    request: &dyn Fn(Service) -> Result<Request>,
    service: Service,
    subject: &[u8],
) -> Result<Admission, ErrorReply> {
    let mut request = request(service)
        .map_err(|error| ErrorReply::new(subject, ErrorCode::Denied, error.for_peer()))?;
    request.label = if service == Service::ReceivePack {
        "object-update"
    } else {
        "object-read"
    };
    request.admit().map_err(|refusal| {
        let code = match refusal.kind {
            RefusalKind::Absent | RefusalKind::Unseen => ErrorCode::NotFound,
            RefusalKind::Forbidden => ErrorCode::Denied,
            _ => ErrorCode::Internal,
        };
        ErrorReply::new(subject, code, refusal.message)
    })
}

/// Reads the next command, and answers any other line with an error. Returns `None` at the end of
/// the input.
fn read_command(input: &mut dyn BufRead, output: &mut dyn Write) -> Result<Option<ObjectLine>> {
    loop {
        let text = match ObjectLine::read_text(input) {
            Ok(Some(text)) => text,
            Ok(None) => return Ok(None),
            Err(error) => {
                // If the client cannot be told, the first error is still the one to return.
                let _ = ObjectLine::Error(ErrorReply::of("-", &error, ErrorCode::BadCommand))
                    .write(output);
                return Err(error);
            }
        };
        match ObjectLine::parse(&text) {
            Some(
                command @ (ObjectLine::Query { .. }
                | ObjectLine::Ask(_)
                | ObjectLine::Update { .. }),
            ) => {
                return Ok(Some(command));
            }
            _ => ObjectLine::Error(ErrorReply::new(
                "-",
                ErrorCode::BadCommand,
                format_args!("unknown command {}", Quoted(&text)),
            ))
            .write(output)?,
        }
    }
}

/// The objects that the client may read.
struct VisibleObjects<'a, 'r> {
    repository: &'r Repository,
    refs: &'a VisibleRefs<'r>,
    /// The tips as they were last listed, and what they reach.
    known: Option<(Vec<ObjectId>, Reachable<'r>)>,
    /// Whether to list the tips again before `known` is used.
    may_be_stale: bool,
}

impl VisibleObjects<'_, '_> {
    /// Finds `id` in `store`. An object that the client may not read is treated as missing.
    fn find(&mut self, store: &ObjectStore, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        if id.kind() != self.repository.hash() || !self.contains(id)? {
            return Ok(None);
        }
        store.find(id)
    }

    /// Whether a visible ref reaches `id`. History is walked again only if a ref has moved.
    fn contains(&mut self, id: &ObjectId) -> Result<bool> {
        if let Some((_, reachable)) = &self.known
            && !self.may_be_stale
        {
            return reachable.contains(id);
        }

        let tips = self.refs.tips()?;
        let reachable = match self.known.take() {
            Some((earlier, reachable)) if earlier == tips => reachable,
            _ => Reachable::new(self.repository, tips.iter().copied())?,
        };
        self.may_be_stale = false;
        let (_, reachable) = self.known.insert((tips, reachable));
        reachable.contains(id)
    }
}

/// Answers `first` and the reads that follow it. Returns the next update, or `None` at the end of
/// the input.
fn serve_reads(
    repository: &Repository,
    first: ObjectLine,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<Option<ObjectLine>> {
    let mut output = BufWriter::new(output);
    let mut next = Some(first);
    let mut objects = 0u64;
    let refs = VisibleRefs::new(repository, "uploadpack")?;
    let store = repository.objects()?;
    let mut reader = store.reader();
    let mut visible = VisibleObjects {
        repository,
        refs: &refs,
        known: None,
        may_be_stale: false,
    };
    loop {
        let subject: Vec<u8>;
        // This is `Ok(false)` if the ref or the object was not found.
        let answered = match next {
            Some(ObjectLine::Query { name }) => {
                // The ref may have moved, and its new objects are about to be asked for.
                visible.may_be_stale = true;
                subject = name;
                send_ref(&refs, &subject, &mut output)
            }
            Some(ObjectLine::Ask(id)) => {
                subject = id.to_string().into();
                match visible.find(store, &id) {
                    Ok(Some(object)) => {
                        objects += 1;
                        transfer::send(&mut reader, object, id, &mut output).map(|()| true)
                    }
                    Ok(None) => Ok(false),
                    Err(error) => Err(error),
                }
            }
            other => {
                repository.facts().record("objects", || objects.into());
                return Ok(other);
            }
        };

        match answered {
            Ok(true) => {}
            Ok(false) => {
                ObjectLine::Error(ErrorReply::new(subject, ErrorCode::NotFound, "not found"))
                    .write(&mut output)?;
            }
            Err(error) => {
                ObjectLine::Error(ErrorReply::of(subject, &error, ErrorCode::BadCommand))
                    .write(&mut output)?;
                return Err(error);
            }
        }
        output.flush().map_err(Error::Connection)?;
        next = read_command(input, output.get_mut())?;
    }
}

/// Answers `head NAME`. Returns false, and writes nothing, if there is no such visible ref.
fn send_ref(refs: &VisibleRefs<'_>, name: &[u8], output: &mut dyn Write) -> Result<bool> {
    let resolved = refs.resolve(&full_name(name))?;
    let Some(id) = resolved.and_then(|resolved| resolved.id) else {
        return Ok(false);
    };
    let name = name.to_vec();
    ObjectLine::Value { name, id }.write(output)?;
    Ok(true)
}
