//! Responses and failures, in the form that the handler gives them to the CGI program or the
//! server.
//!
//! A rejection's `reason` may name the server's paths, so it is not sent. Only its `message` is.

use std::io::{self, ErrorKind};
use std::time::Duration;

use hyper::StatusCode;
use packwire_core::Error;

use crate::Reply;

/// The status and headers of a response.
pub(crate) struct ResponseHead {
    pub(crate) status: StatusCode,
    pub(crate) headers: Vec<(&'static str, String)>,
}

impl ResponseHead {
    pub(crate) fn new(status: StatusCode) -> Self {
        Self {
            status,
            headers: Vec::new(),
        }
    }

    /// A head that forbids caching, with the same headers that git sends for that.
    pub(crate) fn uncached(status: StatusCode) -> Self {
        Self::new(status)
            .with("Expires", "Fri, 01 Jan 1980 00:00:00 GMT")
            .with("Pragma", "no-cache")
            .with("Cache-Control", "no-cache, max-age=0, must-revalidate")
    }

    pub(crate) fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

/// A response that is being written. Its head is sent with the first byte of its body, so until
/// then an error can replace the head.
pub(crate) trait ResponseWriter: Reply {
    /// Replaces the head. It must not be called once the response has started.
    fn set_head(&mut self, head: ResponseHead);
    /// Whether the head has been sent.
    fn has_started(&self) -> bool;
    /// Gives up on a client that neither sends nor reads for this long.
    fn set_timeout(&mut self, _timeout: Duration) {}
}

/// How a request failed.
pub(crate) enum HttpFailure {
    /// Nothing has been sent yet, so the client can be given an error status.
    Rejected(HttpRejection),
    /// The response has started, so its status can no longer change.
    Interrupted(Error),
}

impl From<HttpRejection> for HttpFailure {
    fn from(rejection: HttpRejection) -> Self {
        Self::Rejected(rejection)
    }
}

/// A response with an error status.
pub(crate) struct HttpRejection {
    pub(crate) head: ResponseHead,
    /// The text for the operator's logs.
    pub(crate) reason: String,
    /// The body for the client, where the status alone would not tell it what is wrong.
    pub(crate) message: Option<String>,
}

impl HttpRejection {
    /// A rejection that tells the client only its status.
    pub(crate) fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self {
            head: ResponseHead::uncached(status),
            reason: reason.to_string(),
            message: None,
        }
    }

    /// A rejection that tells the client the reason too, because the client caused it.
    pub(crate) fn public(status: StatusCode, reason: impl ToString) -> Self {
        Self {
            message: Some(reason.to_string()),
            ..Self::new(status, reason)
        }
    }

    /// Adds a header.
    pub(crate) fn with(self, name: &'static str, value: &str) -> Self {
        Self {
            head: self.head.with(name, value),
            ..self
        }
    }

    pub(crate) fn send(self, response: &mut dyn ResponseWriter) {
        let Some(message) = self.message else {
            response.set_head(self.head);
            return;
        };

        let body = format!("{message}\n");
        let head = self
            .head
            .with("Content-Type", "text/plain; charset=utf-8")
            .with("Content-Length", body.len());
        response.set_head(head);
        // A client that has disconnected needs no answer.
        let _ = response.write_all(body.as_bytes());
    }
}

impl From<Error> for HttpRejection {
    fn from(error: Error) -> Self {
        let reason = format!("fatal: {error}");
        match &error {
            Error::Connection(cause) => Self::public(status_for_read_error(cause), reason),
            Error::Request(_) => Self::public(StatusCode::BAD_REQUEST, reason),
            _ => Self::new(StatusCode::INTERNAL_SERVER_ERROR, reason),
        }
    }
}

/// The status for a request whose body could not be read.
pub(crate) fn status_for_read_error(error: &io::Error) -> StatusCode {
    match error.kind() {
        ErrorKind::TimedOut => StatusCode::REQUEST_TIMEOUT,
        ErrorKind::FileTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        _ => StatusCode::BAD_REQUEST,
    }
}
