//! Reads a server's advertisement: its protocol version, its capabilities and its refs.
//!
//! Versions 0 and 1 send the refs at once. Version 2 sends them in answer to `ls-refs`. A ref with
//! an invalid name is dropped with a warning, so callers can rely on the names that they get.

use bstr::ByteSlice;
use packwire_core::protocol::{self, Version};
use packwire_core::text::{Escaped, Quoted};
use packwire_core::trace::EventLog;
use packwire_core::{Error, HashKind, ObjectId, Repository, Result, refs};

use crate::listing::for_each_line;
use crate::{Response, tell};

/// A ref that the server advertises.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RemoteRef {
    /// `HEAD`, or a valid name under `refs/`.
    pub name: Vec<u8>,
    /// The object that the ref points to, not peeled.
    pub id: ObjectId,
}

/// The capabilities that a server advertises, each `name` or `name=value`.
#[derive(Default)]
pub struct Capabilities(Vec<Vec<u8>>);

impl Capabilities {
    /// The value of a capability. It is empty if the capability has no value, and `None` if the
    /// server does not advertise the capability.
    pub fn value(&self, name: &str) -> Option<&[u8]> {
        self.0
            .iter()
            .find_map(|item| match item.strip_prefix(name.as_bytes())? {
                [b'=', value @ ..] | value @ [] => Some(value),
                _ => None,
            })
    }

    /// Whether the server advertises the capability, with or without a value.
    pub fn has(&self, name: &str) -> bool {
        self.value(name).is_some()
    }

    /// The capabilities by which the client describes itself in a request: `object-format`, `agent`
    /// and `session-id`. Each is included only if the server advertises it.
    ///
    /// This also records the server's session id in `events`.
    pub fn introduction(&self, repository: &Repository, events: &EventLog) -> Result<Vec<String>> {
        let mut capabilities = Vec::new();
        if self.has("object-format") {
            capabilities.push(format!("object-format={}", repository.hash().name()));
        }
        if self.has("agent") {
            capabilities.push(format!(
                "agent={}",
                protocol::agent(repository.environment())
            ));
        }
        if let Some(server_id) = self.value("session-id") {
            events.record("transfer", "server-sid", || {
                Escaped(server_id).to_string().into()
            });
            if repository.config().boolean("transfer.advertisesid")? == Some(true) {
                capabilities.push(format!("session-id={}", events.session_id()));
            }
        }
        Ok(capabilities)
    }
}

/// A server's advertisement.
#[derive(Default)]
#[non_exhaustive]
pub struct RemoteAdvertisement {
    /// The protocol version that the server chose.
    pub version: Version,
    /// What the server supports.
    pub capabilities: Capabilities,
    /// The refs, in the order sent. In version 2, [`read_listing`](Self::read_listing) fills this
    /// in.
    pub refs: Vec<RemoteRef>,
    /// Other objects that the server has: those of `.have` lines, and peeled tags.
    pub other_ids: Vec<ObjectId>,
    /// The server's shallow commits, whose parents it does not have.
    pub shallow: Vec<ObjectId>,
}

impl RemoteAdvertisement {
    /// Reads the advertisement. Fails if the server's object format is not `hash`.
    pub fn read(mut response: Response<'_>, hash: HashKind) -> Result<Self> {
        if response.at_end()? {
            // The wording is git's, which users search for and scripts match.
            return Err(Error::Setup(
                "Could not read from remote repository.\n\n\
                 Please make sure you have the correct access rights\nand the repository exists."
                    .into(),
            ));
        }

        let mut advertisement = Self::default();
        let mut is_first = true;
        for_each_line(response, |line| {
            let version = if is_first {
                line.strip_prefix(b"version ")
            } else {
                None
            };
            match version {
                Some(b"1") => advertisement.version = Version::V1,
                Some(b"2") => advertisement.version = Version::V2,
                Some(other) => {
                    return Err(Error::Request(format!(
                        "server is speaking an unknown protocol {}",
                        Quoted(other)
                    )));
                }
                None if advertisement.version == Version::V2 => {
                    advertisement.capabilities.0.push(line.to_vec())
                }
                None => advertisement.add_v0_line(line, hash)?,
            }
            is_first = false;
            Ok(())
        })?;
        if advertisement.version == Version::V2 {
            advertisement.check_hash(hash)?;
        }
        Ok(advertisement)
    }

    /// Reads the response to version 2's `ls-refs`, and adds its refs. Their attributes are
    /// ignored.
    pub fn read_listing(&mut self, response: Response<'_>, hash: HashKind) -> Result<()> {
        for_each_line(response, |line| {
            let (id, rest) = split_id(line, hash)?;
            self.add_ref(id, rest.split_str(" ").next().unwrap_or_default());
            Ok(())
        })
    }

    fn check_hash(&self, client_hash: HashKind) -> Result<()> {
        let server_hash = self.capabilities.value("object-format").unwrap_or(b"sha1");
        if server_hash != client_hash.name().as_bytes() {
            return Err(Error::Setup(format!(
                "mismatched algorithms: client {}; server {}",
                client_hash.name(),
                Escaped(server_hash)
            )));
        }
        Ok(())
    }

    /// Adds a line of a version 0 or 1 advertisement. The first carries the capabilities after a
    /// NUL.
    fn add_v0_line(&mut self, line: &[u8], hash: HashKind) -> Result<()> {
        if let Some(hex) = line.strip_prefix(b"shallow ") {
            let id = ObjectId::from_hex(hash, hex)
                .ok_or_else(|| Response::unexpected("shallow id", line))?;
            self.shallow.push(id);
            return Ok(());
        }

        let (line, capabilities) = line.split_once_str("\0").unwrap_or((line, b""));
        if !capabilities.is_empty() && self.capabilities.0.is_empty() {
            self.capabilities.0 = capabilities.split_str(" ").map(<[u8]>::to_vec).collect();
            self.check_hash(hash)?;
        }

        let (id, name) = split_id(line, hash)?;
        self.add_ref(id, name);
        Ok(())
    }

    fn add_ref(&mut self, id: ObjectId, name: &[u8]) {
        if name == b".have" || name.ends_with(b"^{}") {
            // An empty repository sends `capabilities^{}` with the zero id, which names no object.
            if !id.is_zero() {
                self.other_ids.push(id);
            }
        } else if name == b"HEAD" || (name.starts_with(b"refs/") && refs::is_valid_name(name)) {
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

/// Splits `<id> <rest>`.
fn split_id(line: &[u8], hash: HashKind) -> Result<(ObjectId, &[u8])> {
    match ObjectId::from_hex_prefix(hash, line) {
        Some((id, [b' ', rest @ ..])) => Ok((id, rest)),
        _ => Err(Response::unexpected("an id and a ref", line)),
    }
}
