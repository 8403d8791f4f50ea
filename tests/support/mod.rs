//! Repositories made by real git, and a client that can say anything.

mod client;
mod history;
mod repo;
mod run;

pub(crate) use client::{Reply, Server, fetch, packets, v2};
pub(crate) use history::{Layout, random_repo};
pub(crate) use repo::{Ids, Repo};
pub(crate) use run::{Run, isolated};

pub(crate) const UPLOAD_PACK: &str = env!("CARGO_BIN_EXE_git-upload-pack");

/// An id that no object has.
pub(crate) const UNKNOWN: &str = "1234567890123456789012345678901234567890";
