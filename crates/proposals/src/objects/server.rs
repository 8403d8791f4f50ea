//! The server's session, and the two commands that read.

use std::io::{BufRead, BufWriter, Write};

use packwire_access::{Admission, RefusalKind, Request, Service};
use packwire_core::packgen::Reachable;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Quoted;
use packwire_core::wire::Sink;
use packwire_core::{Error, ObjectId, Repository, Result};

use super::line::{Code, Fault, Line};
use super::{full_name, transfer, update};

/// Serves commands until the input ends. `request` says what to ask for to read or to write.
///
/// Each update and each run of reads is admitted by itself, so it sees the refs as they are then.
pub fn serve(
    request: &dyn Fn(Service) -> Result<Request>,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let mut next = read_command(input, output)?;
    while let Some(command) = next {
        let (subject, service) = match &command {
            Line::Update { name, .. } => (name.clone(), Service::ReceivePack),
            Line::Query { name } => (name.clone(), Service::UploadPack),
            Line::Ask(id) => (id.to_string().into(), Service::UploadPack),
            _ => unreachable!("only commands are read"),
        };
        next = match (admit(request, service, &subject), command) {
            (Err(fault), _) => Line::Fault(fault)
                .write(output)
                .and_then(|()| read_command(input, output))?,
            (Ok(admission), Line::Update { name, old, new }) => {
                update::run(admission, update::Update { name, old, new }, input, output)?;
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
) -> Result<Admission, Fault> {
    let mut request =
        request(service).map_err(|error| Fault::new(subject, Code::Denied, error.for_peer()))?;
    request.label = if service == Service::ReceivePack {
        "object-update"
    } else {
        "object-read"
    };
    request.admit().map_err(|refusal| {
        let code = match refusal.kind {
            RefusalKind::Absent | RefusalKind::Unseen => Code::NotFound,
            RefusalKind::Forbidden => Code::Denied,
            _ => Code::Internal,
        };
        Fault::new(subject, code, refusal.message)
    })
}

/// Answers what is no command. `None` at the end of the input.
fn read_command(input: &mut dyn BufRead, output: &mut dyn Write) -> Result<Option<Line>> {
    loop {
        let text = Line::read_text(input).inspect_err(|error| {
            drop(Line::Fault(Fault::of("-", error, Code::BadCommand)).write(output))
        })?;
        let Some(text) = text else { return Ok(None) };
        match Line::parse(&text) {
            Some(command @ (Line::Query { .. } | Line::Ask(_) | Line::Update { .. })) => {
                return Ok(Some(command));
            }
            _ => Line::Fault(Fault::new(
                "-",
                Code::BadCommand,
                format_args!("unknown command {}", Quoted(&text)),
            ))
            .write(output)?,
        }
    }
}

/// The objects that the caller may read.
struct Visible<'a, 'r> {
    repository: &'r Repository,
    refs: &'a VisibleRefs<'r>,
    /// The tips as they were last listed, and what they reach.
    known: Option<(Vec<ObjectId>, Reachable<'r>)>,
    may_be_stale: bool,
}

impl Visible<'_, '_> {
    /// History is walked again only if a ref has really moved.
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
        self.known.insert((tips, reachable)).1.contains(id)
    }
}

/// Returns the first command that is no read.
fn serve_reads(
    repository: &Repository,
    first: Line,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<Option<Line>> {
    let mut output = BufWriter::new(output);
    let mut next = Some(first);
    let mut objects = 0;
    let refs = VisibleRefs::new(repository, "uploadpack")?;
    let store = repository.objects()?;
    let mut reader = store.reader();
    let mut visible = Visible {
        repository,
        refs: &refs,
        known: None,
        may_be_stale: false,
    };
    loop {
        let (subject, answered) = match next {
            Some(Line::Query { name }) => {
                // The ref may have moved, and its new objects are about to be asked for.
                visible.may_be_stale = true;
                let id = refs
                    .resolve(&full_name(&name))
                    .map(|found| found.and_then(|found| found.id));
                (
                    name.clone(),
                    id.and_then(|id| {
                        id.map(|id| Line::Value { name, id }.write(&mut output))
                            .transpose()
                    }),
                )
            }
            Some(Line::Ask(id)) => {
                let mut send = || {
                    let slot = if id.kind() == repository.hash() && visible.contains(&id)? {
                        store.find(&id)?
                    } else {
                        None
                    };
                    objects += u64::from(slot.is_some());
                    slot.map(|slot| transfer::send(&mut reader, slot, id, &mut output))
                        .transpose()
                };
                (id.to_string().into(), send())
            }
            other => {
                repository.facts().record("objects", || objects.into());
                return Ok(other);
            }
        };
        match answered {
            Ok(Some(())) => {}
            Ok(None) => {
                Line::Fault(Fault::new(subject, Code::NotFound, "not found")).write(&mut output)?
            }
            Err(error) => {
                return Line::Fault(Fault::of(subject, &error, Code::BadCommand))
                    .write(&mut output)
                    .and(Err(error));
            }
        }
        output.flush().map_err(Error::Connection)?;
        next = read_command(input, output.get_mut())?;
    }
}
