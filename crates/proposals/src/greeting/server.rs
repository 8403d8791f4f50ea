//! The daemon's side: the greeting, then commands until one names a repository.

use std::hash::{BuildHasher, RandomState};
use std::io::{BufRead, ErrorKind};
use std::time::{Duration, Instant};

use bstr::ByteSlice;
use packwire_access::{Admission, Service};
use packwire_core::control::JobLimits;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Escaped;
use packwire_core::wire::Sink;
use packwire_core::{Error, Repository, Result};
use packwire_daemon::listener::Excuse;
use packwire_daemon::{Greeting, Opening};

use super::{read_string, response_to, string};

const LOAD_TOO_HIGH: &str = "4.1.1 Load too high";
const TIMED_OUT: &str = "4 Timed out";

pub(super) struct Server;

fn say(output: &mut dyn Sink, strings: &[&str]) -> Result<()> {
    let bytes: Vec<u8> = strings
        .iter()
        .flat_map(|text| string(text.as_bytes()))
        .collect();
    output.write_all(&bytes).map_err(Error::Connection)
}

/// Sends a closing reply, and returns the error for the log.
fn close(output: &mut dyn Sink, reply: &str, detail: impl std::fmt::Display) -> Error {
    // The error in hand matters more than a failure to pass it on.
    let _ = say(output, &[&format!("C{reply}")]);
    let reason = format!("{reply}: {detail}");
    if reply == LOAD_TOO_HIGH {
        Error::Busy(reason)
    } else {
        Error::Request(reason)
    }
}

fn first_string() -> String {
    let host =
        nix::unistd::gethostname().map(|name| format!(" {}", Escaped(name.as_encoded_bytes())));
    format!("git 1.0{}", host.unwrap_or_default())
}

impl Opening for Server {
    fn transport(&self) -> &'static str {
        "greet"
    }

    /// The server speaks first.
    fn has_arrived(&self, _: &[u8]) -> bool {
        true
    }

    fn excuse(&self, reason: Excuse) -> Vec<u8> {
        let reply = format!(
            "C{}",
            if reason == Excuse::Busy {
                LOAD_TOO_HIGH
            } else {
                TIMED_OUT
            }
        );
        [&first_string(), "O fetch-pack", "", &reply]
            .iter()
            .flat_map(|text| string(text.as_bytes()))
            .collect()
    }

    fn read_request(
        &self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        patience: Option<Duration>,
    ) -> Result<Greeting> {
        // It need not be secret, only new.
        let seed = format!(
            "{:016x}{:016x}",
            RandomState::new().hash_one(std::process::id()),
            RandomState::new().hash_one(Instant::now())
        );
        let timeout = format!("I timeout {}", patience.unwrap_or_default().as_secs());
        say(
            output,
            &[
                &first_string(),
                &format!("R challenge {seed}"),
                "O fetch-pack",
                &timeout,
                "",
            ],
        )?;
        let deadline = patience.map(|patience| Instant::now() + patience);
        let mut has_responded = false;
        loop {
            let command = read_string(input, deadline).map_err(|error| match &error {
                Error::Connection(cause) if cause.kind() == ErrorKind::TimedOut => {
                    close(output, TIMED_OUT, error)
                }
                Error::Connection(_) => close(output, "5.1 Unexpected end", error),
                _ => close(output, "5.1 Bad length", error),
            })?;
            let (name, argument) = command.split_once_str(" ").unwrap_or((&command, b""));
            let refusal = match name {
                b"unable" => "5.1.1 Too bad",
                b"response"
                    if !has_responded
                        && argument
                            .eq_ignore_ascii_case(response_to(seed.as_bytes()).as_bytes()) =>
                {
                    has_responded = true;
                    say(output, &["2.0 OK"])?;
                    continue;
                }
                b"response" => "5.2.1 Invalid response",
                b"send-pack" | b"fetch-pack" if !has_responded => "5.2 Answer the challenge first",
                b"send-pack" => return Ok(Greeting::new(Service::ReceivePack, argument)),
                b"fetch-pack" => return Ok(Greeting::new(Service::UploadPack, argument)),
                _ => "5.1 Unknown command",
            };
            return Err(close(output, refusal, Escaped(&command)));
        }
    }

    fn accept(&self, admission: &Admission, output: &mut dyn Sink) -> Result<()> {
        let has_room =
            |repository| JobLimits::open(repository)?.map_or(Ok(true), |limits| limits.has_room());
        match check_soundness(admission.repository())
            .and_then(|()| has_room(admission.repository()))
        {
            Ok(true) => say(output, &["3.1.1 Begin"]),
            Ok(false) => Err(close(
                output,
                LOAD_TOO_HIGH,
                "every job slot and the queue are taken",
            )),
            Err(error @ Error::Corrupt(_)) => {
                Err(close(output, "5.4.1 Invalid or corrupt repository", error))
            }
            Err(error) => Err(close(output, "4.1 Server resource error", error)),
        }
    }

    fn deny(&self, message: &str, output: &mut dyn Sink) -> Result<()> {
        say(output, &[&format!("C5.3.1 {message}")])
    }
}

/// A quick look: the refs can be read, and the commit that `HEAD` names is there.
fn check_soundness(repository: &Repository) -> Result<()> {
    let refs = VisibleRefs::all(repository);
    let store = repository.objects()?;
    refs.for_each(&[b"refs/heads/"], |_| Ok(()))?;
    match refs.resolve(b"HEAD")?.and_then(|head| head.id) {
        Some(id) => store
            .reader()
            .kind(
                store
                    .find(&id)?
                    .ok_or_else(|| Error::Corrupt(format!("HEAD names the absent {id}")))?,
            )
            .map(drop),
        None => Ok(()),
    }
}
