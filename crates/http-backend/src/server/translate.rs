//! Turns an HTTP request into the variables that a CGI program would get.
//!
//! Each variable that describes the request is set even if its value is empty, so that none is
//! inherited from the server's own environment. That matters most for `REMOTE_USER`.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;

use hyper::StatusCode;
use hyper::http::request::Parts;
use packwire_core::Environment;
use packwire_core::text::{self, Quoted};

use super::ServerSetup;
use super::proxy::FORWARDED_FOR;
use crate::handler::{self, CgiRequest};
use crate::permissions::PushAccess;
use crate::response::HttpRejection;

/// The headers that become variables. No other header reaches a hook, so no credential does.
const HEADERS: [(&str, &str); 4] = [
    ("content-type", "CONTENT_TYPE"),
    ("content-encoding", "HTTP_CONTENT_ENCODING"),
    ("git-protocol", "HTTP_GIT_PROTOCOL"),
    ("user-agent", "HTTP_USER_AGENT"),
];

impl ServerSetup {
    /// The client's address. `None` if a trusted proxy has given one that cannot be parsed.
    pub(super) fn client_address(&self, request: &Parts, peer: SocketAddr) -> Option<IpAddr> {
        let headers: Vec<_> = request
            .headers
            .get_all(FORWARDED_FOR)
            .iter()
            .map(|value| value.as_bytes())
            .collect();
        self.proxies.client(peer.ip(), &headers)
    }

    /// A rejection has been written to the audit log by the time it is returned.
    pub(super) fn translate(
        &self,
        request: &Parts,
        peer: SocketAddr,
    ) -> Result<CgiRequest, HttpRejection> {
        let path: Vec<u8> = percent_encoding::percent_decode_str(request.uri.path()).collect();
        let client = self.client_address(request, peer);
        let users = self.named_users(request);

        let mut environment = self.environment.clone();
        set_request_variables(&mut environment, request, &path);
        set_address_variables(&mut environment, client.unwrap_or(peer.ip()), peer);
        match users[..] {
            [user] => environment.set("REMOTE_USER", text::as_path(user)),
            _ => environment.set("REMOTE_USER", ""),
        }
        if self.options.export_all {
            environment.set("GIT_HTTP_EXPORT_ALL", "1");
        }

        if !path.starts_with(b"/") || packwire_access::has_unsafe_components(&path) {
            let problem = format!("bad path {}", Quoted(&path));
            return Err(bad_request(&path, environment, &problem));
        }
        if client.is_none() {
            return Err(bad_request(
                &path,
                environment,
                "X-Forwarded-For holds no address",
            ));
        }
        // If a proxy has added its header to one that the client sent, either could be the
        // client's.
        if users.len() > 1 {
            return Err(bad_request(&path, environment, "the user is named twice"));
        }

        let root = &self.options.root;
        Ok(CgiRequest {
            path: [root.as_os_str().as_bytes(), &path].concat(),
            environment,
            roots: vec![root.clone()],
            push_access: self.push_access(),
            has_logins: self.user_header.is_some(),
            extra_routes: self.extra_routes,
        })
    }

    /// Every value of the header that `--user-header` names.
    fn named_users<'r>(&self, request: &'r Parts) -> Vec<&'r [u8]> {
        let Some(name) = &self.user_header else {
            return Vec::new();
        };
        let values = request.headers.get_all(name);
        values.iter().map(|value| value.as_bytes()).collect()
    }

    fn push_access(&self) -> PushAccess {
        if self.options.anonymous_push {
            PushAccess::ByAnyone
        } else if self.user_header.is_some() {
            PushAccess::ByUsers
        } else {
            PushAccess::Never
        }
    }
}

fn set_request_variables(environment: &mut Environment, request: &Parts, path: &[u8]) {
    for (header, variable) in HEADERS {
        let value = request.headers.get(header).map(|value| value.as_bytes());
        environment.set(variable, text::as_path(value.unwrap_or_default()));
    }
    // The handler prefers this variable to the client's header, as git's CGI program does. Here it
    // could only come from whoever started the server.
    environment.remove("GIT_PROTOCOL");
    environment.set("REQUEST_METHOD", request.method.as_str());
    environment.set("SERVER_PROTOCOL", "HTTP/1.1");
    environment.set("PATH_INFO", text::as_path(path));
    environment.set("QUERY_STRING", request.uri.query().unwrap_or_default());
}

fn set_address_variables(environment: &mut Environment, client: IpAddr, peer: SocketAddr) {
    environment.set("REMOTE_ADDR", client.to_string());
    if client == peer.ip() {
        environment.set("REMOTE_PORT", peer.port().to_string());
    } else {
        // The peer is a proxy, whose port says nothing about the client.
        environment.set("REMOTE_PORT", "");
    }
}

/// Logs a refusal, and returns the answer for it.
fn bad_request(path: &[u8], environment: Environment, problem: &str) -> HttpRejection {
    handler::unparsed_request(path, environment).refuse(problem);
    HttpRejection::public(StatusCode::BAD_REQUEST, problem)
}
