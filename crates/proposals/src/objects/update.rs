//! The command `head NAME OLD NEW`: the server asks for the objects that it lacks, gathers them in
//! a pack, and pushes that pack through receive-pack. Nothing here changes the repository by
//! itself.

use std::io::{self, BufRead, BufWriter, Cursor, Read, Write};
use std::sync::mpsc;

use packwire_access::Admission;
use packwire_core::ingest::LoosePackBuilder;
use packwire_core::packgen::Reachable;
use packwire_core::protocol::{self, Mode, VisibleRefs};
use packwire_core::refs::FailureKind;
use packwire_core::text::Escaped;
use packwire_core::wire::{Packet, PacketReader, PacketWriter};
use packwire_core::{Error, ObjectId, Repository, Result};
use packwire_receive_pack::{CommandOutcome, Options};

use super::line::{ErrorCode, ErrorReply, ObjectLine};
use super::{LocalObjects, full_name, transfer};

/// The side-band that carries the report. The others carry messages.
const DATA_BAND: u8 = 1;

/// The arguments of `head NAME OLD NEW`.
pub(super) struct RefUpdateRequest {
    pub(super) name: Vec<u8>,
    pub(super) old: ObjectId,
    pub(super) new: ObjectId,
}

/// An update that has failed before it reached receive-pack.
enum EarlyFailure {
    /// No object has been asked for, so the session can go on.
    BeforeUpload(ErrorReply),
    /// The session must end, as there is no telling where the next line starts after a bad object.
    DuringUpload(ErrorReply),
}

/// Serves one update, and answers with the ref's new value or with an `error` line. An error that
/// is returned ends the session.
pub(super) fn run(
    admission: Admission,
    update: RefUpdateRequest,
    input: &mut dyn BufRead,
    output: &mut dyn Write,
) -> Result<()> {
    let repository = admission.repository();
    let gathered = match update.check(repository) {
        Ok(refs) => {
            gather(repository, &refs, &update, input, output).map_err(EarlyFailure::DuringUpload)
        }
        Err(reply) => Err(EarlyFailure::BeforeUpload(reply)),
    };
    let pack = match gathered {
        Ok(pack) => pack,
        Err(EarlyFailure::BeforeUpload(reply)) => {
            admission.refuse(&reply.text);
            return ObjectLine::Error(reply).write(output);
        }
        Err(EarlyFailure::DuringUpload(reply)) => {
            admission.refuse(&reply.text);
            let line = ObjectLine::Error(reply);
            let _ = line.write(output);
            return Err(line.unexpected());
        }
    };

    let answer = match push(admission, &update, pack) {
        Ok(None) => ObjectLine::Value {
            name: update.name,
            id: update.new,
        },
        Ok(Some(reply)) => ObjectLine::Error(reply),
        Err(error) => ObjectLine::Error(update.reply_for(error)),
    };
    answer.write(output)
}

impl RefUpdateRequest {
    /// The reply for an error that concerns the update as a whole, and not one object.
    fn reply_for(&self, error: Error) -> ErrorReply {
        ErrorReply::of(&self.name, &error, ErrorCode::Refused)
    }

    /// Spares the client an upload that is bound to fail. receive-pack compares the old value
    /// again, under the lock. Returns the refs that the client may see.
    fn check<'r>(&self, repository: &'r Repository) -> Result<VisibleRefs<'r>, ErrorReply> {
        let failed = |error| self.reply_for(error);
        repository.check_ownership().map_err(failed)?;
        let refs = VisibleRefs::new(repository, "receive").map_err(failed)?;
        let resolved = refs.resolve(&full_name(&self.name)).map_err(failed)?;

        let hash = repository.hash();
        if self.old.kind() != hash || self.new.kind() != hash {
            return Err(ErrorReply::new(
                &self.name,
                ErrorCode::BadCommand,
                format_args!("the repository uses {}", hash.name()),
            ));
        }
        if let Some(resolved) = resolved {
            let current = resolved.id.unwrap_or(ObjectId::zero(hash));
            if current != self.old {
                return Err(ErrorReply::new(
                    &self.name,
                    ErrorCode::Stale,
                    format_args!("it is at {current}"),
                ));
            }
        }
        Ok(refs)
    }
}

/// Asks for each missing object, depth first, and confirms it with `exists` once all that it links
/// to is here. Returns `None` for a deletion, which has no pack.
fn gather(
    repository: &Repository,
    refs: &VisibleRefs<'_>,
    update: &RefUpdateRequest,
    input: &mut dyn BufRead,
    output: &mut dyn Write,
) -> Result<Option<LoosePackBuilder>, ErrorReply> {
    if update.new.is_zero() {
        return Ok(None);
    }
    let failed = |error| update.reply_for(error);
    let mut receiver = ObjectReceiver::new(repository, refs).map_err(failed)?;
    let mut output = BufWriter::new(output);

    // Each entry is an object that has arrived, with those of its links that are still to be
    // checked. History can be a million commits deep, which is too deep for recursion.
    let mut stack = vec![(None, vec![update.new])];
    while let Some((sent, pending)) = stack.last_mut() {
        match receiver.local.next_missing(pending).map_err(failed)? {
            Some(id) => {
                ObjectLine::Ask(id).write(&mut output).map_err(failed)?;
                output.flush().map_err(Error::Connection).map_err(failed)?;
                let links = receiver.take(id, input)?;
                stack.push((Some(id), links));
            }
            None => {
                if let Some(id) = *sent {
                    ObjectLine::Exists(id).write(&mut output).map_err(failed)?;
                }
                stack.pop();
            }
        }
    }
    output.flush().map_err(Error::Connection).map_err(failed)?;
    Ok(Some(receiver.pack))
}

/// Receives objects into a pack, within the size limits of a push.
struct ObjectReceiver<'r> {
    local: LocalObjects<'r>,
    pack: LoosePackBuilder,
    max_object_size: u64,
    max_input_size: u64,
}

impl<'r> ObjectReceiver<'r> {
    fn new(repository: &'r Repository, refs: &VisibleRefs<'_>) -> Result<Self> {
        let config = repository.config();
        let complete = Reachable::new(repository, refs.tips()?)?;
        Ok(Self {
            local: LocalObjects {
                repository,
                complete,
                is_strict: protocol::is_strict(config)?,
                seen: Default::default(),
            },
            pack: LoosePackBuilder::new(repository)?,
            max_object_size: config.limit("packwire.maxobjectsize")?.unwrap_or(u64::MAX),
            max_input_size: config
                .integer("receive.maxinputsize")?
                .filter(|&size| size > 0)
                .unwrap_or(u64::MAX),
        })
    }

    /// Reads the object that was asked for, and returns its links.
    fn take(&mut self, id: ObjectId, input: &mut dyn BufRead) -> Result<Vec<ObjectId>, ErrorReply> {
        let reply = |error: Error, code| ErrorReply::of(id.hex(), &error, code);
        let size = match ObjectLine::read(input) {
            Ok(ObjectLine::Object(sent, size)) if sent == id => size,
            Ok(other) => return Err(reply(other.unexpected(), ErrorCode::BadCommand)),
            Err(error) => return Err(reply(error, ErrorCode::BadCommand)),
        };
        if size.saturating_add(self.pack.bytes()) > self.max_input_size {
            return Err(ErrorReply::new(
                id.hex(),
                ErrorCode::TooLarge,
                format_args!("receive.maxInputSize is {}", self.max_input_size),
            ));
        }

        let limit = self.max_object_size;
        let mut code = ErrorCode::BadObject;
        let taken = transfer::receive(input, size, |object| {
            if object.size > limit {
                code = ErrorCode::TooLarge;
                return Err(Error::Request(format!(
                    "it has {} bytes, but packwire.maxObjectSize is {limit}",
                    object.size
                )));
            }
            self.pack.add(&id, object)
        });
        taken.map_err(|error| reply(error, code))
    }
}

/// Makes the update as a push, so that it gets receive-pack's quarantine, rules, hooks and limits.
/// Returns the error reply if the push is refused.
fn push(
    admission: Admission,
    update: &RefUpdateRequest,
    pack: Option<LoosePackBuilder>,
) -> Result<Option<ErrorReply>> {
    let capabilities = format!(
        "report-status side-band-64k quiet object-format={}",
        admission.repository().hash().name()
    );
    let mut commands = Vec::new();
    let mut answer = Vec::new();
    let mut writer = PacketWriter::new(&mut commands, None);
    writer.line(&[
        format!("{} {} ", update.old, update.new).as_bytes(),
        &full_name(&update.name),
        b"\0",
        capabilities.as_bytes(),
    ])?;
    writer.flush_packet()?;

    let pack: Box<dyn BufRead> = match pack {
        Some(pack) => Box::new(pack.finish()?),
        None => Box::new(io::empty()),
    };
    let (sender, outcomes) = mpsc::channel();
    // The path matters only for the nonce of a signed push.
    let mut options = Options::new(Mode::Stateless, b"");
    options.outcomes = Some(sender);
    admission.receive_pack(options, &mut Cursor::new(commands).chain(pack), &mut answer)?;

    // The protocol has no line for messages, such as the output of hooks.
    let _ = io::stderr().write_all(&messages_in(&answer)?);
    let outcome = outcomes
        .try_recv()
        .map_err(|_| Error::Setup("receive-pack gave no outcome".into()))?;
    Ok(reply_for_outcome(&update.name, outcome))
}

/// The error reply for the update of the ref `name`, unless it was accepted.
fn reply_for_outcome(name: &[u8], outcome: CommandOutcome) -> Option<ErrorReply> {
    let (code, reason) = match outcome {
        CommandOutcome::Accepted => return None,
        CommandOutcome::Busy(reason) => (ErrorCode::Busy, reason),
        CommandOutcome::UpdateFailed(FailureKind::Locked, _) => {
            (ErrorCode::Locked, "it is locked".into())
        }
        CommandOutcome::UpdateFailed(kind, reason) if kind.is_stale() => (ErrorCode::Stale, reason),
        CommandOutcome::UpdateFailed(_, reason) | CommandOutcome::Refused(reason) => {
            (ErrorCode::Refused, reason)
        }
        _ => (ErrorCode::Refused, "refused".into()),
    };
    // The client sees the reason as the report of a push shows it.
    let reason = Escaped(reason.as_bytes()).to_string();
    Some(ErrorReply::new(name, code, reason.trim_ascii_end()))
}

/// The text on the message bands of receive-pack's `answer`.
fn messages_in(mut answer: &[u8]) -> Result<Vec<u8>> {
    let mut reader = PacketReader::new(&mut answer, None);
    let mut messages = Vec::new();
    while let Packet::Line(_) = reader.read()? {
        if let Some((&band, text)) = reader.last_payload().split_first()
            && band != DATA_BAND
        {
            messages.extend(text);
        }
    }
    Ok(messages)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_code_follows_the_outcome_and_not_its_words() {
        let failed = |kind| CommandOutcome::UpdateFailed(kind, "why".into());
        for (outcome, code, text) in [
            (CommandOutcome::Busy("why".into()), ErrorCode::Busy, "why"),
            (
                failed(FailureKind::Locked),
                ErrorCode::Locked,
                "it is locked",
            ),
            (
                failed(FailureKind::IncorrectOldValue),
                ErrorCode::Stale,
                "why",
            ),
            (failed(FailureKind::AlreadyExists), ErrorCode::Stale, "why"),
            (failed(FailureKind::DoesNotExist), ErrorCode::Stale, "why"),
            (failed(FailureKind::NameConflict), ErrorCode::Refused, "why"),
            (
                CommandOutcome::Refused("busy".into()),
                ErrorCode::Refused,
                "busy",
            ),
        ] {
            assert_eq!(
                reply_for_outcome(b"main", outcome),
                Some(ErrorReply::new("main", code, text))
            );
        }
        assert_eq!(reply_for_outcome(b"main", CommandOutcome::Accepted), None);
    }
}
