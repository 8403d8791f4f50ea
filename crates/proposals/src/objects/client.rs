//! The client of the object protocol.
//!
//! The server is not trusted: every object that it sends is checked against its id, and it is sent
//! only objects that the pushed commit reaches.

use std::collections::VecDeque;
use std::io::{BufWriter, Write};

use packwire_core::history::{self, Commits};
use packwire_core::ingest::{
    Connectivity, FsckSettings, IngestOptions, LoosePackBuilder, Observer, Quarantine,
};
use packwire_core::packgen::Reachable;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Quoted;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};
use packwire_transport::{Context, Stream, tell};

use super::line::{ErrorCode, ErrorReply, ObjectLine};
use super::{LocalObjects, transfer};

/// The most requests that a fetch has in flight. So many fit in any pipe, so the client never
/// blocks in a write while the server does too.
const WINDOW: usize = 48;

/// A connection to git-object-server(1). Only [`fetch`](Self::fetch) and [`push`](Self::push) need
/// a local repository.
///
/// A ref's name may be a full name, `HEAD`, or the short name of a branch.
pub struct Client {
    stream: Stream,
}

/// Shows the user the warnings that come up while a pack is taken in.
struct WarningPrinter;

impl Observer for WarningPrinter {
    fn arrived(&self) {}

    fn message(&self, line: &str) {
        tell(line.trim_end());
    }
}

/// A copy of `name`, if it is a valid name for a ref.
fn checked_name(name: &[u8]) -> Result<Vec<u8>> {
    if !packwire_core::refs::is_valid_name(&super::full_name(name)) {
        return Err(Error::Setup(format!(
            "{} is not a valid ref name",
            Quoted(name)
        )));
    }
    Ok(name.to_vec())
}

impl Client {
    /// Starts the server for `url`. `program` is its command, if that is not `git-object-server`.
    pub fn connect(context: Context<'_>, url: &[u8], program: Option<&[u8]>) -> Result<Self> {
        let stream = Stream::to_program(context, url, program.unwrap_or(b"git-object-server"))?;
        Ok(Self { stream })
    }

    fn send_line(&mut self, line: ObjectLine) -> Result<()> {
        line.write(&mut self.stream.output)
    }

    /// The inner error is the server's `error` line.
    fn ask_head(&mut self, name: &[u8]) -> Result<Result<ObjectId, ErrorReply>> {
        self.send_line(ObjectLine::Query {
            name: checked_name(name)?,
        })?;
        match ObjectLine::read(&mut self.stream.input)? {
            ObjectLine::Value { name: answered, id } if answered == name => Ok(Ok(id)),
            ObjectLine::Error(reply) => Ok(Err(reply)),
            other => Err(other.unexpected()),
        }
    }

    /// The value of a ref. It is an error if the server has no such ref.
    pub fn head(&mut self, name: &[u8]) -> Result<ObjectId> {
        Ok(self.ask_head(name)??)
    }

    /// Reads the line that announces the object `id`, and returns its deflated size.
    fn object_size(&mut self, id: ObjectId) -> Result<u64> {
        match ObjectLine::read(&mut self.stream.input)? {
            ObjectLine::Object(sent, size) if sent == id => Ok(size),
            other => Err(other.unexpected()),
        }
    }

    /// An object's type and content, checked against its id.
    pub fn get(&mut self, id: ObjectId) -> Result<(Kind, Vec<u8>)> {
        self.send_line(ObjectLine::Ask(id))?;
        let size = self.object_size(id)?;
        let mut content = Vec::new();
        let received = transfer::receive(&mut self.stream.input, size, |object| {
            let kind = object.kind;
            object.read(&id, &mut |piece| {
                content.write_all(piece).map_err(Error::Connection)
            })?;
            Ok(kind)
        });
        let kind = received.map_err(|error| bad_object(id, error))?;
        Ok((kind, content))
    }

    /// Moves a ref from `old` to `new`, which the server must have already. A zero `old` creates
    /// the ref, and a zero `new` deletes it.
    pub fn swap(&mut self, name: &[u8], old: ObjectId, new: ObjectId) -> Result<()> {
        self.update(name, old, new, |_, _| Ok(false))
    }

    /// Sends an update, and answers the server's requests for objects until it confirms the update.
    /// `offer` writes one object, or returns false if the server may not have it.
    fn update(
        &mut self,
        name: &[u8],
        old: ObjectId,
        new: ObjectId,
        mut offer: impl FnMut(ObjectId, &mut dyn Write) -> Result<bool>,
    ) -> Result<()> {
        self.send_line(ObjectLine::Update {
            name: checked_name(name)?,
            old,
            new,
        })?;

        // The objects that have been sent, and that the server has not yet confirmed with `exists`.
        let mut unconfirmed = Vec::new();
        loop {
            match ObjectLine::read(&mut self.stream.input)? {
                ObjectLine::Ask(id) => {
                    let mut output = BufWriter::with_capacity(64 << 10, &mut self.stream.output);
                    let mut sent = offer(id, &mut output);
                    if sent.is_ok()
                        && let Err(error) = output.flush()
                    {
                        sent = Err(Error::Connection(error));
                    }
                    drop(output);
                    match sent {
                        // If the server has stopped reading, its next line gives the reason.
                        Ok(true) | Err(Error::Connection(_)) => unconfirmed.push(id),
                        Ok(false) => {
                            let _ = self.send_line(ObjectLine::Error(ErrorReply::new(
                                id.hex(),
                                ErrorCode::NotFound,
                                "the client does not have it",
                            )));
                            return Err(Error::Request(format!(
                                "the server needs {id}, which is not part of what is pushed"
                            )));
                        }
                        Err(error) => return Err(error),
                    }
                }
                ObjectLine::Exists(id) if unconfirmed.pop() == Some(id) => {}
                ObjectLine::Value { name: answered, id }
                    if answered == name && id == new && unconfirmed.is_empty() =>
                {
                    return Ok(());
                }
                other => return Err(other.unexpected()),
            }
        }
    }

    /// Points the server's ref at `new`, and sends the objects that it lacks. Unless `force` is
    /// given, the update must be a fast-forward, and an existing tag cannot be moved.
    pub fn push(
        &mut self,
        repository: &Repository,
        new: ObjectId,
        name: &[u8],
        force: bool,
    ) -> Result<()> {
        let old = match self.ask_head(name)? {
            Err(reply) if reply.is(ErrorCode::NotFound) => ObjectId::zero(repository.hash()),
            answer => answer?,
        };

        let store = repository.objects()?;
        let mut commits = Commits::new(store, repository.shallow_commits()?);
        let may_move = match (store.find(&old)?, store.find(&new)?) {
            _ if force => true,
            (Some(old), Some(new)) if !name.starts_with(b"refs/tags/") => {
                history::unreachable_from(&mut commits, &[new], &[old])
                    .is_ok_and(|lost| lost.is_empty())
            }
            _ => old.is_zero() || old == new,
        };
        if !may_move {
            return Err(Error::Request(format!(
                "{} is at {old}, and moving it would not be a fast-forward",
                Quoted(name)
            )));
        }

        // The server chooses which objects to ask for, and must not get those of other branches
        // that way.
        let pushed = Reachable::new(repository, [new])?;
        let mut reader = store.reader();
        self.update(name, old, new, |id, output| match store.find_quickly(&id) {
            Some(object) if pushed.contains(&id)? => {
                transfer::send(&mut reader, object, id, output).map(|()| true)
            }
            _ => Ok(false),
        })
    }

    /// Fetches all that the server's ref reaches, and returns the ref's value. No local ref is
    /// changed.
    pub fn fetch(&mut self, repository: &Repository, name: &[u8]) -> Result<ObjectId> {
        let tip = self.head(name)?;
        if tip.kind() != repository.hash() {
            return Err(Error::Setup(format!(
                "mismatched algorithms: client {}; server {}",
                repository.hash().name(),
                tip.kind().name()
            )));
        }

        let complete = Reachable::new(repository, VisibleRefs::all(repository).tips()?)?;
        let mut local = LocalObjects {
            repository,
            complete,
            is_strict: false,
            seen: Default::default(),
        };
        let mut pack = LoosePackBuilder::new(repository)?;
        let mut pending = vec![tip];
        let mut asked = VecDeque::new();
        loop {
            // Requests are sent in batches, once half of the window is free.
            if asked.len() <= WINDOW / 2 {
                let mut requests = Vec::new();
                while asked.len() < WINDOW
                    && let Some(id) = local.next_missing(&mut pending)?
                {
                    ObjectLine::Ask(id).write(&mut requests)?;
                    asked.push_back(id);
                }
                self.stream
                    .output
                    .write_all(&requests)
                    .map_err(Error::Connection)?;
            }

            let Some(id) = asked.pop_front() else { break };
            let size = self.object_size(id)?;
            let links =
                transfer::receive(&mut self.stream.input, size, |object| pack.add(&id, object))
                    .map_err(|error| bad_object(id, error))?;
            pending.extend(links);
        }

        let quarantine = Quarantine::new(repository)?;
        let fsck = FsckSettings::read(repository.config(), "fetch")?;
        let mut options = IngestOptions::default();
        options.unpack_limit = repository.config().unpack_limit("fetch")?;
        options.fsck = fsck.as_ref();
        let received = quarantine.receive(&mut pack.finish()?, &options, &WarningPrinter)?;
        Connectivity::new(repository, &received, &[tip], &[], || Ok(Vec::new()))?.check(&[tip])?;
        quarantine.install()?;
        Ok(tip)
    }
}

fn bad_object(id: ObjectId, error: Error) -> Error {
    if let Error::Request(reason) = error {
        Error::Request(format!("the server sent a bad object for {id}: {reason}"))
    } else {
        error
    }
}
