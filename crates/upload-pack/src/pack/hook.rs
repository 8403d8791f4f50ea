//! `uploadpack.packObjectsHook`: the operator's command makes the pack.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;
use std::thread;

use packwire_core::hooks::Worker;
use packwire_core::packgen::PackRequest;
use packwire_core::wire::Band;
use packwire_core::{Error, Result, hooks};

use super::Output;
use crate::request::FetchRequest;
use crate::session::Session;

fn failed(reason: impl std::fmt::Display) -> Error {
    Error::Setup(format!("uploadpack.packObjectsHook failed: {reason}"))
}

pub(super) fn run(
    session: &Session<'_>,
    command: &[u8],
    request: &FetchRequest,
    output: &Output<'_, '_>,
) -> Result<()> {
    let repository = session.repository;
    let mut hook = repository.environment().shell_command(command);
    hook.args(
        arguments(request)
            .iter()
            .map(|argument| OsStr::from_bytes(argument)),
    )
    .current_dir(repository.git_dir())
    .env("GIT_DIR", ".")
    .env(
        "GIT_NO_LAZY_FETCH",
        if session.settings.lazy_fetch {
            "0"
        } else {
            "1"
        },
    )
    .stderr(Stdio::piped());
    let (worker, mut input, pack) =
        Worker::start(&mut hook, output.bands.client_pace()).map_err(failed)?;
    let messages = worker.messages().map_err(failed)?;
    let revisions = revisions(&request.pack);
    let relayed = thread::scope(|scope| {
        // A hook that answers from a cache need not read its input.
        thread::Builder::new()
            .spawn_scoped(scope, move || input.write_all(revisions.as_bytes()))
            .map_err(failed)?;
        let relay_messages = move || hooks::relay_all(messages, &|text| output.tell(text));
        thread::Builder::new()
            .spawn_scoped(scope, relay_messages)
            .map_err(failed)?;
        relay_pack(pack, request.uri_protocols.is_some(), output).inspect_err(|_| worker.end())
    });
    let status = worker.wait()?;
    match relayed? {
        Some(last_byte) if status.success() => output.bands.send(Band::Data, &[last_byte]),
        None if status.success() => Err(failed("it wrote no pack")),
        _ => Err(failed(status)),
    }
}

/// The command line that git would have run.
fn arguments(request: &FetchRequest) -> Vec<Vec<u8>> {
    let is_shallow = !request.pack.shallow.is_empty();
    let flags = [
        (true, "git"),
        (is_shallow, "--shallow-file"),
        (is_shallow, ""),
        (true, "pack-objects"),
        (true, "--revs"),
        (request.pack.thin, "--thin"),
        (true, "--stdout"),
        (is_shallow, "--shallow"),
        (!request.quiet, "--progress"),
        (request.pack.offset_deltas, "--delta-base-offset"),
        (request.include_tags, "--include-tag"),
        (request.pack.omit_missing, "--missing=allow-promisor"),
    ];
    let flags = flags
        .into_iter()
        .filter(|(used, _)| *used)
        .map(|(_, flag)| flag.as_bytes().to_vec());
    let filter = request
        .filter_spec
        .iter()
        .map(|spec| [b"--filter=", &spec[..]].concat());
    let protocols = request
        .uri_protocols
        .iter()
        .flatten()
        .map(|protocol| [b"--uri-protocol=", &protocol[..]].concat());
    flags.chain(filter).chain(protocols).collect()
}

fn revisions(pack: &PackRequest) -> String {
    let lines = |prefix: &str, ids: &[_]| {
        ids.iter()
            .map(|id| format!("{prefix}{id}\n"))
            .collect::<String>()
    };
    format!(
        "{}{}--not\n{}\n",
        lines("--shallow ", &pack.shallow),
        lines("", &pack.wants),
        lines("", &pack.haves)
    )
}

/// Passes on all but the last byte, which is returned: the pack must not look whole until
/// the hook has succeeded.
fn relay_pack(
    pack: impl Read,
    starts_with_uris: bool,
    output: &Output<'_, '_>,
) -> Result<Option<u8>> {
    let mut pack = BufReader::new(pack);
    let mut uris = Vec::new();
    // A URI line starts with a hex digit, and the pack with `P`.
    while starts_with_uris
        && pack
            .fill_buf()
            .map_err(failed)?
            .first()
            .is_some_and(u8::is_ascii_hexdigit)
    {
        let mut line = Vec::new();
        pack.read_until(b'\n', &mut line).map_err(failed)?;
        uris.push(line.trim_ascii_end().to_vec());
    }
    output.open(&uris)?;
    let mut buffer = vec![0; 65516];
    let mut kept = 0;
    loop {
        match pack.read(&mut buffer[kept..]) {
            Ok(0) => return Ok((kept > 0).then_some(buffer[0])),
            Ok(count) => {
                output.bands.send(Band::Data, &buffer[..kept + count - 1])?;
                buffer[0] = buffer[kept + count - 1];
                kept = 1;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(failed(error)),
        }
    }
}
