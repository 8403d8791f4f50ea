//! Handles one HTTP request, from its route to its service. The CGI program and the server share
//! this.
//!
//! Every request that gets here ends with one line in the audit log. Its body is not read until the
//! request has passed every access check.

use std::io::{self, BufRead};
use std::path::PathBuf;

use hyper::StatusCode;
use packwire_access::{Admission, Request, Service, User};
use packwire_core::config::Config;
use packwire_core::protocol::{Mode, Version};
use packwire_core::text::{self, Quoted};
use packwire_core::wire::PacketWriter;
use packwire_core::{Environment, Error, Repository, Result};

use crate::permissions::PushAccess;
use crate::response::{HttpFailure, HttpRejection, ResponseHead, ResponseWriter};
use crate::route::{DumbResource, HttpRoute};
use crate::{ExtraRoutes, body, dumb};

/// The default of `http.maxRequestBuffer`.
const DEFAULT_MAX_REQUEST_BUFFER: u64 = 10 << 20;

/// An HTTP request in the form of CGI variables, with the limits that the front end puts on it.
pub(crate) struct CgiRequest {
    /// The repository's path on this machine, followed by the rest of the URL's path.
    pub(crate) path: Vec<u8>,
    pub(crate) environment: Environment,
    /// The directories that the repository must really lie in.
    pub(crate) roots: Vec<PathBuf>,
    pub(crate) push_access: PushAccess,
    /// Whether a client that gets 401 can come back as an authenticated user.
    pub(crate) has_logins: bool,
    pub(crate) extra_routes: ExtraRoutes,
}

/// A request that serves only to log a client that was refused before its service was known.
pub(crate) fn unparsed_request(path: &[u8], environment: Environment) -> Request {
    let user = environment.get("REMOTE_USER").unwrap_or_default().to_vec();
    let mut request = Request::unparsed(path, environment);
    request.user = User::Named(user);
    request.transport = "http";
    request
}

impl CgiRequest {
    /// A variable that is not set reads as empty.
    fn variable(&self, name: &str) -> &[u8] {
        self.environment.get(name).unwrap_or_default()
    }

    /// The authenticated user, if there is one.
    pub(crate) fn user(&self) -> Option<&[u8]> {
        match self.variable("REMOTE_USER") {
            b"" => None,
            user => Some(user),
        }
    }

    pub(crate) fn handle(
        &self,
        body: &mut dyn BufRead,
        response: &mut dyn ResponseWriter,
    ) -> Result<(), HttpFailure> {
        let (path, route) = match self.route() {
            Ok(found) => found,
            Err(rejection) => {
                unparsed_request(&self.path, self.environment.clone()).refuse(&rejection.reason);
                return Err(rejection.into());
            }
        };
        let request = self.access_request(path, &route);
        if let Err(rejection) = self.check_method(&route) {
            request.refuse(&rejection.reason);
            return Err(rejection.into());
        }

        let admission = match request.admit() {
            Ok(admission) => admission,
            Err(refusal) => return Err(self.rejection_for(refusal).into()),
        };
        if let Some(timeout) = admission.timeout(None) {
            response.set_timeout(timeout);
        }
        if let Err(rejection) = self.check_permissions(&admission, &route) {
            return Err(refuse(admission, rejection));
        }
        let mut input = match self.open_body(admission.repository(), &route, body) {
            Ok(input) => input,
            Err(rejection) => return Err(refuse(admission, rejection)),
        };

        let outcome = match route {
            HttpRoute::Dumb(resource) => return self.send_file(admission, resource, response),
            HttpRoute::Advertise(service) => advertise(admission, service, response),
            HttpRoute::StatelessRpc(service) => {
                response.set_head(smart_head(service, "result"));
                admission.serve(Mode::Stateless, &mut input, response)
            }
            HttpRoute::Extra(route) => {
                let head = ResponseHead::uncached(StatusCode::OK);
                response.set_head(head.with("Content-Type", route.response_type()));
                route.serve(admission, &mut input, response)
            }
        };
        match outcome {
            Ok(()) => Ok(()),
            Err(error) if response.has_started() => Err(HttpFailure::Interrupted(error)),
            Err(error) => Err(HttpFailure::Rejected(error.into())),
        }
    }

    /// Returns the repository's path and the route.
    fn route(&self) -> Result<(&[u8], HttpRoute<'_>), HttpRejection> {
        let query = self.variable("QUERY_STRING");
        let extra_route = self
            .extra_routes
            .iter()
            .find(|route| route.query().as_bytes() == query);
        if let Some(&route) = extra_route {
            let config = Config::of_operator(&self.environment)?;
            if config.boolean(route.setting())? == Some(true) {
                return Ok((&self.path, HttpRoute::Extra(route)));
            }
        }
        HttpRoute::parse(&self.path, query)
    }

    fn check_method(&self, route: &HttpRoute<'_>) -> Result<(), HttpRejection> {
        let method = self.variable("REQUEST_METHOD");
        let allowed = route.methods();
        if allowed.iter().any(|allowed| allowed.as_bytes() == method) {
            return Ok(());
        }

        let reason = format!("{} is not allowed here", Quoted(method));
        let rejection = match self.variable("SERVER_PROTOCOL") {
            // HTTP/1.0 has no status 405.
            b"" | b"HTTP/1.0" => HttpRejection::new(StatusCode::BAD_REQUEST, reason),
            _ => HttpRejection::new(StatusCode::METHOD_NOT_ALLOWED, reason)
                .with("Allow", &allowed.join(", ")),
        };
        Err(rejection)
    }

    /// The request to admit, for the repository at `path`.
    fn access_request(&self, path: &[u8], route: &HttpRoute<'_>) -> Request {
        let mut request = Request::new(route.service(), path, self.service_environment());
        request.user = match self.user() {
            Some(user) => User::Named(user.to_vec()),
            None => User::Anonymous,
        };
        request.transport = "http";
        request.roots = self.roots.clone();
        if self.roots.is_empty() {
            request.base = self.environment.path("GIT_PROJECT_ROOT").map(Into::into);
        }
        request.may_create = self.may_create();
        match route {
            HttpRoute::Dumb(_) => request.label = "dumb",
            HttpRoute::Extra(route) => request.label = route.query(),
            HttpRoute::Advertise(_) | HttpRoute::StatelessRpc(_) => {}
        }
        request
    }

    /// Adds the identity for reflogs and the client's protocol version, unless they are already
    /// set.
    fn service_environment(&self) -> Environment {
        let user = self.user().unwrap_or(b"anonymous");
        let address = self.environment.get("REMOTE_ADDR").unwrap_or(b"(none)");
        let email = [user, b"@http.", address].concat();
        let defaults = [
            ("GIT_COMMITTER_NAME", user),
            ("GIT_COMMITTER_EMAIL", &email),
            ("GIT_PROTOCOL", self.variable("HTTP_GIT_PROTOCOL")),
        ];

        let mut environment = self.environment.clone();
        for (name, value) in defaults {
            if environment.get(name).is_none() {
                environment.set(name, text::as_path(value));
            }
        }
        environment
    }

    fn open_body<'b>(
        &self,
        repository: &Repository,
        route: &HttpRoute<'_>,
        body: &'b mut dyn BufRead,
    ) -> Result<Box<dyn BufRead + 'b>, HttpRejection> {
        let Some(expected) = route.request_type() else {
            return Ok(Box::new(io::empty()));
        };

        // This also stops cross-site request forgery: a web page cannot make a browser post such a
        // media type to another site.
        let found = self.variable("CONTENT_TYPE");
        if found != expected.as_bytes() {
            let reason = format!(
                "Expected POST with Content-Type '{expected}', but received {} instead.",
                Quoted(found)
            );
            return Err(HttpRejection::public(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                reason,
            ));
        }

        let limit = self.max_request_buffer(repository.config())?;
        let encoding = self.variable("HTTP_CONTENT_ENCODING");
        body::open(route.service(), encoding, limit, body)
    }

    fn max_request_buffer(&self, config: &Config) -> Result<u64> {
        let Some(variable) = self.environment.get("GIT_HTTP_MAX_REQUEST_BUFFER") else {
            let setting = config.integer("http.maxrequestbuffer")?;
            return Ok(setting.unwrap_or(DEFAULT_MAX_REQUEST_BUFFER));
        };
        if let Some(size) = text::parse_scaled(variable)
            && let Ok(size) = u64::try_from(size)
        {
            return Ok(size);
        }
        Err(Error::Setup(
            "failed to parse GIT_HTTP_MAX_REQUEST_BUFFER".into(),
        ))
    }

    /// Answers a request of the dumb protocol.
    fn send_file(
        &self,
        admission: Admission,
        resource: DumbResource<'_>,
        response: &mut dyn ResponseWriter,
    ) -> Result<(), HttpFailure> {
        let is_private = self.user().is_some() || admission.is_under_policy();
        let (head, mut content) = match dumb::find(admission.repository(), resource, is_private) {
            Ok(Some(found)) => found,
            Ok(None) => {
                let rejection = HttpRejection::new(StatusCode::NOT_FOUND, "no such file");
                return Err(refuse(admission, rejection));
            }
            Err(error) => return Err(refuse(admission, error.into())),
        };

        response.set_head(head);
        let wants_body = self.variable("REQUEST_METHOD") != b"HEAD";
        let outcome = admission.run(&mut io::empty(), response, |_, _, output| {
            if wants_body {
                io::copy(&mut content, output).map_err(Error::Connection)?;
            }
            Ok(())
        });
        outcome.map_err(HttpFailure::Interrupted)
    }
}

/// Ends an admitted request with `rejection`, and logs that.
fn refuse(admission: Admission, rejection: HttpRejection) -> HttpFailure {
    admission.refuse(&rejection.reason);
    HttpFailure::Rejected(rejection)
}

/// The head of a response in the smart protocol. `suffix` is the last word of its media type.
fn smart_head(service: Service, suffix: &str) -> ResponseHead {
    ResponseHead::uncached(StatusCode::OK).with(
        "Content-Type",
        format_args!("application/x-git-{}-{suffix}", service.name()),
    )
}

fn advertise(
    admission: Admission,
    service: Service,
    response: &mut dyn ResponseWriter,
) -> Result<()> {
    response.set_head(smart_head(service, "advertisement"));

    // Only a fetch has a protocol version 2, and its advertisement has no `# service=` line.
    let is_version_2 = service == Service::UploadPack
        && Version::requested(admission.repository().environment()) == Version::V2;
    if !is_version_2 {
        // If the client has disconnected, the service will find that too, and will log it.
        let _ = write_service_line(service, response);
    }
    admission.serve(Mode::Advertise, &mut io::empty(), response)
}

fn write_service_line(service: Service, response: &mut dyn ResponseWriter) -> Result<()> {
    let mut writer = PacketWriter::new(response, None);
    writer.line(&[b"# service=git-", service.name().as_bytes()])?;
    writer.flush_packet()
}
