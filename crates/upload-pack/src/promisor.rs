//! Serving from a partial clone: its promisor remotes, and fetching from them.

use std::ffi::OsStr;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;

use bstr::ByteSlice;
use packwire_core::{Error, ObjectId, Repository, Result};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

use crate::session::Session;

const RESERVED: &AsciiSet = &CONTROLS.add(b' ').add(b',').add(b';').add(b'%');
const OPTIONAL_FIELDS: [&str; 2] = ["partialCloneFilter", "token"];

/// The value of the `promisor-remote` capability, if there is a remote to name.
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
        let field = |field: &str| {
            let value = config
                .string([b"remote.", name, b".", field.to_lowercase().as_bytes()].concat())?;
            Ok::<_, Error>(
                value
                    .filter(|value| !value.is_empty())
                    .map(|value| format!(",{field}={}", percent_encode(value, RESERVED))),
            )
        };
        let Some(url) = field("url")? else { continue };
        let mut remote = format!("name={}{url}", percent_encode(name, RESERVED));
        for optional in OPTIONAL_FIELDS.into_iter().filter(is_sent) {
            remote.extend(field(optional)?);
        }
        remotes.push(remote);
    }
    Ok((!remotes.is_empty()).then(|| remotes.join(";")))
}

/// Whether the client's reply accepts one of our promisor remotes.
pub(crate) fn accepts_any(repository: &Repository, reply: &[u8]) -> Result<bool> {
    let ours = repository.promisor_remotes()?;
    Ok(reply
        .split_str(";")
        .any(|name| ours.contains(&&percent_decode(name).collect::<Vec<_>>()[..])))
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attempt {
    NoPromisor,
    Disabled,
    Made,
}

/// Has git fetch `ids` from the promisor remotes, if the operator has turned that on. It is
/// off by default because a remote's settings can run any command.
pub(crate) fn fetch_missing(session: &Session<'_>, ids: &[ObjectId]) -> Result<Attempt> {
    let repository = session.repository;
    let remotes = repository.promisor_remotes()?;
    if remotes.is_empty() || !session.settings.lazy_fetch {
        return Ok(if remotes.is_empty() {
            Attempt::NoPromisor
        } else {
            Attempt::Disabled
        });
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
    Ok(Attempt::Made)
}

/// Success is judged by which objects are there afterwards.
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
    let _ = child
        .stdin
        .take()
        .map(|mut input| input.write_all(ids.as_bytes()));
    child.wait().map(drop)
}
