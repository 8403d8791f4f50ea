//! A remote helper that lets stock git use `git+greet://` URLs.
//!
//! It offers only the `connect` capability: after the greeting it copies bytes both ways, and git
//! speaks the pack protocol itself.

use std::io::{self, BufRead, Read, Write};

use packwire_core::text::Quoted;
use packwire_core::{Error, Result, wire};
use packwire_transport::{Context, RemoteService, Stream};

use super::client::GreetingClient;

const MAX_COMMAND_LEN: u64 = 4096;

/// Answers git's helper commands on standard input and output, and then connects those two streams
/// to the server at `url`.
pub fn relay_for_git(context: Context<'_>, url: &[u8]) -> Result<()> {
    let (mut from_git, mut to_git) = wire::standard_streams(None).map_err(Error::Connection)?;
    let Some(service) = answer_until_connect(&mut from_git, &mut to_git)? else {
        return Ok(());
    };
    let mut stream = Stream::to_relay(context, url, service, &GreetingClient)?;
    // An empty line tells git that the connection is ready.
    to_git.write_all(b"\n").map_err(Error::Connection)?;

    // This thread is never joined. The relay is over when the server closes its side, even if the
    // thread is still waiting for input from git.
    let mut to_server = std::mem::replace(&mut stream.output, Box::new(io::sink()));
    std::thread::Builder::new()
        .spawn(move || io::copy(&mut from_git, &mut to_server))
        .map_err(Error::Connection)?;
    io::copy(&mut stream.input, &mut to_git).map_err(Error::Connection)?;
    Ok(())
}

/// Returns the service that git asks to connect to, or `None` if git ends without asking.
fn answer_until_connect(
    from_git: &mut impl BufRead,
    to_git: &mut impl Write,
) -> Result<Option<RemoteService>> {
    loop {
        let mut line = Vec::new();
        from_git
            .by_ref()
            .take(MAX_COMMAND_LEN)
            .read_until(b'\n', &mut line)
            .map_err(Error::Connection)?;
        match line.trim_ascii_end() {
            b"" => return Ok(None),
            b"capabilities" => to_git
                .write_all(b"connect\n\n")
                .map_err(Error::Connection)?,
            b"connect git-upload-pack" => return Ok(Some(RemoteService::UploadPack)),
            b"connect git-receive-pack" => return Ok(Some(RemoteService::ReceivePack)),
            other => {
                return Err(Error::Request(format!(
                    "the greeting protocol cannot do {}",
                    Quoted(other)
                )));
            }
        }
    }
}
