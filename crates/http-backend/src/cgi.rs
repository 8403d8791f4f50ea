//! The CGI program (RFC 3875): the request is in environment variables and on standard input.
//!
//! The web server has authenticated the user, and deals with the connection.

use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bstr::ByteSlice;
use hyper::StatusCode;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::wire::{Frozen, Pace, Sink};
use packwire_core::{Environment, Error, Result};

use crate::handler::{self, CgiRequest};
use crate::permissions::PushAccess;
use crate::response::{HttpFailure, HttpRejection, ResponseHead, ResponseWriter};
use crate::{ExtraRoutes, Reply};

/// Stands for the length of a body that goes on to the end of the input.
const UNKNOWN_LENGTH: u64 = u64::MAX;

/// Writes the CGI headers before the first byte of the body.
struct CgiOutput<'o> {
    sink: &'o mut dyn Sink,
    /// `None` once it has been sent.
    head: Option<ResponseHead>,
}

impl CgiOutput<'_> {
    fn send_head(&mut self) -> io::Result<()> {
        let Some(ResponseHead { status, headers }) = self.head.take() else {
            return Ok(());
        };

        let mut text = String::new();
        if status != StatusCode::OK {
            text += &format!("Status: {status}\r\n");
        }
        for (name, value) in headers {
            text += &format!("{name}: {value}\r\n");
        }
        text += "\r\n";
        self.sink.write_all(text.as_bytes())
    }
}

impl Write for CgiOutput<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send_head()?;
        self.sink.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

impl Sink for CgiOutput<'_> {
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        self.send_head()?;
        self.sink.write_frozen(parts)
    }

    fn pace(&self) -> Option<Pace> {
        self.sink.pace()
    }
}

impl Reply for CgiOutput<'_> {
    fn add_header(&mut self, name: &'static str, value: String) {
        if let Some(head) = &mut self.head {
            head.headers.push((name, value));
        }
    }
}

impl ResponseWriter for CgiOutput<'_> {
    fn set_head(&mut self, head: ResponseHead) {
        self.head = Some(head);
    }

    fn has_started(&self) -> bool {
        self.head.is_none()
    }
}

/// Answers the one request that `environment` and `input` hold.
///
/// A refusal counts as an answer, and its reason goes to standard error. An error is returned only
/// if the response could not be completed.
pub fn serve_cgi(
    environment: Environment,
    extra_routes: ExtraRoutes,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let mut output = CgiOutput {
        sink: output,
        head: Some(ResponseHead::uncached(StatusCode::OK)),
    };
    let outcome = match read_request(environment.clone(), extra_routes) {
        Ok((request, body_len)) => request.handle(&mut input.take(body_len), &mut output),
        Err(problem) => {
            let path = environment.get("PATH_INFO").unwrap_or_default();
            handler::unparsed_request(path, environment.clone()).refuse(&problem);
            let reason = format!("fatal: {problem}");
            Err(HttpRejection::new(StatusCode::INTERNAL_SERVER_ERROR, reason).into())
        }
    };

    match outcome {
        Ok(()) => {}
        Err(HttpFailure::Interrupted(error)) => return Err(error),
        Err(HttpFailure::Rejected(rejection)) => {
            let _ = io::stderr().write_all(format!("{}\n", rejection.reason).as_bytes());
            rejection.send(&mut output);
        }
    }
    output.send_head().map_err(Error::Connection)
}

/// A variable that is set and not empty.
fn variable<'e>(environment: &'e Environment, name: &str) -> Option<&'e [u8]> {
    environment.get(name).filter(|value| !value.is_empty())
}

/// Returns the request and the length of its body. The web server need not close the input after
/// the body, so no more than that may be read.
fn read_request(
    environment: Environment,
    extra_routes: ExtraRoutes,
) -> Result<(CgiRequest, u64), String> {
    if variable(&environment, "REQUEST_METHOD").is_none() {
        return Err("No REQUEST_METHOD from server".into());
    }
    let path = translated_path(&environment)?;
    let body_len = match variable(&environment, "CONTENT_LENGTH") {
        Some(text) => parse_content_length(text)
            .ok_or_else(|| format!("failed to parse CONTENT_LENGTH: {}", Escaped(text)))?,
        None => UNKNOWN_LENGTH,
    };

    let request = CgiRequest {
        path,
        environment,
        roots: Vec::new(),
        push_access: PushAccess::AsConfigured,
        has_logins: true,
        extra_routes,
    };
    Ok((request, body_len))
}

/// The URL's path on this machine: `PATH_INFO` below `GIT_PROJECT_ROOT`, or else `PATH_TRANSLATED`.
fn translated_path(environment: &Environment) -> Result<Vec<u8>, String> {
    let Some(root) = variable(environment, "GIT_PROJECT_ROOT") else {
        return match variable(environment, "PATH_TRANSLATED") {
            Some(path) => Ok(path.to_vec()),
            None => Err("No GIT_PROJECT_ROOT or PATH_TRANSLATED from server".into()),
        };
    };

    let Some(path) = variable(environment, "PATH_INFO") else {
        return Err("GIT_PROJECT_ROOT is set but PATH_INFO is not".into());
    };
    if !path.starts_with(b"/") || packwire_access::has_unsafe_components(path) {
        // git's tests match this wording.
        return Err(format!("{}: aliased", Quoted(path)));
    }
    let root = root.strip_suffix(b"/").unwrap_or(root);
    Ok([root, path].concat())
}

/// As in git, the value may be written like an integer setting, with a sign or a unit.
fn parse_content_length(text: &[u8]) -> Option<u64> {
    // Plain digits come first, since in HTTP a leading zero does not mean octal.
    if let Some(len) = text::parse_decimal(text) {
        if len > i64::MAX as u64 {
            return None;
        }
        return Some(len);
    }

    // Some gateways give -1 for a chunked body.
    let len = text::parse_scaled(text)?;
    Some(u64::try_from(len).unwrap_or(UNKNOWN_LENGTH))
}

/// The file of `--policy` among the arguments of a CGI program, which a wrapper script may pass.
///
/// A web server may also turn the words of a client's query into arguments. If the flag could have
/// come from there, or lacks its value, the result is a path that holds no valid policy, so that
/// the request is refused.
pub fn policy_argument(arguments: &[OsString], environment: &Environment) -> Option<PathBuf> {
    const INVALID_POLICY: &str = "/dev/null";
    let position = arguments
        .iter()
        .position(|argument| argument.as_bytes().starts_with(b"--policy"))?;

    let query = environment.get("QUERY_STRING").unwrap_or_default();
    let query: Vec<u8> = percent_encoding::percent_decode(query).collect();
    if query.contains_str("--policy") {
        return Some(INVALID_POLICY.into());
    }

    let file = match arguments[position].as_bytes() {
        b"--policy" => arguments.get(position + 1).map(|file| file.as_bytes()),
        joined => joined.strip_prefix(b"--policy="),
    };
    match file {
        None | Some(b"") => Some(INVALID_POLICY.into()),
        Some(file) => Some(text::as_path(file).to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_content_length_is_decimal_or_unknown() {
        let cases = [
            ("0", Some(0)),
            ("010", Some(10)),
            ("1k", Some(1024)),
            ("-1", Some(UNKNOWN_LENGTH)),
            ("9223372036854775808", None),
            ("ten", None),
        ];
        for (text, expected) in cases {
            assert_eq!(parse_content_length(text.as_bytes()), expected, "{text}");
        }
    }

    #[test]
    fn a_client_cannot_choose_the_policy() {
        let cases = [
            ("", "", None),
            ("--policy /a", "service=git-upload-pack", Some("/a")),
            ("other --policy=/a", "", Some("/a")),
            ("--policy", "", Some("/dev/null")),
            ("--policy=", "", Some("/dev/null")),
            ("--policy /a", "--policy+/a", Some("/dev/null")),
            ("--policy /a", "--p%6Flicy+/a", Some("/dev/null")),
        ];
        for (line, query, expected) in cases {
            let arguments: Vec<OsString> = line.split_whitespace().map(Into::into).collect();
            let mut environment = Environment::default();
            environment.set("QUERY_STRING", query);
            let file = policy_argument(&arguments, &environment);
            assert_eq!(file, expected.map(PathBuf::from), "{line} ?{query}");
        }
    }
}
