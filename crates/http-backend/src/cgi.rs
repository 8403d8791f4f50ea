//! The CGI program: a request in variables and on standard input.

use std::ffi::OsString;
use std::io::{self, BufRead, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bstr::ByteSlice;
use hyper::StatusCode;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::wire::{Frozen, Pace, Sink};
use packwire_core::{Environment, Error, Result};

use crate::handler::{self, Exchange, Failure, Pushes};
use crate::response::{Head, Rejection, Response};
use crate::{ExtraRoutes, Reply};

struct Output<'o> {
    sink: &'o mut dyn Sink,
    /// `None` once it has been sent.
    head: Option<Head>,
}

impl Output<'_> {
    fn start(&mut self) -> io::Result<()> {
        let Some(Head { status, headers }) = self.head.take() else {
            return Ok(());
        };
        let status = (status != StatusCode::OK).then(|| ("Status", status.to_string()));
        let lines: String = status
            .iter()
            .chain(&headers)
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .collect();
        self.sink.write_all((lines + "\r\n").as_bytes())
    }
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.start().and_then(|()| self.sink.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.sink.flush()
    }
}

impl Sink for Output<'_> {
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        self.start().and_then(|()| self.sink.write_frozen(parts))
    }

    fn pace(&self) -> Option<Pace> {
        self.sink.pace()
    }
}

impl Reply for Output<'_> {
    fn add_header(&mut self, name: &'static str, value: String) {
        self.head = self.head.take().map(|head| head.with(name, value));
    }
}

impl Response for Output<'_> {
    fn set_head(&mut self, head: Head) {
        self.head = Some(head);
    }

    fn has_started(&self) -> bool {
        self.head.is_none()
    }
}

/// Answers one request. A refusal is an answer too, and its reason goes to standard error.
pub fn serve_cgi(
    environment: Environment,
    extra_routes: ExtraRoutes,
    input: &mut dyn BufRead,
    output: &mut dyn Sink,
) -> Result<()> {
    let mut output = Output {
        sink: output,
        head: Some(Head::uncached(StatusCode::OK)),
    };
    let outcome = match read_request(environment.clone(), extra_routes) {
        Ok((exchange, len)) => exchange.handle(&mut input.take(len), &mut output),
        Err(problem) => {
            let path = environment.get("PATH_INFO").unwrap_or_default();
            handler::unparsed_request(path, environment.clone()).refuse(&problem);
            Err(Rejection::new(
                StatusCode::INTERNAL_SERVER_ERROR,
                format_args!("fatal: {problem}"),
            )
            .into())
        }
    };
    match outcome {
        Ok(()) => {}
        Err(Failure::Broken(error)) => return Err(error),
        Err(Failure::Rejected(rejection)) => {
            let _ = io::stderr().write_all(format!("{}\n", rejection.reason).as_bytes());
            rejection.send(&mut output);
        }
    }
    output.start().map_err(Error::Connection)
}

/// Returns the length of the body too. The web server need not close the stream after it.
fn read_request(
    environment: Environment,
    extra_routes: ExtraRoutes,
) -> Result<(Exchange, u64), String> {
    let variable = |name| environment.get(name).filter(|value| !value.is_empty());
    variable("REQUEST_METHOD").ok_or("No REQUEST_METHOD from server")?;
    let (root, path) = match (
        variable("GIT_PROJECT_ROOT"),
        variable("PATH_INFO"),
        variable("PATH_TRANSLATED"),
    ) {
        (Some(_), None, _) => return Err("GIT_PROJECT_ROOT is set but PATH_INFO is not".into()),
        (Some(_), Some(path), _)
            if !path.starts_with(b"/") || packwire_access::has_odd_steps(path) =>
        {
            return Err(format!("{}: aliased", Quoted(path)));
        }
        (Some(root), Some(path), _) => (root.strip_suffix(b"/").unwrap_or(root), path),
        (None, _, path) => (
            &b""[..],
            path.ok_or("No GIT_PROJECT_ROOT or PATH_TRANSLATED from server")?,
        ),
    };
    let len = match variable("CONTENT_LENGTH") {
        Some(text) => body_length(text)
            .ok_or_else(|| format!("failed to parse CONTENT_LENGTH: {}", Escaped(text)))?,
        None => UNTIL_THE_END,
    };
    let path = [root, path].concat();
    Ok((
        Exchange {
            path,
            environment,
            roots: Vec::new(),
            pushes: Pushes::AsConfigured,
            has_logins: true,
            extra_routes,
        },
        len,
    ))
}

const UNTIL_THE_END: u64 = u64::MAX;

/// git reads it as it does a setting. Some gateways give -1 for a chunked body.
fn body_length(text: &[u8]) -> Option<u64> {
    // Leading zeros are allowed in HTTP, and do not mean octal.
    if let Some(len) = text::parse_decimal(text) {
        return (len <= i64::MAX as u64).then_some(len);
    }
    text::parse_scaled(text).map(|len| u64::try_from(len).unwrap_or(UNTIL_THE_END))
}

/// The file of `--policy` among the arguments of a CGI program, which a wrapper script may give.
///
/// A web server may also make arguments of the words of a client's query. If the flag could have come
/// from there, or lacks its value, the result is a path that no policy can have, so the request is refused.
pub fn policy_argument(arguments: &[OsString], environment: &Environment) -> Option<PathBuf> {
    const NO_POLICY: &str = "/dev/null";
    let position = arguments
        .iter()
        .position(|argument| argument.as_bytes().starts_with(b"--policy"))?;
    let query =
        percent_encoding::percent_decode(environment.get("QUERY_STRING").unwrap_or_default());
    if query.collect::<Vec<u8>>().contains_str("--policy") {
        return Some(NO_POLICY.into());
    }
    let file = match arguments[position].as_bytes() {
        b"--policy" => arguments.get(position + 1).map(|file| file.as_bytes()),
        joined => joined.strip_prefix(b"--policy="),
    };
    Some(
        file.filter(|file| !file.is_empty())
            .map_or(NO_POLICY.into(), |file| text::as_path(file).to_owned()),
    )
}
