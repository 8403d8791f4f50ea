//! The daemon's side of the greeting protocol: it sends the greeting, and then reads commands until
//! one names a repository.
//!
//! The challenge authenticates nobody, since anyone can compute the response. Access is decided by
//! the daemon's policy, as for any other connection.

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
use packwire_daemon::listener::RefusalReason;
use packwire_daemon::{DaemonRequest, Opening};

use super::framing::{challenge_response, encode_strings, read_string};

const LOAD_TOO_HIGH: &str = "4.1.1 Load too high";
const TIMED_OUT: &str = "4 Timed out";

pub(super) struct GreetingServer;

fn send(output: &mut dyn Sink, strings: &[&str]) -> Result<()> {
    output
        .write_all(&encode_strings(strings))
        .map_err(Error::Connection)
}

/// Sends `reply` with the prefix `C`, which says that the connection is closing. Returns the error
/// for the log, which also has `detail`.
fn close(output: &mut dyn Sink, reply: &str, detail: impl std::fmt::Display) -> Error {
    // The error that is being reported matters more than a failure to send it.
    let _ = send(output, &[&format!("C{reply}")]);
    Error::Request(format!("{reply}: {detail}"))
}

/// As [`close`], for a server that has too much to do.
fn close_as_busy(output: &mut dyn Sink, detail: &str) -> Error {
    let _ = send(output, &[&format!("C{LOAD_TOO_HIGH}")]);
    Error::Busy(format!("{LOAD_TOO_HIGH}: {detail}"))
}

/// The first string of the greeting: the protocol's version, and the host name if there is one.
fn version_string() -> String {
    match nix::unistd::gethostname() {
        Ok(host) => format!("git 1.0 {}", Escaped(host.as_encoded_bytes())),
        Err(_) => "git 1.0".into(),
    }
}

/// A seed for the challenge. It need not be secret, only different each time.
fn new_seed() -> String {
    let first_half = RandomState::new().hash_one(std::process::id());
    let second_half = RandomState::new().hash_one(Instant::now());
    format!("{first_half:016x}{second_half:016x}")
}

/// Reads the next command. If that fails, the client is sent a closing reply.
fn read_command(
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
    deadline: Option<Instant>,
) -> Result<Vec<u8>> {
    let error = match read_string(input, deadline) {
        Ok(command) => return Ok(command),
        Err(error) => error,
    };
    let reply = match &error {
        Error::Connection(cause) if cause.kind() == ErrorKind::TimedOut => TIMED_OUT,
        Error::Connection(_) => "5.1 Unexpected end",
        _ => "5.1 Bad length",
    };
    Err(close(output, reply, error))
}

impl Opening for GreetingServer {
    fn transport(&self) -> &'static str {
        "greet"
    }

    /// The server speaks first, so there is nothing to wait for.
    fn has_arrived(&self, _: &[u8]) -> bool {
        true
    }

    fn excuse(&self, reason: RefusalReason) -> Vec<u8> {
        let reply = if reason == RefusalReason::Busy {
            LOAD_TOO_HIGH
        } else {
            TIMED_OUT
        };
        // A client expects the greeting before any reply.
        encode_strings(&[&version_string(), "O fetch-pack", "", &format!("C{reply}")])
    }

    fn read_request(
        &self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        timeout: Option<Duration>,
    ) -> Result<DaemonRequest> {
        let seed = new_seed();
        let challenge_option = format!("R challenge {seed}");
        let timeout_option = format!("I timeout {}", timeout.unwrap_or_default().as_secs());
        send(
            output,
            &[
                &version_string(),
                &challenge_option,
                "O fetch-pack",
                &timeout_option,
                "",
            ],
        )?;

        let deadline = timeout.map(|timeout| Instant::now() + timeout);
        let expected_response = challenge_response(seed.as_bytes());
        let mut has_responded = false;
        loop {
            let command = read_command(input, output, deadline)?;
            let (name, argument) = command.split_once_str(" ").unwrap_or((&command, b""));
            let refusal = match name {
                b"unable" => "5.1.1 Too bad",
                b"response"
                    if !has_responded
                        && argument.eq_ignore_ascii_case(expected_response.as_bytes()) =>
                {
                    has_responded = true;
                    send(output, &["2.0 OK"])?;
                    continue;
                }
                b"response" => "5.2.1 Invalid response",
                b"send-pack" | b"fetch-pack" if !has_responded => "5.2 Answer the challenge first",
                b"send-pack" => return Ok(DaemonRequest::new(Service::ReceivePack, argument)),
                b"fetch-pack" => return Ok(DaemonRequest::new(Service::UploadPack, argument)),
                _ => "5.1 Unknown command",
            };
            return Err(close(output, refusal, Escaped(&command)));
        }
    }

    fn accept(&self, admission: &Admission, output: &mut dyn Sink) -> Result<()> {
        match can_begin(admission.repository()) {
            Ok(true) => send(output, &["3.1.1 Begin"]),
            Ok(false) => Err(close_as_busy(
                output,
                "every job slot and the queue are taken",
            )),
            Err(error @ Error::Corrupt(_)) => {
                Err(close(output, "5.4.1 Invalid or corrupt repository", error))
            }
            Err(error) => Err(close(output, "4.1 Server resource error", error)),
        }
    }

    fn deny(&self, message: &str, output: &mut dyn Sink) -> Result<()> {
        send(output, &[&format!("C5.3.1 {message}")])
    }
}

/// Checks what has a reply code of its own, since no code can be sent once the pack protocol has
/// begun. Fails for a corrupt repository, and returns false if the load is too high.
fn can_begin(repository: &Repository) -> Result<bool> {
    check_repository(repository)?;
    match JobLimits::open(repository)? {
        Some(limits) => limits.has_room(),
        None => Ok(true),
    }
}

/// A quick check: the branches can be listed, and the object that `HEAD` names is present.
fn check_repository(repository: &Repository) -> Result<()> {
    let refs = VisibleRefs::all(repository);
    let store = repository.objects()?;
    refs.for_each(&[b"refs/heads/"], |_| Ok(()))?;

    let Some(id) = refs.resolve(b"HEAD")?.and_then(|head| head.id) else {
        return Ok(());
    };
    let Some(object) = store.find(&id)? else {
        return Err(Error::Corrupt(format!("HEAD names the absent {id}")));
    };
    store.reader().kind(object)?;
    Ok(())
}
