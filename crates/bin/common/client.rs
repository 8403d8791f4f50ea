//! What `git-fetch-pack` and `git-send-pack` share: reading ref arguments, and printing results.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;

use packwire_core::wire::PacketReader;
use packwire_core::{Error, Result};
use packwire_transport::Route;

/// The route to `url`, with support for `git+greet://`.
pub(crate) fn route(url: OsString, program: Option<OsString>, through_helper: bool) -> Route {
    let mut route = Route::default();
    route.url = url.into_vec();
    route.program = program.map(OsString::into_vec);
    route.through_helper = through_helper;
    route.handshake = Some(packwire_proposals::greeting::HANDSHAKE);
    route
}

/// The refs in `arguments`, followed by those on standard input if `from_stdin` is set. git's HTTP
/// helper sends them as pkt-lines (`in_packets`). Otherwise there is one on each line.
pub(crate) fn refs(
    arguments: Vec<OsString>,
    from_stdin: bool,
    in_packets: bool,
) -> Result<Vec<Vec<u8>>> {
    let failed = |error| Error::Setup(format!("cannot read refs from standard input: {error}"));
    let mut refs: Vec<_> = arguments.into_iter().map(OsString::into_vec).collect();
    if from_stdin && in_packets {
        // The server's advertisement follows on the same stream, so nothing may be read ahead.
        let stdin = io::stdin().as_fd().try_clone_to_owned().map_err(failed)?;
        let mut input = BufReader::with_capacity(1, File::from(stdin));
        let mut reader = PacketReader::new(&mut input, None);
        while let Some(line) = reader.line_before_flush("the refs")? {
            refs.push(line.to_vec());
        }
    } else if from_stdin {
        for line in io::stdin().lock().split(b'\n') {
            let mut line = line.map_err(failed)?;
            line.pop_if(|end| *end == b'\r');
            if !line.is_empty() {
                refs.push(line);
            }
        }
    }
    Ok(refs)
}

pub(crate) fn stderr_is_terminal() -> bool {
    io::stderr().is_terminal()
}

/// Writes `text` to standard output and flushes it, since the process exits without flushing.
pub(crate) fn print(text: &[u8]) -> Result<()> {
    let mut output = io::stdout().lock();
    output
        .write_all(text)
        .and_then(|()| output.flush())
        .map_err(|error| Error::Setup(format!("write failure on standard output: {error}")))
}
