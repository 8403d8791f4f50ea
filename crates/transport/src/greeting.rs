//! What a server says first: its version and capabilities, and before version 2 its refs.

use bstr::ByteSlice;
use packwire_core::protocol::{self, Version};
use packwire_core::text::{Escaped, Quoted};
use packwire_core::trace::EventLog;
use packwire_core::{Error, HashKind, ObjectId, Repository, Result, refs};

use crate::listing::for_each_line;
use crate::{Response, tell};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RemoteRef {
    /// `HEAD`, or a valid name under `refs/`.
    pub name: Vec<u8>,
    pub id: ObjectId,
}

#[derive(Default)]
pub struct Capabilities(Vec<Vec<u8>>);

impl Capabilities {
    /// Empty for one without a value.
    pub fn value(&self, name: &str) -> Option<&[u8]> {
        self.0
            .iter()
            .find_map(|item| match item.strip_prefix(name.as_bytes())? {
                [b'=', value @ ..] | value @ [] => Some(value),
                _ => None,
            })
    }

    pub fn has(&self, name: &str) -> bool {
        self.value(name).is_some()
    }

    /// What every request says of the client, as far as the server has offered to hear it.
    pub fn introduction(&self, repository: &Repository, events: &EventLog) -> Result<Vec<String>> {
        let mut words = Vec::new();
        words.extend(
            self.has("object-format")
                .then(|| format!("object-format={}", repository.hash().name())),
        );
        words.extend(
            self.has("agent")
                .then(|| format!("agent={}", protocol::agent(repository.environment()))),
        );
        if let Some(theirs) = self.value("session-id") {
            events.record("transfer", "server-sid", || {
                Escaped(theirs).to_string().into()
            });
            let shares = repository
                .config()
                .boolean("transfer.advertisesid")?
                .unwrap_or(false);
            words.extend(shares.then(|| format!("session-id={}", events.session_id())));
        }
        Ok(words)
    }
}

#[derive(Default)]
#[non_exhaustive]
pub struct Greeting {
    pub version: Version,
    pub capabilities: Capabilities,
    pub refs: Vec<RemoteRef>,
    /// Other objects that the server has: `.have` lines, and the targets of tags.
    pub other_ids: Vec<ObjectId>,
    /// Commits whose parents the server lacks.
    pub shallow: Vec<ObjectId>,
}

impl Greeting {
    pub fn read(mut response: Response<'_>, hash: HashKind) -> Result<Self> {
        if response.at_end()? {
            return Err(Error::Setup(
                "Could not read from remote repository.\n\n\
                 Please make sure you have the correct access rights\nand the repository exists."
                    .into(),
            ));
        }
        let mut greeting = Self::default();
        let mut is_first = true;
        for_each_line(response, |line| {
            match line.strip_prefix(b"version ").filter(|_| is_first) {
                Some(b"1") => greeting.version = Version::V1,
                Some(b"2") => greeting.version = Version::V2,
                Some(other) => {
                    return Err(Error::Request(format!(
                        "server is speaking an unknown protocol {}",
                        Quoted(other)
                    )));
                }
                None if greeting.version == Version::V2 => {
                    greeting.capabilities.0.push(line.to_vec())
                }
                None => greeting.add_line(line, hash)?,
            }
            is_first = false;
            Ok(())
        })?;
        if greeting.version == Version::V2 {
            greeting.check_hash(hash)?;
        }
        Ok(greeting)
    }

    /// Adds the answer to `ls-refs`.
    pub fn read_listing(&mut self, response: Response<'_>, hash: HashKind) -> Result<()> {
        for_each_line(response, |line| {
            let (id, rest) = split_id(line, hash)?;
            self.add_ref(id, rest.split_str(" ").next().unwrap_or_default());
            Ok(())
        })
    }

    fn check_hash(&self, ours: HashKind) -> Result<()> {
        match self.capabilities.value("object-format").unwrap_or(b"sha1") {
            theirs if theirs == ours.name().as_bytes() => Ok(()),
            theirs => Err(Error::Setup(format!(
                "mismatched algorithms: client {}; server {}",
                ours.name(),
                Escaped(theirs)
            ))),
        }
    }

    fn add_line(&mut self, line: &[u8], hash: HashKind) -> Result<()> {
        if let Some(hex) = line.strip_prefix(b"shallow ") {
            self.shallow.push(
                ObjectId::from_hex(hash, hex)
                    .ok_or_else(|| Response::unexpected("shallow id", line))?,
            );
            return Ok(());
        }
        let (line, capabilities) = line.split_once_str("\0").unwrap_or((line, b""));
        if !capabilities.is_empty() && self.capabilities.0.is_empty() {
            self.capabilities
                .0
                .extend(capabilities.split_str(" ").map(<[u8]>::to_vec));
            self.check_hash(hash)?;
        }
        split_id(line, hash).map(|(id, name)| self.add_ref(id, name))
    }

    fn add_ref(&mut self, id: ObjectId, name: &[u8]) {
        if name == b".have" || name.ends_with(b"^{}") {
            self.other_ids.extend((!id.is_zero()).then_some(id));
        } else if name == b"HEAD" || name.starts_with(b"refs/") && refs::is_valid_name(name) {
            self.refs.push(RemoteRef {
                name: name.to_vec(),
                id,
            });
        } else {
            tell(format_args!(
                "warning: ignoring the remote's ref with the bad name {}",
                Quoted(name)
            ));
        }
    }
}

fn split_id(line: &[u8], hash: HashKind) -> Result<(ObjectId, &[u8])> {
    match ObjectId::from_hex_prefix(hash, line) {
        Some((id, [b' ', rest @ ..])) => Ok((id, rest)),
        _ => Err(Response::unexpected("an id and a ref", line)),
    }
}
