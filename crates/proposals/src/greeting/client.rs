//! The client's side of the greeting protocol, up to the start of the pack protocol.

use std::io::{BufRead, Write};

use bstr::ByteSlice;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::{Error, Result};
use packwire_transport::{Handshake, RemoteService};

use super::framing::{challenge_response, encode_string, read_string};

const MAX_OPTIONS: usize = 1024;

// The first number of a reply code is its class.
const SUCCESS: u64 = 2;
const BEGIN: u64 = 3;
const TRANSIENT_ERROR: u64 = 4;
const PERMANENT_ERROR: u64 = 5;

/// The reply codes that we know. Each comes after the shorter codes that it starts with.
const MEANINGS: [(&[u64], &str); 13] = [
    (&[2], "success"),
    (&[3], "begin"),
    (&[4], "a transient error"),
    (&[4, 1], "the server is out of resources"),
    (&[4, 1, 1], "the load is too high"),
    (&[5], "a permanent error"),
    (&[5, 1], "a protocol error"),
    (&[5, 2], "an authentication error"),
    (&[5, 2, 1], "the response to the challenge is wrong"),
    (&[5, 3], "a permission error"),
    (&[5, 3, 1], "access to the repository is denied"),
    (&[5, 4], "a data integrity error"),
    (&[5, 4, 1], "the repository is invalid or corrupt"),
];

#[derive(Debug)]
pub(super) struct GreetingClient;

impl Handshake for GreetingClient {
    fn scheme(&self) -> &'static str {
        "git+greet"
    }

    fn begin(
        &self,
        service: RemoteService,
        path: &[u8],
        input: &mut dyn BufRead,
        output: &mut dyn Write,
    ) -> Result<()> {
        check_version(&read_string(input, None)?)?;

        // Each command goes with the class of reply that it should get.
        let mut commands = Vec::new();
        let mut offers_fetch = false;
        for option in read_options(input)? {
            // An option is `R` (required), `O` (optional) or `I` (information), a name, and a
            // value.
            let mut words = option.splitn_str(3, " ");
            let importance = words.next().unwrap_or_default();
            let name = words.next().unwrap_or_default();
            let value = words.next().unwrap_or_default();
            match (importance, name) {
                (b"R", b"challenge") => {
                    let command = format!("response {}", challenge_response(value));
                    commands.push((command.into_bytes(), SUCCESS));
                }
                (b"R" | b"O", b"fetch-pack") => offers_fetch = true,
                (b"R", _) => return Err(decline_required_option(name, input, output)),
                _ => {}
            }
        }
        let command: &[u8] = match service {
            RemoteService::ReceivePack => b"send-pack ",
            RemoteService::UploadPack if offers_fetch => b"fetch-pack ",
            RemoteService::UploadPack => {
                return Err(Error::Request(
                    "the server does not offer fetch-pack".into(),
                ));
            }
        };
        commands.push(([command, path].concat(), BEGIN));

        // Sending all commands at once spares a round trip. A failure to write is ignored: if the
        // server has closed the connection already, its reply says why.
        let encoded: Vec<u8> = commands
            .iter()
            .flat_map(|(command, _)| encode_string(command))
            .collect();
        let _ = output.write_all(&encoded);
        for (_, expected_class) in commands {
            check_reply(&read_string(input, None)?, expected_class)?;
        }
        Ok(())
    }
}

/// Tells the server that we lack the option `name`, and returns the error for the user.
fn decline_required_option(name: &[u8], input: &mut dyn BufRead, output: &mut dyn Write) -> Error {
    let reason = format!("the required option {} is not supported", Quoted(name));
    // The command only informs the server's operator, so the reply does not matter.
    let command = encode_string(format!("unable {reason}").as_bytes());
    if output.write_all(&command).is_ok() {
        let _ = read_string(input, None);
    }
    Error::Request(reason)
}

/// Checks the server's first string. Any version `1.y` will do. To a server with another major
/// version, the client may send nothing at all.
fn check_version(first: &[u8]) -> Result<()> {
    match parse_version(first) {
        Some((1, _)) => Ok(()),
        Some((major, minor)) => Err(Error::Request(format!(
            "the server speaks revision {major}.{minor} of the greeting protocol, not 1"
        ))),
        None => Err(Error::Request(format!(
            "the server's greeting is not git's: {}",
            Quoted(first)
        ))),
    }
}

/// Parses `git MAJOR.MINOR`, which a space and any text may follow.
fn parse_version(first: &[u8]) -> Option<(u64, u64)> {
    let version = first.strip_prefix(b"git ")?.split_str(" ").next()?;
    let (major, minor) = version.split_once_str(".")?;
    Some((text::parse_decimal(major)?, text::parse_decimal(minor)?))
}

/// Reads the server's options, which end with an empty string.
fn read_options(input: &mut dyn BufRead) -> Result<Vec<Vec<u8>>> {
    let mut options = Vec::new();
    while options.len() < MAX_OPTIONS {
        let option = read_string(input, None)?;
        if option.is_empty() {
            return Ok(options);
        }
        options.push(option);
    }
    Err(Error::Request(format!(
        "the server lists over {MAX_OPTIONS} options"
    )))
}

/// Checks a reply of the form `[LETTERS]CODE TEXT`. The letter `C` says that the server is closing
/// the connection, and other letters are ignored.
fn check_reply(reply: &[u8], expected_class: u64) -> Result<()> {
    let letter_count = reply
        .iter()
        .take_while(|byte| byte.is_ascii_alphabetic())
        .count();
    let (letters, rest) = reply.split_at(letter_count);
    let is_closing = letters.contains(&b'C');
    let code = rest.split_str(" ").next().unwrap_or_default();

    match known_code(code) {
        Some((&[class], _)) if class == expected_class && !is_closing => Ok(()),
        Some(([TRANSIENT_ERROR, ..], meaning)) => Err(Error::Busy(format!(
            "remote error: {meaning}; try again later ({})",
            Escaped(rest)
        ))),
        Some(([PERMANENT_ERROR, ..], meaning)) => Err(Error::Request(format!(
            "remote error: {meaning} ({})",
            Escaped(rest)
        ))),
        _ => Err(Error::Request(format!(
            "protocol error: unexpected reply {}",
            Quoted(reply)
        ))),
    }
}

/// The longest known code that the dotted `code` starts with, and its meaning.
fn known_code(code: &[u8]) -> Option<(&'static [u64], &'static str)> {
    let numbers: Vec<u64> = code
        .split_str(".")
        .map(text::parse_decimal)
        .collect::<Option<_>>()?;
    MEANINGS
        .into_iter()
        .rfind(|(known, _)| numbers.starts_with(known))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_version_is_two_numbers_after_the_word_git() {
        for (first, expected) in [
            ("git 1.0", Some((1, 0))),
            ("git 2.13 example.com", Some((2, 13))),
            ("git 1", None),
            ("git 1.x", None),
            ("SSH-2.0", None),
        ] {
            assert_eq!(parse_version(first.as_bytes()), expected, "{first}");
        }
    }

    #[test]
    fn a_reply_is_judged_by_its_class() {
        for (reply, expected) in [
            ("3.1.1 Begin", None),
            ("X3.9", None),
            ("C3.1.1 Begin", Some("refused")),
            ("2.0 OK", Some("refused")),
            ("C4.1.1 Load too high", Some("busy")),
            ("4.7.7", Some("busy")),
            ("C5.3.1 Denied", Some("refused")),
            ("3.x", Some("refused")),
        ] {
            let error = check_reply(reply.as_bytes(), BEGIN).err();
            assert_eq!(error.map(|error| error.outcome()), expected, "{reply}");
        }
    }
}
