//! `uploadpack.packObjectsHook`: the operator's command makes the pack.
//!
//! The hook gets the command line and the input that git would give to `git pack-objects`, so that
//! existing hooks work unchanged. The client must not get a complete pack from a hook that fails.

use std::ffi::OsStr;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;
use std::thread;

use packwire_core::hooks::Worker;
use packwire_core::packgen::PackRequest;
use packwire_core::wire::Band;
use packwire_core::{Error, ObjectId, Result, hooks};

use super::output::PackOutput;
use crate::request::FetchRequest;
use crate::session::Session;

/// The data of one `side-band-64k` packet, and the byte that is held back.
const BUFFER_LEN: usize = 65515 + 1;

fn failed(reason: impl std::fmt::Display) -> Error {
    Error::Setup(format!("uploadpack.packObjectsHook failed: {reason}"))
}

/// Runs the hook, and passes its pack and its messages on to the client.
pub(super) fn run(
    session: &Session<'_>,
    command: &[u8],
    request: &FetchRequest,
    output: &PackOutput<'_, '_>,
) -> Result<()> {
    let repository = session.repository;
    let no_lazy_fetch = if session.settings.lazy_fetch {
        "0"
    } else {
        "1"
    };
    let mut hook = repository.environment().shell_command(command);
    for argument in arguments(request) {
        hook.arg(OsStr::from_bytes(&argument));
    }
    hook.current_dir(repository.git_dir())
        .env("GIT_DIR", ".")
        .env("GIT_NO_LAZY_FETCH", no_lazy_fetch)
        .stderr(Stdio::piped());

    let (worker, mut input, pack) =
        Worker::start(&mut hook, output.bands.client_pace()).map_err(failed)?;
    let messages = worker.messages().map_err(failed)?;
    let revisions = revisions(&request.pack);
    let relayed = thread::scope(|scope| {
        // A hook that answers from a cache need not read its input, so this write may block or
        // fail.
        let write_input = move || input.write_all(revisions.as_bytes());
        thread::Builder::new()
            .spawn_scoped(scope, write_input)
            .map_err(failed)?;
        let relay_messages = move || hooks::relay_all(messages, &|text| output.tell(text));
        thread::Builder::new()
            .spawn_scoped(scope, relay_messages)
            .map_err(failed)?;

        let relayed = relay_pack(pack, request.uri_protocols.is_some(), output);
        if relayed.is_err() {
            // The two threads end only when the hook does.
            worker.end();
        }
        relayed
    });

    let status = worker.wait()?;
    let last_byte = relayed?;
    if !status.success() {
        return Err(failed(status));
    }
    match last_byte {
        Some(byte) => output.bands.send(Band::Data, &[byte]),
        None => Err(failed("it wrote no pack")),
    }
}

/// The command line that git would have run.
fn arguments(request: &FetchRequest) -> Vec<Vec<u8>> {
    let is_shallow = !request.pack.shallow.is_empty();
    let mut arguments = Vec::new();
    for (is_used, argument) in [
        (true, "git"),
        (is_shallow, "--shallow-file"),
        (is_shallow, ""),
        (true, "pack-objects"),
        (true, "--revs"),
        (request.pack.thin, "--thin"),
        (true, "--stdout"),
        (is_shallow, "--shallow"),
        (!request.no_progress, "--progress"),
        (request.pack.offset_deltas, "--delta-base-offset"),
        (request.include_tags, "--include-tag"),
        (request.pack.omit_missing, "--missing=allow-promisor"),
    ] {
        if is_used {
            arguments.push(argument.as_bytes().to_vec());
        }
    }

    if let Some(spec) = &request.filter_spec {
        arguments.push([b"--filter=", &spec[..]].concat());
    }
    for protocol in request.uri_protocols.iter().flatten() {
        arguments.push([b"--uri-protocol=", &protocol[..]].concat());
    }
    arguments
}

/// The input of `git pack-objects --revs`.
fn revisions(pack: &PackRequest) -> String {
    let lines = |prefix: &str, ids: &[ObjectId]| -> String {
        ids.iter().map(|id| format!("{prefix}{id}\n")).collect()
    };
    let shallow = lines("--shallow ", &pack.shallow);
    let wants = lines("", &pack.wants);
    let haves = lines("", &pack.haves);
    format!("{shallow}{wants}--not\n{haves}\n")
}

/// Passes the hook's output on, except for the last byte, which is returned. The pack must not look
/// complete to the client until the hook has succeeded.
fn relay_pack(
    pack: impl Read,
    may_start_with_uris: bool,
    output: &PackOutput<'_, '_>,
) -> Result<Option<u8>> {
    let mut pack = BufReader::new(pack);
    let mut uris = Vec::new();
    if may_start_with_uris {
        uris = read_uris(&mut pack).map_err(failed)?;
    }
    output.start(&uris)?;

    let mut buffer = vec![0; BUFFER_LEN];
    // The length of what is held back at the start of `buffer`: one byte, after the first read.
    let mut held = 0;
    loop {
        match pack.read(&mut buffer[held..]) {
            Ok(0) if held == 0 => return Ok(None),
            Ok(0) => return Ok(Some(buffer[0])),
            Ok(count) => {
                let last = held + count - 1;
                output.bands.send(Band::Data, &buffer[..last])?;
                buffer[0] = buffer[last];
                held = 1;
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(failed(error)),
        }
    }
}

/// Reads the URI lines before the pack. Each starts with a hex digit, and the pack starts with `P`.
fn read_uris(pack: &mut impl BufRead) -> io::Result<Vec<Vec<u8>>> {
    let mut uris = Vec::new();
    while pack.fill_buf()?.first().is_some_and(u8::is_ascii_hexdigit) {
        let mut line = Vec::new();
        pack.read_until(b'\n', &mut line)?;
        uris.push(line.trim_ascii_end().to_vec());
    }
    Ok(uris)
}
