//! What both sides of the greeting protocol share: its strings, and the answer to its challenge.
//!
//! A string is four lower-case hex digits and then that many bytes. Unlike a pkt-line's length,
//! this one does not count its own digits.

use std::io::{self, BufRead, ErrorKind};
use std::time::Instant;

use packwire_core::text::Quoted;
use packwire_core::{Error, Result};
use sha1::Digest;

const LENGTH_DIGITS: usize = 4;
const MAX_STRING: usize = 0xffff;

/// Puts the length in front of `text`, which is truncated if it is too long.
pub(super) fn encode_string(text: &[u8]) -> Vec<u8> {
    let text = &text[..text.len().min(MAX_STRING)];
    [format!("{:04x}", text.len()).as_bytes(), text].concat()
}

/// Encodes each of `texts`, so that they can be sent with one write.
pub(super) fn encode_strings(texts: &[&str]) -> Vec<u8> {
    texts
        .iter()
        .flat_map(|text| encode_string(text.as_bytes()))
        .collect()
}

/// Reads one string, and no byte after it.
pub(super) fn read_string(input: &mut dyn BufRead, deadline: Option<Instant>) -> Result<Vec<u8>> {
    let digits = read_exactly(input, LENGTH_DIGITS, deadline)?;
    let Some(len) = parse_length(&digits) else {
        return Err(Error::Request(format!("Bad length {}", Quoted(&digits))));
    };
    read_exactly(input, len, deadline)
}

fn parse_length(digits: &[u8]) -> Option<usize> {
    if !digits
        .iter()
        .all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
    {
        return None;
    }
    usize::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()
}

/// The deadline stops a peer that avoids the read timeout by sending a byte now and then.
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
        if available.is_empty() {
            return Err(Error::hung_up());
        }
        let count = available.len().min(len - bytes.len());
        bytes.extend(&available[..count]);
        input.consume(count);
    }
    Ok(bytes)
}

/// The answer to the server's challenge: the SHA-1 of its seed, in hex.
pub(super) fn challenge_response(seed: &[u8]) -> String {
    const_hex::encode(sha1::Sha1::digest(seed))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_length_counts_only_the_text() {
        assert_eq!(encode_strings(&["2.0 OK", ""]), b"00062.0 OK0000");
        for (input, expected) in [
            ("0000", Some("")),
            ("000a0123456789rest", Some("0123456789")),
            ("000A0123456789", None),
            ("+001a", None),
            ("0003ab", None),
            ("00", None),
        ] {
            let read = read_string(&mut input.as_bytes(), None).ok();
            assert_eq!(read.as_deref(), expected.map(str::as_bytes), "{input}");
        }
    }
}
