//! The greeting protocol: options and dotted reply codes in front of the pack protocol.

mod client;
mod helper;
mod server;

use std::io::{self, BufRead, ErrorKind};
use std::time::Instant;

pub use helper::relay_for_git;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};
use sha1::Digest;

/// For `git-daemon`.
pub const OPENING: &dyn packwire_daemon::Opening = &server::Server;

/// For the clients, and their `git+greet://` URLs.
pub const HANDSHAKE: &dyn packwire_transport::Handshake = &client::Client;

const MAX_STRING: usize = 0xffff;

/// Unlike a pkt-line's, the length does not count its own four digits.
fn string(text: &[u8]) -> Vec<u8> {
    let text = &text[..text.len().min(MAX_STRING)];
    [format!("{:04x}", text.len()).as_bytes(), text].concat()
}

fn read_string(input: &mut dyn BufRead, deadline: Option<Instant>) -> Result<Vec<u8>> {
    let digits = read_exactly(input, 4, deadline)?;
    let is_digit = |digit: &u8| matches!(digit, b'0'..=b'9' | b'a'..=b'f');
    let len = str::from_utf8(&digits)
        .ok()
        .filter(|_| digits.iter().all(is_digit))
        .and_then(|digits| usize::from_str_radix(digits, 16).ok());
    read_exactly(
        input,
        len.ok_or_else(|| Error::Request(format!("Bad length {}", Quoted(&digits))))?,
        deadline,
    )
}

/// The deadline stops a peer that sends a byte now and then.
fn read_exactly(input: &mut dyn BufRead, len: usize, deadline: Option<Instant>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while bytes.len() < len {
        if deadline.is_some_and(|deadline| Instant::now() > deadline) {
            return Err(Error::Connection(io::Error::new(
                ErrorKind::TimedOut,
                "timed out",
            )));
        }
        let available = input.fill_buf().map_err(Error::Connection)?;
        let count = Some(available.len().min(len - bytes.len()))
            .filter(|&count| count > 0)
            .ok_or_else(Error::hung_up)?;
        bytes.extend(&available[..count]);
        input.consume(count);
    }
    Ok(bytes)
}

fn response_to(seed: &[u8]) -> String {
    const_hex::encode(sha1::Sha1::digest(seed))
}
