//! Helpers for all tests: repositories made by real git, clients that send raw protocol to our
//! servers or to git's, and servers on loopback.
//!
//! A helper panics when anything goes wrong, which fails the test. Where a helper takes the
//! arguments of a program as one string, it splits the string at white space, without quoting.

mod client;
mod daemon;
mod history;
mod http;
mod maintenance;
mod push;
mod repo;
mod run;
mod source;

pub(crate) use client::{ServerOutput, UploadPack, fetch, pkt_lines, v2_request};
pub(crate) use daemon::{ServerProcess, eventually, free_port, read_to_end, signal, wait_until};
pub(crate) use history::{CommitClock, RepoLayout, random_repo, random_repo_with};
pub(crate) use http::{HttpServer, ParsedResponse, gzip};
pub(crate) use maintenance::run_maintenance;
pub(crate) use push::{RawPack, ReceivePack, StatusReport, ZERO};
pub(crate) use repo::{Ids, Repo, raw_id};
pub(crate) use run::{Finished, Run, isolated};
pub(crate) use source::{code_of, files_below};

/// The path of our `git-upload-pack`.
pub(crate) const UPLOAD_PACK: &str = env!("CARGO_BIN_EXE_git-upload-pack");

/// The path of our `git-receive-pack`.
pub(crate) const RECEIVE_PACK: &str = env!("CARGO_BIN_EXE_git-receive-pack");

/// The path of our `git-fetch-pack`.
pub(crate) const FETCH_PACK: &str = env!("CARGO_BIN_EXE_git-fetch-pack");

/// The path of our `git-send-pack`.
pub(crate) const SEND_PACK: &str = env!("CARGO_BIN_EXE_git-send-pack");

/// The path of our `git-upload-archive`.
pub(crate) const UPLOAD_ARCHIVE: &str = env!("CARGO_BIN_EXE_git-upload-archive");

/// The path of our `git-shell`.
pub(crate) const SHELL: &str = env!("CARGO_BIN_EXE_git-shell");

/// The path of our `git-daemon`.
pub(crate) const DAEMON: &str = env!("CARGO_BIN_EXE_git-daemon");

/// The path of our `git-http-backend`.
pub(crate) const HTTP_BACKEND: &str = env!("CARGO_BIN_EXE_git-http-backend");

/// The path of `packwire-policy`, which checks the policy and the settings.
pub(crate) const POLICY: &str = env!("CARGO_BIN_EXE_packwire-policy");

/// A SHA-1 id that no object has.
pub(crate) const UNKNOWN: &str = "1234567890123456789012345678901234567890";
