//! Serving from a partial clone: advertising its promisor remotes, and fetching missing objects
//! from them.
//!
//! A lazy fetch is off unless the operator turns it on, because a remote's settings in the
//! repository can run any command.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use bstr::ByteSlice;
use packwire_core::config::Config;
use packwire_core::{Error, ObjectId, Repository, Result};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use crate::settings::Settings;

/// The bytes that are %-encoded in a value of the `promisor-remote` capability.
const RESERVED: &AsciiSet = &CONTROLS.add(b' ').add(b',').add(b';').add(b'%');
/// The settings of a remote that are advertised only if `promisor.sendFields` names them.
const OPTIONAL_FIELDS: [&str; 2] = ["partialCloneFilter", "token"];

/// Returns the value of the `promisor-remote` capability, or `None` if no promisor remote has a
/// URL.
pub(crate) fn advertisement(repository: &Repository) -> Result<Option<String>> {
    let config = repository.config();
    let send_fields = config.string("promisor.sendfields")?.unwrap_or_default();
    let is_sent = |field: &&str| {
        send_fields
            .split(|byte| b", ".contains(byte))
            .any(|name| name.eq_ignore_ascii_case(field.as_bytes()))
    };

    let mut remotes = Vec::new();
    for name in repository.promisor_remotes()? {
        let Some(url) = encoded_setting(config, name, "url")? else {
            continue;
        };
        let mut remote = format!("name={},url={url}", percent_encode(name, RESERVED));
        for field in OPTIONAL_FIELDS.into_iter().filter(is_sent) {
            if let Some(value) = encoded_setting(config, name, field)? {
                remote.push_str(&format!(",{field}={value}"));
            }
        }
        remotes.push(remote);
    }

    if remotes.is_empty() {
        return Ok(None);
    }
    Ok(Some(remotes.join(";")))
}

/// Returns `remote.REMOTE.FIELD`, %-encoded, unless it is unset or empty.
fn encoded_setting(config: &Config, remote: &[u8], field: &str) -> Result<Option<String>> {
    let key = [b"remote.", remote, b".", field.to_lowercase().as_bytes()].concat();
    match config.string(key)? {
        None | Some([]) => Ok(None),
        Some(value) => Ok(Some(percent_encode(value, RESERVED).to_string())),
    }
}

/// Whether the client's reply, a list of names, accepts one of the repository's promisor remotes.
pub(crate) fn accepts_any(repository: &Repository, reply: &[u8]) -> Result<bool> {
    let remotes = repository.promisor_remotes()?;
    for encoded in reply.split_str(";") {
        let name: Vec<u8> = percent_decode(encoded).collect();
        if remotes.contains(&name.as_slice()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// What [`fetch_missing`] did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum LazyFetch {
    /// Nothing, since the repository has no promisor remote.
    NoPromisor,
    /// Nothing, since lazy fetches are off.
    Disabled,
    /// It ran `git fetch`. The objects may still be missing.
    Attempted,
}

/// Has git fetch `ids` from one promisor remote after another, until no object is missing.
pub(crate) fn fetch_missing(
    repository: &Repository,
    settings: &Settings,
    ids: &[ObjectId],
) -> Result<LazyFetch> {
    let remotes = repository.promisor_remotes()?;
    if remotes.is_empty() {
        return Ok(LazyFetch::NoPromisor);
    }
    if !settings.lazy_fetch {
        return Ok(LazyFetch::Disabled);
    }

    let mut missing = ids.to_vec();
    for remote in remotes {
        let list: String = missing.iter().map(|id| format!("{id}\n")).collect();
        run_fetch(repository, remote, &list)
            .map_err(|error| Error::Setup(format!("cannot run git for a lazy fetch: {error}")))?;
        let store = repository.objects()?;
        missing.retain(|id| !matches!(store.find(id), Ok(Some(_))));
        if missing.is_empty() {
            break;
        }
    }
    Ok(LazyFetch::Attempted)
}

/// The exit status is ignored, since the caller checks which objects have arrived.
fn run_fetch(repository: &Repository, remote: &[u8], ids: &str) -> std::io::Result<()> {
    let mut child = repository
        .environment()
        .command("git")
        .args([
            "-c",
            "fetch.negotiationAlgorithm=noop",
            "fetch",
            "--quiet",
            "--no-tags",
            "--no-write-fetch-head",
        ])
        .args([
            "--recurse-submodules=no",
            "--filter=blob:none",
            "--stdin",
            "--",
        ])
        .arg(OsStr::from_bytes(remote))
        .current_dir(repository.git_dir())
        .env("GIT_DIR", ".")
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .spawn()?;

    if let Some(mut input) = child.stdin.take() {
        let _ = input.write_all(ids.as_bytes());
    }
    child.wait()?;
    Ok(())
}
