//! What two or more packwire programs share.
//!
//! The modules are layers, and each uses only those listed before it.

mod environment;
mod error;
mod file;
mod hash;
mod mapped;
mod parallel;
pub mod text;
pub mod trace;

pub mod wire;

pub mod config;

mod disk;

mod format;
mod object;

pub mod store;

pub mod refs;

mod repository;

pub mod history;

pub mod packgen;

mod fsck;
pub mod ingest;

pub mod protocol;

pub mod control;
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
