//! Answers one request on its own thread, and reports a failure to the client and in the server's
//! log.

use std::io::Write;
use std::net::{IpAddr, SocketAddr};

use hyper::StatusCode;
use hyper::http::request::Parts;
use packwire_core::Error;
use packwire_core::text::Escaped;

use super::streams::{RequestBody, ResponseSender};
use super::{ServerSetup, log};
use crate::handler;
use crate::response::{HttpFailure, HttpRejection, ResponseHead, ResponseWriter};

const HEALTH_ROUTE: &str = "/healthz";

impl ServerSetup {
    pub(super) fn answer(
        &self,
        request: &Parts,
        peer: SocketAddr,
        input: &mut RequestBody,
        output: &mut ResponseSender,
    ) {
        let Err(failure) = self.dispatch(request, peer, input, output) else {
            return;
        };

        let subject = self.describe(request, peer);
        match failure {
            HttpFailure::Interrupted(error) => {
                let reason = error.to_string().replace('\n', " ");
                log(format_args!("{subject}: {reason}"));
            }
            HttpFailure::Rejected(mut rejection) => {
                let status = rejection.head.status;
                let reason = rejection.reason.replace('\n', " ");
                log(format_args!("{subject}: {} {reason}", status.as_u16()));

                if rejection.message.is_none() {
                    rejection.message = Some(default_message(&rejection));
                }
                rejection.send(output);
            }
        }
    }

    fn dispatch(
        &self,
        request: &Parts,
        peer: SocketAddr,
        input: &mut RequestBody,
        output: &mut ResponseSender,
    ) -> Result<(), HttpFailure> {
        if request.uri.path() == HEALTH_ROUTE {
            return self.report_health(output);
        }
        self.translate(request, peer)?.handle(input, output)
    }

    /// The client, method and path, with which a line of the server's log starts.
    fn describe(&self, request: &Parts, peer: SocketAddr) -> String {
        let client = match self.client_address(request, peer) {
            Some(client) if client != peer.ip() => client.to_string(),
            _ => peer.to_string(),
        };
        let path = Escaped(request.uri.path().as_bytes());
        format!("{client} {} {path}", request.method)
    }

    /// Answers 200 as long as the root can be read.
    fn report_health(&self, output: &mut ResponseSender) -> Result<(), HttpFailure> {
        if let Err(error) = self.options.root.read_dir() {
            return Err(HttpRejection::new(StatusCode::SERVICE_UNAVAILABLE, error).into());
        }
        output.set_head(ResponseHead::uncached(StatusCode::OK).with("Content-Type", "text/plain"));
        output
            .write_all(concat!("ok packwire/", env!("CARGO_PKG_VERSION"), "\n").as_bytes())
            .map_err(|error| HttpFailure::Interrupted(Error::Connection(error)))
    }

    /// Writes the audit line for a client that was refused before its headers had been parsed.
    pub(super) fn log_unparsed(&self, client: IpAddr, error: &Error) {
        let mut environment = self.environment.clone();
        environment.set("REMOTE_ADDR", client.to_string());
        environment.remove("REMOTE_USER");
        handler::unparsed_request(b"", environment).fail(error);
    }
}

/// The body for a rejection that has none. git's client shows it to its user.
fn default_message(rejection: &HttpRejection) -> String {
    // The reason for a 403 names only a service. Other reasons may name the server's paths.
    if rejection.head.status == StatusCode::FORBIDDEN {
        rejection.reason.clone()
    } else {
        rejection.head.status.to_string()
    }
}
