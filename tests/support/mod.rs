//! Repositories made by real git, and a client that can say anything.

mod client;
mod history;
mod push;
mod repo;
mod run;

pub(crate) use client::{Reply, Server, fetch, packets, v2};
pub(crate) use history::{Layout, random_repo};
pub(crate) use push::{Push, RawPack, Report, ZERO};
pub(crate) use repo::{Ids, Repo, raw_id};
pub(crate) use run::{Run, isolated};

pub(crate) const UPLOAD_PACK: &str = env!("CARGO_BIN_EXE_git-upload-pack");

pub(crate) const RECEIVE_PACK: &str = env!("CARGO_BIN_EXE_git-receive-pack");

pub(crate) const FETCH_PACK: &str = env!("CARGO_BIN_EXE_git-fetch-pack");

pub(crate) const SEND_PACK: &str = env!("CARGO_BIN_EXE_git-send-pack");

/// An id that no object has.
pub(crate) const UNKNOWN: &str = "1234567890123456789012345678901234567890";
