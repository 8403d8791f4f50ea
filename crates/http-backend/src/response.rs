//! What the handler answers with.

use std::time::Duration;

use hyper::StatusCode;

use crate::Reply;

pub(crate) struct Head {
    pub(crate) status: StatusCode,
    pub(crate) headers: Vec<(&'static str, String)>,
}

impl Head {
    pub(crate) fn uncached(status: StatusCode) -> Self {
        Self {
            status,
            headers: Vec::new(),
        }
        .with("Expires", "Fri, 01 Jan 1980 00:00:00 GMT")
        .with("Pragma", "no-cache")
        .with("Cache-Control", "no-cache, max-age=0, must-revalidate")
    }

    pub(crate) fn with(mut self, name: &'static str, value: impl ToString) -> Self {
        self.headers.push((name, value.to_string()));
        self
    }
}

/// The head goes out with the first byte of the body, so until then an error can replace it.
pub(crate) trait Response: Reply {
    fn set_head(&mut self, head: Head);
    fn has_started(&self) -> bool;
    /// Gives up on a client that neither sends nor reads for this long.
    fn set_timeout(&mut self, _timeout: Duration) {}
}

pub(crate) struct Rejection {
    pub(crate) head: Head,
    /// For the operator.
    pub(crate) reason: String,
    /// For the client, where git's bare status would leave it guessing.
    pub(crate) message: Option<String>,
}

impl Rejection {
    pub(crate) fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self {
            head: Head::uncached(status),
            reason: reason.to_string(),
            message: None,
        }
    }

    /// One whose reason is the client's own doing.
    pub(crate) fn public(status: StatusCode, reason: impl ToString) -> Self {
        Self {
            message: Some(reason.to_string()),
            ..Self::new(status, reason)
        }
    }

    pub(crate) fn with(self, name: &'static str, value: &str) -> Self {
        Self {
            head: self.head.with(name, value),
            ..self
        }
    }

    pub(crate) fn send(self, response: &mut dyn Response) {
        let Some(message) = self.message else {
            return response.set_head(self.head);
        };
        response.set_head(
            self.head
                .with("Content-Type", "text/plain; charset=utf-8")
                .with("Content-Length", message.len() + 1),
        );
        // A client that has gone needs no answer.
        let _ = response.write_all(format!("{message}\n").as_bytes());
    }
}
