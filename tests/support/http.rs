//! Starting `git-http-backend --listen`, sending it raw requests, and parsing HTTP responses.

use std::io::Write;
use std::net::TcpStream;

use super::{HTTP_BACKEND, Repo, ServerProcess, free_port, read_to_end};

/// Compresses `bytes` for a body with `Content-Encoding: gzip`.
pub(crate) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// A running `git-http-backend --listen`.
pub(crate) struct HttpServer {
    pub(crate) process: ServerProcess,
}

/// An HTTP response, in a form that can be compared with another server's.
#[derive(Debug, PartialEq)]
pub(crate) struct ParsedResponse {
    pub(crate) status: u16,
    /// The header lines in lower case, sorted, and without duplicates or dates.
    pub(crate) headers: Vec<String>,
    pub(crate) body: Vec<u8>,
}

impl ParsedResponse {
    /// Parses the response of an HTTP server or of a CGI program.
    pub(crate) fn parse(bytes: &[u8]) -> Self {
        let end = bytes
            .windows(4)
            .position(|window| window == b"\r\n\r\n")
            .unwrap_or_else(|| panic!("{}", bytes.escape_ascii()));
        let head = String::from_utf8_lossy(&bytes[..end]).to_lowercase();
        let is_status = |line: &&str| line.starts_with("http/") || line.starts_with("status:");
        let status = match head.lines().find(is_status) {
            Some(line) => line.split(' ').nth(1).unwrap().parse().unwrap(),
            // A CGI program need not send a status.
            None => 200,
        };
        let is_time = |line: &&str| {
            ["date:", "expires:", "last-modified:"]
                .iter()
                .any(|name| line.starts_with(name))
        };
        let mut headers: Vec<_> = head
            .lines()
            .filter(|line| !is_status(line) && !is_time(line))
            .map(str::to_owned)
            .collect();
        headers.sort();
        headers.dedup();
        Self {
            status,
            headers,
            body: bytes[end + 4..].to_vec(),
        }
    }

    /// Reads a response that ends when the server closes `connection`.
    pub(crate) fn read(connection: TcpStream) -> Self {
        Self::parse(&read_to_end(connection))
    }

    /// The body as text.
    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }
}

impl HttpServer {
    /// Starts a server whose root is the home directory of `repo`.
    pub(crate) fn start(repo: &Repo, flags: &str) -> Self {
        let port = free_port();
        let process = ServerProcess::start(
            &mut repo
                .at_home()
                .program(HTTP_BACKEND, &format!("--listen {port} --root . {flags}")),
            port,
        );
        Self { process }
    }

    /// The URL of `path` on this server. `path` has no leading slash.
    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://127.0.0.1:{}/{path}", self.process.port)
    }

    /// Sends one request. `line` is a method and a path. The request uses HTTP/1.0, so that the
    /// response is not chunked.
    pub(crate) fn request(&self, line: &str, headers: &[&str], body: &[u8]) -> ParsedResponse {
        let headers: String = headers
            .iter()
            .map(|header| format!("{header}\r\n"))
            .collect();
        let head = format!(
            "{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n",
            body.len()
        );
        ParsedResponse::parse(&self.process.exchange(&[head.as_bytes(), body].concat()))
    }

    /// Sends a `GET` request for `path`.
    pub(crate) fn get(&self, path: &str) -> ParsedResponse {
        self.request(&format!("GET {path}"), &[], b"")
    }
}
