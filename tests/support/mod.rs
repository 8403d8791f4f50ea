//! Repositories made by real git, and a client that can say anything.

mod client;
mod daemon;
mod history;
mod http;
mod maintenance;
mod push;
mod repo;
mod run;

pub(crate) use client::{Reply, Server, fetch, packets, v2};
pub(crate) use daemon::{Daemon, eventually, free_port, signal};
pub(crate) use history::{Clock, Layout, random_repo, random_repo_with};
pub(crate) use http::{Answer, Http, gzip};
pub(crate) use maintenance::run_maintenance;
pub(crate) use push::{Push, RawPack, Report, ZERO};
pub(crate) use repo::{Ids, Repo, raw_id};
pub(crate) use run::{Finished, Run, isolated};

pub(crate) const UPLOAD_PACK: &str = env!("CARGO_BIN_EXE_git-upload-pack");

pub(crate) const RECEIVE_PACK: &str = env!("CARGO_BIN_EXE_git-receive-pack");

pub(crate) const FETCH_PACK: &str = env!("CARGO_BIN_EXE_git-fetch-pack");

pub(crate) const SEND_PACK: &str = env!("CARGO_BIN_EXE_git-send-pack");

pub(crate) const UPLOAD_ARCHIVE: &str = env!("CARGO_BIN_EXE_git-upload-archive");

pub(crate) const SHELL: &str = env!("CARGO_BIN_EXE_git-shell");

pub(crate) const DAEMON: &str = env!("CARGO_BIN_EXE_git-daemon");

pub(crate) const HTTP_BACKEND: &str = env!("CARGO_BIN_EXE_git-http-backend");

pub(crate) const POLICY: &str = env!("CARGO_BIN_EXE_packwire-policy");

/// An id that no object has.
pub(crate) const UNKNOWN: &str = "1234567890123456789012345678901234567890";
