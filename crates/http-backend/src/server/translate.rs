//! From an HTTP request to the variables that a CGI program would get.

use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;

use hyper::StatusCode;
use hyper::http::request::Parts;
use packwire_core::text::{self, Quoted};

use super::Site;
use super::proxy::FORWARDED_FOR;
use crate::handler::{self, Exchange, Pushes};
use crate::response::Rejection;

/// No other header reaches a hook, so neither does a credential.
const HEADERS: [(&str, &str); 4] = [
    ("content-type", "CONTENT_TYPE"),
    ("content-encoding", "HTTP_CONTENT_ENCODING"),
    ("git-protocol", "HTTP_GIT_PROTOCOL"),
    ("user-agent", "HTTP_USER_AGENT"),
];

impl Site {
    /// `None` if a trusted proxy has named the client in a way that cannot be read.
    pub(super) fn client_address(&self, request: &Parts, peer: SocketAddr) -> Option<IpAddr> {
        let headers: Vec<_> = request
            .headers
            .get_all(FORWARDED_FOR)
            .iter()
            .map(|value| value.as_bytes())
            .collect();
        self.proxies.client(peer.ip(), &headers)
    }

    pub(super) fn translate(
        &self,
        request: &Parts,
        peer: SocketAddr,
    ) -> Result<Exchange, Rejection> {
        let path: Vec<u8> = percent_encoding::percent_decode_str(request.uri.path()).collect();
        let client = self.client_address(request, peer);
        let is_client_named = client.is_some();
        let client = client.unwrap_or(peer.ip());
        let mut environment = self.environment.clone();
        let mut set = |name, value: &[u8]| environment.set(name, text::as_path(value));
        for (header, name) in HEADERS {
            set(
                name,
                request
                    .headers
                    .get(header)
                    .map(|value| value.as_bytes())
                    .unwrap_or_default(),
            );
        }
        set("REQUEST_METHOD", request.method.as_str().as_bytes());
        set("SERVER_PROTOCOL", b"HTTP/1.1");
        set("PATH_INFO", &path);
        set(
            "QUERY_STRING",
            request.uri.query().unwrap_or_default().as_bytes(),
        );
        set("REMOTE_ADDR", client.to_string().as_bytes());
        // A proxy's port says nothing of the client.
        let port = if client == peer.ip() {
            peer.port().to_string()
        } else {
            String::new()
        };
        set("REMOTE_PORT", port.as_bytes());
        let users = Vec::from_iter(
            self.user_header
                .iter()
                .flat_map(|name| request.headers.get_all(name)),
        );
        match users[..] {
            [user] => set("REMOTE_USER", user.as_bytes()),
            _ => set("REMOTE_USER", b""),
        }
        if self.options.export_all {
            set("GIT_HTTP_EXPORT_ALL", b"1");
        }
        let problem = if !path.starts_with(b"/") || packwire_access::has_odd_steps(&path) {
            Some(format!("bad path {}", Quoted(&path)))
        } else if !is_client_named {
            Some("X-Forwarded-For holds no address".into())
        } else if users.len() > 1 {
            // If a proxy adds its header to the client's own, there is no telling which is which.
            Some("the user is named twice".into())
        } else {
            None
        };
        if let Some(problem) = problem {
            handler::unparsed_request(&path, environment).refuse(&problem);
            return Err(Rejection::public(StatusCode::BAD_REQUEST, problem));
        }
        let pushes = match (self.options.anonymous_push, &self.user_header) {
            (true, _) => Pushes::ByAnyone,
            (false, Some(_)) => Pushes::ByUsers,
            (false, None) => Pushes::Never,
        };
        let root = &self.options.root;
        let has_logins = self.user_header.is_some();
        Ok(Exchange {
            path: [root.as_os_str().as_bytes(), &path].concat(),
            environment,
            roots: vec![root.clone()],
            pushes,
            has_logins,
            extra_routes: self.extra_routes,
        })
    }
}
