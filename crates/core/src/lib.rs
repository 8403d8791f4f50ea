//! The parts of git's transport that packwire's programs share: the wire format, configuration,
//! the object store, refs, history walks, and the writing and receiving of packs.
//!
//! The crate reads and writes git's own formats, so it can work in a repository that git is using
//! at the same time. The services, such as upload-pack and receive-pack, are separate crates that
//! are built on this one.
//!
//! # Where to start
//!
//! - [`Repository`] is an open repository. It leads to the [`config`], the [`refs`] and the
//!   object [`store`].
//! - [`wire`] reads and writes pkt-lines and side-bands, and [`protocol`] holds what the services
//!   share above that, such as ref advertisements.
//! - [`history`] walks commits and trees. [`packgen`] writes the pack that is sent to a peer, and
//!   [`ingest`] indexes and checks the pack that a peer sends.
//!
//! # Conventions
//!
//! - Ref names, paths and config values are bytes, because git does not require UTF-8.
//! - Environment variables are read from an [`Environment`], so that one process can serve
//!   requests that have different ones.
//! - Nothing that a peer sends may cause a panic. Bad input is an [`Error`], whose variant says
//!   whether the peer, the operator or the repository is at fault.
//!
//! # Example
//!
//! A client asks for an object in a pkt-line, and a server reads the request back:
//!
//! ```
//! use packwire_core::wire::{Packet, PacketReader, PacketWriter};
//! use packwire_core::{HashKind, ObjectId};
//!
//! let id = ObjectId::empty_tree(HashKind::Sha1);
//!
//! let mut request = Vec::new();
//! let mut writer = PacketWriter::new(&mut request, None);
//! writer.line(&[b"want ", id.hex().as_ref()])?;
//! writer.flush_packet()?;
//! assert_eq!(request, b"0032want 4b825dc642cb6eb9a060e54bf8d69288fbee4904\n0000");
//!
//! let mut input = request.as_slice();
//! let mut reader = PacketReader::new(&mut input, None);
//! let Packet::Line(line) = reader.read()? else {
//!     panic!("the request starts with a line");
//! };
//! let hex = line.strip_prefix(b"want ").expect("the line is a want");
//! assert_eq!(ObjectId::from_hex(HashKind::Sha1, hex), Some(id));
//! assert_eq!(reader.read()?, Packet::Flush);
//! # Ok::<(), packwire_core::Error>(())
//! ```

// The modules are layers, listed from the lowest up and separated by blank lines. A module may use
// only its own layer and those listed before it.

mod hash;

mod error;

mod file;
mod mapped;
mod parallel;
pub mod text;

mod environment;

mod object;

pub mod trace;

pub mod wire;

pub mod config;

mod disk;

mod format;

pub mod store;

pub mod refs;

mod repository;

pub mod history;

pub mod control;

pub mod packgen;

mod fsck;

pub mod ingest;

pub mod protocol;

pub mod hooks;

pub mod signing;

#[cfg(test)]
mod testing;

pub use disk::{Temporary, abandon_changes, clean_up_when_ended};
pub use environment::Environment;
pub use error::{Error, Result};
pub use file::{open as open_file, read as read_file};
pub use hash::{HashKind, ObjectId};
pub use object::Kind;
pub use repository::{Located, PathRule, Provisional, Repository, ShallowChange, Worktree};
