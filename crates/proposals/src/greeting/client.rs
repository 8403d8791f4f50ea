//! A client's side, up to the start of the pack protocol.

use std::io::{BufRead, Write};

use bstr::ByteSlice;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::{Error, Result};
use packwire_transport::{Handshake, Service};

use super::{read_string, response_to, string};

const MAX_OPTIONS: usize = 1024;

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
pub(super) struct Client;

impl Handshake for Client {
    fn scheme(&self) -> &'static str {
        "git+greet"
    }

    fn begin(
        &self,
        service: Service,
        path: &[u8],
        input: &mut dyn BufRead,
        output: &mut dyn Write,
    ) -> Result<()> {
        check_version(&read_string(input, None)?)?;
        let mut commands = Vec::new();
        let mut offers_fetch = false;
        for option in read_options(input)? {
            let mut words = option.splitn_str(3, " ");
            match (
                words.next().unwrap_or_default(),
                words.next().unwrap_or_default(),
                words.next().unwrap_or_default(),
            ) {
                (b"R", b"challenge", seed) => {
                    commands.push((format!("response {}", response_to(seed)).into_bytes(), 2))
                }
                (b"R" | b"O", b"fetch-pack", _) => offers_fetch = true,
                (b"R", name, _) => {
                    let reason = format!("the required option {} is not supported", Quoted(name));
                    // This only tells the operator, so the reply does not matter.
                    let _ = output
                        .write_all(&string(format!("unable {reason}").as_bytes()))
                        .map(|()| read_string(input, None));
                    return Err(Error::Request(reason));
                }
                _ => {}
            }
        }
        commands.push(match service {
            Service::ReceivePack => ([b"send-pack ", path].concat(), 3),
            Service::UploadPack if offers_fetch => ([b"fetch-pack ", path].concat(), 3),
            Service::UploadPack => {
                return Err(Error::Request(
                    "the server does not offer fetch-pack".into(),
                ));
            }
        });
        // All at once, to spare a round trip. If the server has closed already, its reply says why.
        let _ = output.write_all(
            &commands
                .iter()
                .flat_map(|(command, _)| string(command))
                .collect::<Vec<_>>(),
        );
        commands
            .iter()
            .try_for_each(|&(_, class)| check_reply(&read_string(input, None)?, class))
    }
}

/// Any `1.y` will do. With another `x`, nothing may be sent.
fn check_version(first: &[u8]) -> Result<()> {
    let version = first
        .strip_prefix(b"git ")
        .and_then(|rest| rest.split_str(" ").next()?.split_once_str("."));
    match version
        .and_then(|(major, minor)| text::parse_decimal(major).zip(text::parse_decimal(minor)))
    {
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

fn read_options(input: &mut dyn BufRead) -> Result<Vec<Vec<u8>>> {
    let mut options = Vec::new();
    while options.len() < MAX_OPTIONS {
        match read_string(input, None)? {
            option if option.is_empty() => return Ok(options),
            option => options.push(option),
        }
    }
    Err(Error::Request(format!(
        "the server lists over {MAX_OPTIONS} options"
    )))
}

/// A code counts as the longest start of it that is known. Unknown prefix letters are passed over.
fn check_reply(reply: &[u8], expected_class: u64) -> Result<()> {
    let (prefix, rest) = reply.split_at(
        reply
            .iter()
            .take_while(|byte| byte.is_ascii_alphabetic())
            .count(),
    );
    let code: Option<Vec<u64>> = rest
        .split_str(" ")
        .next()
        .unwrap_or_default()
        .split_str(".")
        .map(text::parse_decimal)
        .collect();
    match code.and_then(|code| MEANINGS.iter().rfind(|(known, _)| code.starts_with(known))) {
        Some(([class], _)) if *class == expected_class && !prefix.contains(&b'C') => Ok(()),
        Some(([4, ..], meaning)) => Err(Error::Busy(format!(
            "remote error: {meaning}; try again later ({})",
            Escaped(rest)
        ))),
        Some(([5, ..], meaning)) => Err(Error::Request(format!(
            "remote error: {meaning} ({})",
            Escaped(rest)
        ))),
        _ => Err(Error::Request(format!(
            "protocol error: unexpected reply {}",
            Quoted(reply)
        ))),
    }
}
