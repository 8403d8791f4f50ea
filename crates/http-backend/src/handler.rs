//! One HTTP request, from its route to its service.

use std::io::{self, BufRead};
use std::path::PathBuf;

use hyper::StatusCode;
use packwire_access::{Admission, Refusal, RefusalKind, Request, Service, User};
use packwire_core::config::Config;
use packwire_core::protocol::{self, Mode, Version};
use packwire_core::text::{self, Quoted};
use packwire_core::wire::PacketWriter;
use packwire_core::{Environment, Error, Repository, Result};

use crate::response::{Head, Rejection, Response};
use crate::route::{Resource, Route};
use crate::{ExtraRoutes, body, dumb};

/// A request, in the variables of CGI, and what the front end allows.
pub(crate) struct Exchange {
    /// The repository's path on this machine, and then the rest of the URL's.
    pub(crate) path: Vec<u8>,
    pub(crate) environment: Environment,
    pub(crate) roots: Vec<PathBuf>,
    pub(crate) pushes: Pushes,
    /// Whether a client that is sent 401 can come back as a user.
    pub(crate) has_logins: bool,
    pub(crate) extra_routes: ExtraRoutes,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pushes {
    Never,
    /// By users, unless `http.receivepack` is false.
    ByUsers,
    /// By anyone, likewise.
    ByAnyone,
    /// As `http.receivepack` says, or else by users.
    AsConfigured,
}

/// How a request failed.
pub(crate) enum Failure {
    /// Nothing has been sent.
    Rejected(Rejection),
    /// The response has started, and has said what it could.
    Broken(Error),
}

impl From<Rejection> for Failure {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

impl From<Error> for Rejection {
    fn from(error: Error) -> Self {
        let status = match &error {
            Error::Connection(cause) => body::status_for(cause),
            Error::Request(_) => StatusCode::BAD_REQUEST,
            _ => {
                return Self::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    format_args!("fatal: {error}"),
                );
            }
        };
        Self::public(status, format_args!("fatal: {error}"))
    }
}

fn ask_for_login(reason: impl ToString) -> Rejection {
    Rejection::new(StatusCode::UNAUTHORIZED, reason).with("WWW-Authenticate", "Basic realm=\"git\"")
}

/// For logging a request that was refused before its service was known.
pub(crate) fn unparsed_request(path: &[u8], environment: Environment) -> Request {
    let user = environment.get("REMOTE_USER").unwrap_or_default().to_vec();
    let mut request = Request::unparsed(path, environment);
    request.user = User::Named(user);
    request.transport = "http";
    request
}

impl Exchange {
    fn variable(&self, name: &str) -> &[u8] {
        self.environment.get(name).unwrap_or_default()
    }

    fn user(&self) -> Option<&[u8]> {
        Some(self.variable("REMOTE_USER")).filter(|user| !user.is_empty())
    }

    pub(crate) fn handle(
        &self,
        body: &mut dyn BufRead,
        response: &mut dyn Response,
    ) -> Result<(), Failure> {
        let (path, route) = self.route().inspect_err(|rejection| {
            unparsed_request(&self.path, self.environment.clone()).refuse(&rejection.reason);
        })?;
        if let Err(rejection) = self.check_method(&route) {
            self.request(path, &route).refuse(&rejection.reason);
            return Err(rejection.into());
        }
        let admission = self
            .request(path, &route)
            .admit()
            .map_err(|refusal| self.reject(refusal))?;
        admission
            .timeout(None)
            .into_iter()
            .for_each(|timeout| response.set_timeout(timeout));
        let mut input = match self
            .check(&admission, &route)
            .and_then(|()| self.open_body(admission.repository(), &route, body))
        {
            Ok(input) => input,
            Err(rejection) => {
                admission.refuse(&rejection.reason);
                return Err(rejection.into());
            }
        };
        let outcome = match route {
            Route::Dumb(resource) => return self.send_file(admission, resource, response),
            Route::Advertise(service) => advertise(admission, service, response),
            Route::Extra(route) => {
                response.set_head(
                    Head::uncached(StatusCode::OK).with("Content-Type", route.response_type()),
                );
                route.serve(admission, &mut input, response)
            }
            Route::Call(service) => {
                response.set_head(smart_head(service, "result"));
                admission.serve(Mode::Stateless, &mut input, response)
            }
        };
        outcome.map_err(|error| {
            if response.has_started() {
                Failure::Broken(error)
            } else {
                Failure::Rejected(error.into())
            }
        })
    }

    fn check_method(&self, route: &Route<'_>) -> Result<(), Rejection> {
        let method = self.variable("REQUEST_METHOD");
        if route
            .methods()
            .split(", ")
            .any(|allowed| allowed.as_bytes() == method)
        {
            return Ok(());
        }
        let reason = format!("{} is not allowed here", Quoted(method));
        Err(match self.variable("SERVER_PROTOCOL") {
            b"" | b"HTTP/1.0" => Rejection::new(StatusCode::BAD_REQUEST, reason),
            _ => Rejection::new(StatusCode::METHOD_NOT_ALLOWED, reason)
                .with("Allow", route.methods()),
        })
    }

    fn route(&self) -> Result<(&[u8], Route<'_>), Rejection> {
        let query = self.variable("QUERY_STRING");
        match self
            .extra_routes
            .iter()
            .find(|route| route.query().as_bytes() == query)
        {
            Some(&route)
                if Config::of_operator(&self.environment)?.boolean(route.setting())?
                    == Some(true) =>
            {
                Ok((&self.path, Route::Extra(route)))
            }
            _ => Route::parse(&self.path, query),
        }
    }

    fn request(&self, path: &[u8], route: &Route<'_>) -> Request {
        let mut environment = self.environment.clone();
        let user = self.user().unwrap_or(b"anonymous");
        let address = environment.get("REMOTE_ADDR").unwrap_or(b"(none)");
        let defaults = [
            ("GIT_COMMITTER_NAME", user.to_vec()),
            ("GIT_COMMITTER_EMAIL", [user, b"@http.", address].concat()),
            ("GIT_PROTOCOL", self.variable("HTTP_GIT_PROTOCOL").to_vec()),
        ];
        for (name, value) in defaults
            .iter()
            .filter(|(name, _)| self.environment.get(name).is_none())
        {
            environment.set(name, text::as_path(value));
        }
        let mut request = Request::new(route.service(), path, environment);
        request.user = self
            .user()
            .map_or(User::Anonymous, |user| User::Named(user.to_vec()));
        request.transport = "http";
        request.roots = self.roots.clone();
        if self.roots.is_empty() {
            request.base = self.environment.path("GIT_PROJECT_ROOT").map(Into::into);
        }
        // A new repository has neither the mark of export nor settings that could allow the push.
        request.may_create = self.exports_all() && self.may_push(None);
        match route {
            Route::Dumb(_) => request.label = "dumb",
            Route::Extra(route) => request.label = route.query(),
            Route::Advertise(_) | Route::Call(_) => {}
        }
        request
    }

    fn exports_all(&self) -> bool {
        self.environment.get("GIT_HTTP_EXPORT_ALL").is_some()
    }

    fn may_push(&self, setting: Option<bool>) -> bool {
        match self.pushes {
            Pushes::Never => false,
            Pushes::ByUsers => self.user().is_some() && setting != Some(false),
            Pushes::ByAnyone => setting != Some(false),
            Pushes::AsConfigured => setting.unwrap_or(self.user().is_some()),
        }
    }

    fn could_log_in(&self) -> bool {
        self.has_logins && self.user().is_none()
    }

    /// The same for what is absent, unexported or not for this user.
    fn not_found(&self, is_under_policy: bool, reason: impl ToString) -> Rejection {
        if is_under_policy && self.could_log_in() {
            ask_for_login(reason)
        } else {
            Rejection::new(StatusCode::NOT_FOUND, reason)
        }
    }

    fn reject(
        &self,
        Refusal {
            kind,
            message,
            reason,
            ..
        }: Refusal,
    ) -> Rejection {
        match kind {
            RefusalKind::Absent | RefusalKind::Unseen => {
                self.not_found(kind == RefusalKind::Unseen, reason)
            }
            RefusalKind::Forbidden if self.could_log_in() => ask_for_login(reason),
            RefusalKind::Forbidden => Rejection::public(StatusCode::FORBIDDEN, message),
            _ => Rejection {
                message: Some(message),
                ..Rejection::new(
                    StatusCode::INTERNAL_SERVER_ERROR,
                    format_args!("fatal: {reason}"),
                )
            },
        }
    }

    fn check(&self, admission: &Admission, route: &Route<'_>) -> Result<(), Rejection> {
        let repository = admission.repository();
        let config = admission.repository().config();
        if !self.exports_all() && !admission.is_exported() {
            return Err(self.not_found(
                admission.is_under_policy(),
                format_args!("Repository not exported: {:?}", admission.path()),
            ));
        }
        repository.check_ownership()?;
        let is_enabled = match (route, route.service()) {
            // These routes give out any object.
            (Route::Dumb(_), _) => {
                config.boolean("http.getanyfile")? != Some(false) && !protocol::is_strict(config)?
            }
            (_, Service::ReceivePack) => self.may_push(config.boolean("http.receivepack")?),
            (_, Service::UploadArchive) => config
                .boolean("http.uploadarchive")?
                .unwrap_or(self.user().is_some()),
            _ => config.boolean("http.uploadpack")? != Some(false),
        };
        let name = if let Route::Dumb(_) = route {
            "getanyfile"
        } else {
            route.service().name()
        };
        match route.service() {
            _ if is_enabled => Ok(()),
            Service::ReceivePack if self.pushes == Pushes::ByUsers && self.could_log_in() => {
                Err(ask_for_login("a push needs a user"))
            }
            // git's own CGI program gives 403 here, and so does ours unless a policy has it ask for users.
            Service::UploadArchive
                if (self.pushes != Pushes::AsConfigured || admission.is_under_policy())
                    && self.could_log_in()
                    && config.last("http.uploadarchive").is_none() =>
            {
                Err(ask_for_login("an archive needs a user"))
            }
            _ => Err(Rejection::new(
                StatusCode::FORBIDDEN,
                format_args!("Service not enabled: '{name}'"),
            )),
        }
    }

    fn open_body<'b>(
        &self,
        repository: &Repository,
        route: &Route<'_>,
        body: &'b mut dyn BufRead,
    ) -> Result<Box<dyn BufRead + 'b>, Rejection> {
        let Some(expected) = route.request_type() else {
            return Ok(Box::new(io::empty()));
        };
        // A web page cannot make a browser send this type to another site.
        let found = self.variable("CONTENT_TYPE");
        if found != expected.as_bytes() {
            let reason = format!(
                "Expected POST with Content-Type '{expected}', but received {} instead.",
                Quoted(found)
            );
            return Err(Rejection::public(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                reason,
            ));
        }
        let limit = match self.environment.get("GIT_HTTP_MAX_REQUEST_BUFFER") {
            Some(size) => text::parse_scaled(size)
                .and_then(|size| size.try_into().ok())
                .ok_or_else(|| {
                    Error::Setup("failed to parse GIT_HTTP_MAX_REQUEST_BUFFER".into())
                })?,
            None => repository
                .config()
                .integer("http.maxrequestbuffer")?
                .unwrap_or(10 << 20),
        };
        body::open(
            route.service(),
            self.variable("HTTP_CONTENT_ENCODING"),
            limit,
            body,
        )
    }

    fn send_file(
        &self,
        admission: Admission,
        resource: Resource<'_>,
        response: &mut dyn Response,
    ) -> Result<(), Failure> {
        let is_personal = self.user().is_some() || admission.is_under_policy();
        let found =
            dumb::find(admission.repository(), resource, is_personal).map_err(Rejection::from);
        match found.and_then(|found| {
            found.ok_or_else(|| Rejection::new(StatusCode::NOT_FOUND, "no such file"))
        }) {
            Ok((head, mut content)) => {
                response.set_head(head);
                let is_wanted = self.variable("REQUEST_METHOD") != b"HEAD";
                admission
                    .run(&mut io::empty(), response, |_, _, output| {
                        is_wanted
                            .then(|| io::copy(&mut content, output))
                            .transpose()
                            .map_err(Error::Connection)
                    })
                    .map(drop)
                    .map_err(Failure::Broken)
            }
            Err(rejection) => {
                admission.refuse(&rejection.reason);
                Err(rejection.into())
            }
        }
    }
}

fn smart_head(service: Service, part: &str) -> Head {
    Head::uncached(StatusCode::OK).with(
        "Content-Type",
        format_args!("application/x-git-{}-{part}", service.name()),
    )
}

fn advertise(admission: Admission, service: Service, response: &mut dyn Response) -> Result<()> {
    response.set_head(smart_head(service, "advertisement"));
    if service != Service::UploadPack
        || Version::requested(admission.repository().environment()) != Version::V2
    {
        let mut writer = PacketWriter::new(response, None);
        // If the client has gone, the service finds that too, and logs it.
        let _ = writer
            .line(&[b"# service=git-", service.name().as_bytes()])
            .and_then(|()| writer.flush_packet());
    }
    admission.serve(Mode::Advertise, &mut io::empty(), response)
}
