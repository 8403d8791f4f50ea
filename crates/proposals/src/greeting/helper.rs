//! A remote helper, by which stock git uses `git+greet://` URLs.

use std::io::{self, BufRead, Read, Write};

use packwire_core::text::Quoted;
use packwire_core::{Error, Result, wire};
use packwire_transport::{Context, Service, Stream};

/// Answers git on standard input and output, and then joins those to the server.
pub fn relay_for_git(context: Context<'_>, url: &[u8]) -> Result<()> {
    let (mut from_git, mut to_git) = wire::standard_streams(None).map_err(Error::Connection)?;
    let service = loop {
        let mut line = Vec::new();
        from_git
            .by_ref()
            .take(4096)
            .read_until(b'\n', &mut line)
            .map_err(Error::Connection)?;
        match line.trim_ascii_end() {
            b"" => return Ok(()),
            b"capabilities" => to_git
                .write_all(b"connect\n\n")
                .map_err(Error::Connection)?,
            b"connect git-upload-pack" => break Service::UploadPack,
            b"connect git-receive-pack" => break Service::ReceivePack,
            other => {
                return Err(Error::Request(format!(
                    "the greeting protocol cannot do {}",
                    Quoted(other)
                )));
            }
        }
    };
    let mut stream = Stream::to_relay(context, url, service, super::HANDSHAKE)?;
    to_git.write_all(b"\n").map_err(Error::Connection)?;
    // The server's end is the end, even while this thread still waits for git.
    let mut to_server = std::mem::replace(&mut stream.output, Box::new(io::sink()));
    std::thread::Builder::new()
        .spawn(move || io::copy(&mut from_git, &mut to_server))
        .map_err(Error::Connection)?;
    io::copy(&mut stream.input, &mut to_git)
        .map(drop)
        .map_err(Error::Connection)
}
