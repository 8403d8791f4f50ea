//! The client. Only `fetch` and `push` need a repository.

use std::collections::VecDeque;
use std::io::{BufWriter, Write};

use packwire_core::history::{self, Commits};
use packwire_core::ingest::{
    Connectivity, FsckSettings, Gathering, IngestOptions, Observer, Quarantine,
};
use packwire_core::packgen::Reachable;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Quoted;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};
use packwire_transport::{Context, Stream, tell};

use super::line::{Code, Fault, Line};
use super::{Stock, transfer};

/// Requests in flight. They fit in any pipe, so neither side can block the other.
const WINDOW: usize = 48;

pub struct Client(Stream);

struct Warnings;

impl Observer for Warnings {
    fn arrived(&self) {}

    fn message(&self, line: &str) {
        tell(line.trim_end());
    }
}

fn checked(name: &[u8]) -> Result<Vec<u8>> {
    let is_valid = packwire_core::refs::is_valid_name(&super::full_name(name));
    is_valid
        .then(|| name.to_vec())
        .ok_or_else(|| Error::Setup(format!("{} is not a valid ref name", Quoted(name))))
}

impl Client {
    /// `program` is the command that starts the server, if it is not `git-object-server`.
    pub fn connect(context: Context<'_>, url: &[u8], program: Option<&[u8]>) -> Result<Self> {
        Stream::to_program(context, url, program.unwrap_or(b"git-object-server")).map(Self)
    }

    fn say(&mut self, line: Line) -> Result<()> {
        line.write(&mut self.0.output)
    }

    fn ask_head(&mut self, name: &[u8]) -> Result<Result<ObjectId, Fault>> {
        self.say(Line::Query {
            name: checked(name)?,
        })?;
        match Line::read(&mut self.0.input)? {
            Line::Value { name: answered, id } if answered == name => Ok(Ok(id)),
            Line::Fault(fault) => Ok(Err(fault)),
            other => Err(other.unexpected()),
        }
    }

    pub fn head(&mut self, name: &[u8]) -> Result<ObjectId> {
        Ok(self.ask_head(name)??)
    }

    fn object_size(&mut self, id: ObjectId) -> Result<u64> {
        match Line::read(&mut self.0.input)? {
            Line::Object(sent, size) if sent == id => Ok(size),
            other => Err(other.unexpected()),
        }
    }

    /// An object's content, checked against its id.
    pub fn get(&mut self, id: ObjectId) -> Result<(Kind, Vec<u8>)> {
        self.say(Line::Ask(id))?;
        let size = self.object_size(id)?;
        let mut content = Vec::new();
        let kind = transfer::receive(&mut self.0.input, size, |object| {
            let kind = object.kind;
            object
                .read(&id, &mut |piece| {
                    content.write_all(piece).map_err(Error::Connection)
                })
                .map(|()| kind)
        });
        Ok((kind.map_err(|error| bad_object(id, error))?, content))
    }

    /// Moves a ref to an object that the server has.
    pub fn swap(&mut self, name: &[u8], old: ObjectId, new: ObjectId) -> Result<()> {
        self.update(name, old, new, |_, _| Ok(false))
    }

    /// `offer` sends an object that the server asks for, or says that it cannot.
    fn update(
        &mut self,
        name: &[u8],
        old: ObjectId,
        new: ObjectId,
        mut offer: impl FnMut(ObjectId, &mut dyn Write) -> Result<bool>,
    ) -> Result<()> {
        self.say(Line::Update {
            name: checked(name)?,
            old,
            new,
        })?;
        let mut open = Vec::new();
        loop {
            match Line::read(&mut self.0.input)? {
                Line::Ask(id) => {
                    let mut output = BufWriter::with_capacity(64 << 10, &mut self.0.output);
                    let sent = offer(id, &mut output)
                        .and_then(|sent| output.flush().map(|()| sent).map_err(Error::Connection));
                    drop(output);
                    match sent {
                        // A server that has stopped reading has said why.
                        Ok(true) | Err(Error::Connection(_)) => open.push(id),
                        Ok(false) => {
                            let _ = self.say(Line::Fault(Fault::new(
                                id.hex(),
                                Code::NotFound,
                                "the client does not have it",
                            )));
                            return Err(Error::Request(format!(
                                "the server needs {id}, which is not part of what is pushed"
                            )));
                        }
                        Err(error) => return Err(error),
                    }
                }
                Line::Exists(id) if open.pop() == Some(id) => {}
                Line::Value { name: answered, id }
                    if answered == name && id == new && open.is_empty() =>
                {
                    return Ok(());
                }
                other => return Err(other.unexpected()),
            }
        }
    }

    /// Points the server's ref at `new`. Unless `force` is given, that must lose no commits.
    pub fn push(
        &mut self,
        repository: &Repository,
        new: ObjectId,
        name: &[u8],
        force: bool,
    ) -> Result<()> {
        let old = match self.ask_head(name)? {
            Err(fault) if fault.is(Code::NotFound) => ObjectId::zero(repository.hash()),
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
        // The server names the objects, and must not get those of other branches that way.
        let pushed = Reachable::new(repository, [new])?;
        let mut reader = store.reader();
        self.update(name, old, new, |id, output| match store.find_quickly(&id) {
            Some(slot) if pushed.contains(&id)? => {
                transfer::send(&mut reader, slot, id, output).map(|()| true)
            }
            _ => Ok(false),
        })
    }

    /// Brings in all that the ref reaches, and returns its id. No ref here moves.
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
        let mut stock = Stock {
            repository,
            complete,
            is_strict: false,
            seen: Default::default(),
        };
        let mut pack = Gathering::new(repository)?;
        let mut pending = vec![tip];
        let mut asked = VecDeque::new();
        loop {
            if asked.len() <= WINDOW / 2 {
                let mut requests = Vec::new();
                while asked.len() < WINDOW
                    && let Some(id) = stock.next_lacking(&mut pending)?
                {
                    Line::Ask(id).write(&mut requests)?;
                    asked.push_back(id);
                }
                self.0
                    .output
                    .write_all(&requests)
                    .map_err(Error::Connection)?;
            }
            let Some(id) = asked.pop_front() else { break };
            let size = self.object_size(id)?;
            pending.extend(
                transfer::receive(&mut self.0.input, size, |object| pack.add(&id, object))
                    .map_err(|error| bad_object(id, error))?,
            );
        }

        let quarantine = Quarantine::new(repository)?;
        let fsck = FsckSettings::read(repository.config(), "fetch")?;
        let mut options = IngestOptions::default();
        options.unpack_limit = repository.config().unpack_limit("fetch")?;
        options.fsck = fsck.as_ref();
        let received = quarantine.receive(&mut pack.finish()?, &options, &Warnings)?;
        Connectivity::new(repository, &received, &[tip], &[], || Ok(Vec::new()))?.check(&[tip])?;
        quarantine.install().map(|_| tip)
    }
}

fn bad_object(id: ObjectId, error: Error) -> Error {
    if let Error::Request(reason) = error {
        Error::Request(format!("the server sent a bad object for {id}: {reason}"))
    } else {
        error
    }
}
