//! The smart HTTP transport: one GET for the advertisement, then one POST for each request.
//!
//! Only the GET follows redirects, and never from https to http. After a redirect to another origin
//! the client starts afresh, so no password or extra header goes to a host that it was not meant
//! for.

mod config_match;
mod credentials;
mod settings;
mod url;

use std::fmt::{Debug, Display};
use std::io::{self, BufRead, BufReader, Cursor, Read, Write};
use std::panic::RefUnwindSafe;

use credentials::Credentials;
use flate2::Compression;
use flate2::write::GzEncoder;
use packwire_core::protocol::Version;
use packwire_core::text::Escaped;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, HashKind, ObjectId, Repository, Result};
use settings::Settings;
use ureq::http::{self, HeaderName, HeaderValue, Method, StatusCode, header};
use ureq::{Agent, AsSendBody, Body, SendBody};
pub(crate) use url::Url;

use crate::policy::{self, UrlSource};
use crate::sideband::RemoteMessages;
use crate::{Context, RemoteService, Response, tell};

const MAX_REDIRECTS: usize = 20;
/// A fetch request of more bytes than this is compressed. A smaller one fits in a TCP segment or
/// two.
const GZIP_THRESHOLD: usize = 1024;

/// A variant of smart HTTP that selects the advertisement and the service by a query on the
/// repository's URL.
pub trait HttpDialect: Debug + Sync + RefUnwindSafe {
    /// The queries, without `?`, of the GET for the advertisement and of the POST for a request.
    fn queries(&self) -> [&'static str; 2];
    /// The media types of the advertisement, the request and the result.
    fn media_types(&self) -> [&'static str; 3];
    /// The response header in which the advertisement carries the server's capabilities.
    fn capabilities_header(&self) -> &'static str;
}

/// The three bodies of smart HTTP, in the order of [`HttpDialect::media_types`].
#[derive(Clone, Copy, PartialEq)]
enum HttpMessage {
    Advertisement,
    Request,
    Result,
}

/// A smart HTTP client for one service of one repository.
pub(crate) struct HttpClient {
    dialect: Option<&'static dyn HttpDialect>,
    agent: Agent,
    /// The repository's URL, after any redirects.
    base: Url,
    service: RemoteService,
    version: Version,
    extra_headers: Vec<(HeaderName, HeaderValue)>,
    credentials: Credentials,
    /// `http.postBuffer`. A request of this size or more is streamed.
    post_buffer: u64,
    body: Box<dyn BufRead + Send>,
}

impl HttpClient {
    /// Requests the advertisement, which [`body`](Self::body) then yields.
    pub(crate) fn open(
        repository: &Repository,
        url: &[u8],
        service: RemoteService,
        version: Version,
        dialect: Option<&'static dyn HttpDialect>,
    ) -> Result<Self> {
        let url = Url::parse(url)?;
        policy::check_allowed(
            Context::of(repository),
            url.scheme(),
            UrlSource::CommandLine,
        )?;
        let mut http = Self::new(repository, &url, service, version, dialect)?;

        let suffix = http.url_suffix(HttpMessage::Advertisement);
        for _ in 0..=MAX_REDIRECTS {
            let mut response =
                http.with_credentials(|http| http.run(http.request(Method::GET, &suffix), ()))?;
            let location = match response.headers().get(header::LOCATION) {
                Some(location) if response.status().is_redirection() => location,
                _ => {
                    http.accept_advertisement(response, repository.hash())?;
                    return Ok(http);
                }
            };

            let settings = Settings {
                repository,
                url: &http.base,
            };
            if !settings.follows_redirects()? {
                return Err(http.status_error(&mut response));
            }
            let next = http.redirect_target(repository, &suffix, location.as_bytes())?;
            tell(format_args!("warning: redirecting to {next}/"));

            if !next.has_origin_of(&http.base) {
                http = Self::new(repository, &next, service, version, dialect)?;
                // Even a header that was configured for every host may hold a secret.
                http.extra_headers.clear();
            }
            http.base = next;
        }
        Err(http.access_error("too many redirects"))
    }

    /// The repository's new URL, after the request for `suffix` was redirected to `location`.
    /// Fails if that redirect must not be followed.
    fn redirect_target(
        &self,
        repository: &Repository,
        suffix: &str,
        location: &[u8],
    ) -> Result<Url> {
        let mut requested = self.base.clone();
        requested.path.push_str(suffix);
        let mut target = requested.join(location)?;

        policy::check_allowed(
            Context::of(repository),
            target.scheme(),
            UrlSource::Redirect,
        )?;
        if self.base.is_secure && !target.is_secure {
            return Err(self.access_error("refusing a redirect from https to http"));
        }
        let Some(path) = target.path.strip_suffix(suffix) else {
            return Err(self.access_error("it redirects to a page that is not a repository"));
        };

        target.path = path.to_owned();
        Ok(target)
    }

    fn new(
        repository: &Repository,
        url: &Url,
        service: RemoteService,
        version: Version,
        dialect: Option<&'static dyn HttpDialect>,
    ) -> Result<Self> {
        let settings = Settings { repository, url };
        Ok(Self {
            dialect,
            agent: settings.agent()?,
            base: url.clone(),
            service,
            version,
            extra_headers: settings.extra_headers()?,
            credentials: Credentials::new(repository, url)?,
            post_buffer: settings.post_buffer()?,
            body: Box::new(io::empty()),
        })
    }

    /// The unread part of the latest response.
    pub(crate) fn body(&mut self) -> &mut dyn BufRead {
        &mut self.body
    }

    /// Sends a request that is held in memory, and so can be repeated with credentials.
    pub(crate) fn post(&mut self, request: &[u8]) -> Result<()> {
        // A push is mostly a pack, which is compressed already.
        let compressed =
            if self.service == RemoteService::UploadPack && request.len() > GZIP_THRESHOLD {
                Some(gzip(request).map_err(Error::Connection)?)
            } else {
                None
            };
        // Reading the last response to its end frees its connection for this request.
        let _ = self.body.fill_buf();
        let response = self.with_credentials(|http| match &compressed {
            Some(body) => http.run(
                http.post_request().header(header::CONTENT_ENCODING, "gzip"),
                &body[..],
            ),
            None => http.run(http.post_request(), request),
        })?;
        self.accept(response, HttpMessage::Result)
    }

    /// Sends a request of unknown size. A large one is streamed with chunked encoding.
    pub(crate) fn post_stream(&mut self, mut request: impl Read) -> Result<()> {
        let mut start = Vec::new();
        request
            .by_ref()
            .take(self.post_buffer)
            .read_to_end(&mut start)
            .map_err(Error::Connection)?;
        if (start.len() as u64) < self.post_buffer {
            return self.post(&start);
        }

        // A stream cannot be sent twice, so a probe that holds only a flush packet first finds out
        // whether the server wants credentials.
        self.post(b"0000")?;
        let _ = self.body.fill_buf();
        let response = self.run(
            self.post_request(),
            SendBody::from_reader(&mut Cursor::new(start).chain(request)),
        )?;
        self.accept(response, HttpMessage::Result)
    }

    /// Starts a request with the headers that all requests share.
    fn request(&self, method: Method, url_suffix: &str) -> http::request::Builder {
        let mut request = http::Request::builder()
            .method(method)
            .uri(format!("{}{url_suffix}", self.base));
        for (name, value) in &self.extra_headers {
            request = request.header(name, value);
        }
        if let Some(version) = policy::version_request(self.version) {
            request = request.header("Git-Protocol", version);
        }
        if let Some(authorization) = self.credentials.header() {
            request = request.header("Authorization", authorization);
        }
        request.header(header::PRAGMA, "no-cache")
    }

    fn post_request(&self) -> http::request::Builder {
        self.request(Method::POST, &self.url_suffix(HttpMessage::Request))
            .header(header::CONTENT_TYPE, self.media_type(HttpMessage::Request))
            .header(header::ACCEPT, self.media_type(HttpMessage::Result))
    }

    /// What is appended to the repository's URL to exchange `message`.
    fn url_suffix(&self, message: HttpMessage) -> String {
        let is_advertisement = message == HttpMessage::Advertisement;
        if let Some(dialect) = self.dialect {
            let [get_query, post_query] = dialect.queries();
            let query = if is_advertisement {
                get_query
            } else {
                post_query
            };
            format!("?{query}")
        } else if is_advertisement {
            format!("/info/refs?service={}", self.service.name())
        } else {
            format!("/{}", self.service.name())
        }
    }

    fn media_type(&self, message: HttpMessage) -> String {
        if let Some(dialect) = self.dialect {
            return dialect.media_types()[message as usize].into();
        }
        let name = match message {
            HttpMessage::Advertisement => "advertisement",
            HttpMessage::Request => "request",
            HttpMessage::Result => "result",
        };
        format!("application/x-{}-{name}", self.service.name())
    }

    fn run(
        &self,
        request: http::request::Builder,
        body: impl AsSendBody,
    ) -> Result<http::Response<Body>> {
        let request = request
            .body(body)
            .map_err(|error| self.access_error(error))?;
        self.agent
            .run(request)
            .map_err(|error| self.access_error(error))
    }

    /// Calls `send`, and after a 401 calls it once more with credentials. A 401 for a request that
    /// had credentials is an error.
    fn with_credentials(
        &mut self,
        send: impl Fn(&Self) -> Result<http::Response<Body>>,
    ) -> Result<http::Response<Body>> {
        loop {
            let response = send(self)?;
            if response.status() != StatusCode::UNAUTHORIZED {
                return Ok(response);
            }
            self.credentials.handle_unauthorized()?;
        }
    }

    /// Checks the status and media type of `response`, and makes its body the one to read.
    fn accept(&mut self, mut response: http::Response<Body>, message: HttpMessage) -> Result<()> {
        const READ_BUFFER_SIZE: usize = 64 << 10;
        if response.status() != StatusCode::OK {
            return Err(self.status_error(&mut response));
        }

        let has_expected_type = match response.body().mime_type() {
            Some(found) => found.trim().eq_ignore_ascii_case(&self.media_type(message)),
            // Some servers send no media type with their empty answer to a probe.
            None => message == HttpMessage::Result,
        };
        if !has_expected_type {
            return Err(
                self.access_error("it is not a git server, or speaks only the dumb protocol")
            );
        }

        let body = response.into_body().into_reader();
        self.body = Box::new(BufReader::with_capacity(READ_BUFFER_SIZE, body));
        self.credentials.approve()
    }

    /// Accepts the answer to the GET, so that the body reads as on any other transport.
    fn accept_advertisement(
        &mut self,
        response: http::Response<Body>,
        hash: HashKind,
    ) -> Result<()> {
        if let Some(dialect) = self.dialect {
            return self.accept_dialect_advertisement(response, dialect, hash);
        }
        self.accept(response, HttpMessage::Advertisement)?;
        self.skip_service_header()
    }

    /// Accepts a dialect's advertisement. Any other status or media type means that the server is
    /// dumb.
    ///
    /// The capabilities come in a header. They are put in front of the refs as a `capabilities^{}`
    /// line, the form that an empty repository sends.
    fn accept_dialect_advertisement(
        &mut self,
        mut response: http::Response<Body>,
        dialect: &dyn HttpDialect,
        hash: HashKind,
    ) -> Result<()> {
        let capabilities = response
            .headers()
            .get(dialect.capabilities_header())
            .map(|list| list.as_bytes().to_vec());
        let status = response.status();
        let media_type = response.body().mime_type().unwrap_or("no type").to_owned();
        if !media_type
            .trim()
            .eq_ignore_ascii_case(&self.media_type(HttpMessage::Advertisement))
            || status != StatusCode::OK
        {
            // This prints the server's explanation. The error below is the more specific one.
            self.status_error(&mut response);
            let answer = format!(
                "{} with {}",
                status.as_u16(),
                Escaped(media_type.as_bytes())
            );
            return Err(self.access_error(format_args!(
                "it answers {} by {answer}, so it is a dumb server, which takes no pushes",
                self.url_suffix(HttpMessage::Advertisement)
            )));
        }
        self.accept(response, HttpMessage::Advertisement)?;

        let mut first_line = Vec::new();
        let mut writer = PacketWriter::new(&mut first_line, None);
        writer.line(&[
            ObjectId::zero(hash).hex().as_ref(),
            b" capabilities^{}\0",
            &capabilities.unwrap_or_default(),
        ])?;
        writer.send()?;
        self.put_back(first_line);
        Ok(())
    }

    /// Makes `start` the next bytes of the body.
    fn put_back(&mut self, start: Vec<u8>) {
        let rest = std::mem::replace(&mut self.body, Box::new(io::empty()));
        self.body = Box::new(Cursor::new(start).chain(rest));
    }

    /// Skips the `# service=` line and its flush packet, which a version 2 server may leave out.
    fn skip_service_header(&mut self) -> Result<()> {
        // Peek at the four digits of the first pkt-line's length, and at its first byte.
        let mut start = Vec::new();
        self.body
            .by_ref()
            .take(5)
            .read_to_end(&mut start)
            .map_err(Error::Connection)?;
        let has_header = start.ends_with(b"#");
        self.put_back(start);

        if has_header {
            let mut response = Response::new(&mut self.body, None);
            while response.line()?.is_some() {}
        }
        Ok(())
    }

    /// Prints the body of a failed response if it is plain text, and returns the error for its
    /// status. The wording is git's, which scripts and git's tests match.
    fn status_error(&self, response: &mut http::Response<Body>) -> Error {
        const MAX_SHOWN_BYTES: u64 = 16 << 10;
        if response.body().mime_type() == Some("text/plain") {
            let mut text = Vec::new();
            let _ = response
                .body_mut()
                .as_reader()
                .take(MAX_SHOWN_BYTES)
                .read_to_end(&mut text);
            RemoteMessages::default().show(&text);
        }
        match response.status() {
            StatusCode::NOT_FOUND => Error::Setup(format!("repository '{}/' not found", self.base)),
            status => self.access_error(format_args!(
                "The requested URL returned error: {}",
                status.as_u16()
            )),
        }
    }

    fn access_error(&self, reason: impl Display) -> Error {
        Error::Setup(format!("unable to access '{}/': {reason}", self.base))
    }
}

fn gzip(data: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(data)?;
    encoder.finish()
}
