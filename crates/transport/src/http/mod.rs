//! Smart HTTP: one GET for the greeting, then a POST for each request.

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

use crate::bands::Messages;
use crate::{Context, Response, Service, policy, tell};

const MAX_REDIRECTS: usize = 20;
/// A smaller request fits in a packet or two anyway.
const COMPRESS_FROM: usize = 1024;

/// Another form of smart HTTP, which selects its two requests by their query.
pub trait HttpDialect: Debug + Sync + RefUnwindSafe {
    /// Of the listing, and of the request.
    fn queries(&self) -> [&'static str; 2];
    /// Of the listing, the request and the result.
    fn media_types(&self) -> [&'static str; 3];
    /// The header of the listing that holds the server's capabilities.
    fn capabilities_header(&self) -> &'static str;
}

#[derive(Clone, Copy, PartialEq)]
enum Part {
    Advertisement,
    Request,
    Result,
}

pub(crate) struct Http {
    dialect: Option<&'static dyn HttpDialect>,
    agent: Agent,
    /// The repository.
    base: Url,
    service: Service,
    version: Version,
    extra_headers: Vec<(HeaderName, HeaderValue)>,
    credentials: Credentials,
    post_buffer: u64,
    body: Box<dyn BufRead + Send>,
}

impl Http {
    pub(crate) fn open(
        repository: &Repository,
        url: &[u8],
        service: Service,
        version: Version,
        dialect: Option<&'static dyn HttpDialect>,
    ) -> Result<Self> {
        let base = Url::parse(url)?;
        policy::check_allowed(Context::of(repository), base.scheme(), true)?;
        let mut http = Self {
            dialect,
            ..Self::new(repository, &base, service, version)?
        };
        let tail = http.tail(Part::Advertisement);
        for _ in 0..=MAX_REDIRECTS {
            let base = http.base.clone();
            let mut response =
                http.with_credentials(|http| http.run(http.request(Method::GET, &tail), ()))?;
            let location = response
                .headers()
                .get(header::LOCATION)
                .filter(|_| response.status().is_redirection());
            let Some(location) = location else {
                match dialect {
                    Some(dialect) => http.take_listing(response, dialect, repository.hash())?,
                    None => http
                        .take(response, Part::Advertisement)
                        .and_then(|()| http.skip_announcement())?,
                }
                return Ok(http);
            };
            if !(Settings {
                repository,
                url: &base,
            })
            .follows_redirects()?
            {
                return Err(http.refusal(&mut response));
            }
            let mut next = Url {
                path: base.path.clone() + &tail,
                ..base.clone()
            }
            .join(location.as_bytes())?;
            policy::check_allowed(Context::of(repository), next.scheme(), false)?;
            next.path = match next.path.strip_suffix(&tail) {
                _ if base.is_secure && !next.is_secure => {
                    return Err(http.failure("refusing a redirect from https to http"));
                }
                Some(path) => path.to_owned(),
                None => return Err(http.failure("it redirects to a page that is not a repository")),
            };
            tell(format_args!("warning: redirecting to {next}/"));
            if !next.has_origin_of(&base) {
                // Headers that were set for every host may hold a secret too.
                http = Self {
                    dialect,
                    extra_headers: Vec::new(),
                    ..Self::new(repository, &next, service, version)?
                };
            }
            http.base = next;
        }
        Err(http.failure("too many redirects"))
    }

    fn new(repository: &Repository, url: &Url, service: Service, version: Version) -> Result<Self> {
        let settings = Settings { repository, url };
        Ok(Self {
            dialect: None,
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

    /// Of the latest response.
    pub(crate) fn body(&mut self) -> &mut dyn BufRead {
        &mut self.body
    }

    pub(crate) fn post(&mut self, request: &[u8]) -> Result<()> {
        let compress = || {
            let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
            encoder
                .write_all(request)
                .and_then(|()| encoder.finish())
                .map_err(Error::Connection)
        };
        let compressed = (self.service == Service::UploadPack && request.len() > COMPRESS_FROM)
            .then(compress)
            .transpose()?;
        // Reading the last response to its end frees its connection for this request.
        let _ = self.body.fill_buf();
        let response = self.with_credentials(|http| match &compressed {
            Some(body) => http.run(
                http.post_request().header(header::CONTENT_ENCODING, "gzip"),
                &body[..],
            ),
            None => http.run(http.post_request(), request),
        })?;
        self.take(response, Part::Result)
    }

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
        // A stream cannot be sent twice, so an empty request finds out if a password is needed.
        self.post(b"0000")?;
        let _ = self.body.fill_buf();
        let response = self.run(
            self.post_request(),
            SendBody::from_reader(&mut Cursor::new(start).chain(request)),
        )?;
        self.take(response, Part::Result)
    }

    fn request(&self, method: Method, tail: &str) -> http::request::Builder {
        let mut request = http::Request::builder()
            .method(method)
            .uri(format!("{}{tail}", self.base));
        for (name, value) in &self.extra_headers {
            request = request.header(name, value);
        }
        let own = [
            ("Git-Protocol", policy::version_request(self.version)),
            ("Authorization", self.credentials.header()),
        ];
        for (name, value) in own
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
        {
            request = request.header(name, value);
        }
        request.header(header::PRAGMA, "no-cache")
    }

    fn post_request(&self) -> http::request::Builder {
        self.request(Method::POST, &self.tail(Part::Request))
            .header(header::CONTENT_TYPE, self.media_type(Part::Request))
            .header(header::ACCEPT, self.media_type(Part::Result))
    }

    /// What follows the repository in the URL.
    fn tail(&self, part: Part) -> String {
        match (self.dialect, part) {
            (Some(dialect), _) => format!(
                "?{}",
                dialect.queries()[usize::from(part != Part::Advertisement)]
            ),
            (None, Part::Advertisement) => format!("/info/refs?service={}", self.service.name()),
            (None, _) => format!("/{}", self.service.name()),
        }
    }

    fn media_type(&self, part: Part) -> String {
        let own = || {
            format!(
                "application/x-{}-{}",
                self.service.name(),
                ["advertisement", "request", "result"][part as usize]
            )
        };
        self.dialect
            .map_or_else(own, |dialect| dialect.media_types()[part as usize].into())
    }

    fn run(
        &self,
        request: http::request::Builder,
        body: impl AsSendBody,
    ) -> Result<http::Response<Body>> {
        self.agent
            .run(request.body(body).map_err(|error| self.failure(error))?)
            .map_err(|error| self.failure(error))
    }

    fn with_credentials(
        &mut self,
        send: impl Fn(&Self) -> Result<http::Response<Body>>,
    ) -> Result<http::Response<Body>> {
        loop {
            let response = send(self)?;
            if response.status() != StatusCode::UNAUTHORIZED {
                return Ok(response);
            }
            self.credentials.note_refusal()?;
        }
    }

    fn take(&mut self, mut response: http::Response<Body>, part: Part) -> Result<()> {
        if response.status() != StatusCode::OK {
            return Err(self.refusal(&mut response));
        }
        // Some servers give the empty answer to a probe no type.
        let media_type = response.body().mime_type().map(str::trim);
        if media_type.map_or(part != Part::Result, |found| {
            !found.eq_ignore_ascii_case(&self.media_type(part))
        }) {
            return Err(self.failure("it is not a git server, or speaks only the dumb protocol"));
        }
        self.body = Box::new(BufReader::with_capacity(
            64 << 10,
            response.into_body().into_reader(),
        ));
        self.credentials.note_success()
    }

    /// Any answer but the dialect's own shows a dumb server. The capabilities are put in front
    /// of the refs, as the line that an empty repository sends.
    fn take_listing(
        &mut self,
        response: http::Response<Body>,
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
            .eq_ignore_ascii_case(&self.media_type(Part::Advertisement))
            || status != StatusCode::OK
        {
            self.refusal(&mut { response });
            let answer = format!(
                "{} with {}",
                status.as_u16(),
                Escaped(media_type.as_bytes())
            );
            return Err(self.failure(format_args!(
                "it answers {} by {answer}, so it is a dumb server, which takes no pushes",
                self.tail(Part::Advertisement)
            )));
        }
        self.take(response, Part::Advertisement)?;
        let mut first = Vec::new();
        let mut writer = PacketWriter::new(&mut first, None);
        writer.line(&[
            ObjectId::zero(hash).hex().as_ref(),
            b" capabilities^{}\0",
            &capabilities.unwrap_or_default(),
        ])?;
        writer.send()?;
        self.put_back(first);
        Ok(())
    }

    fn put_back(&mut self, start: Vec<u8>) {
        self.body = Box::new(
            Cursor::new(start).chain(std::mem::replace(&mut self.body, Box::new(io::empty()))),
        );
    }

    /// Passes the `# service=` line and its flush, which a version 2 server may leave out.
    fn skip_announcement(&mut self) -> Result<()> {
        let mut start = Vec::new();
        self.body
            .by_ref()
            .take(5)
            .read_to_end(&mut start)
            .map_err(Error::Connection)?;
        let is_announced = start.ends_with(b"#");
        self.put_back(start);
        let mut response = Response::new(&mut self.body, None);
        while is_announced && response.line()?.is_some() {}
        Ok(())
    }

    /// Shows what the server has to say in plain text, and names the status.
    fn refusal(&self, response: &mut http::Response<Body>) -> Error {
        const MOST_SHOWN: u64 = 16 << 10;
        if response.body().mime_type() == Some("text/plain") {
            let mut text = Vec::new();
            let _ = response
                .body_mut()
                .as_reader()
                .take(MOST_SHOWN)
                .read_to_end(&mut text);
            Messages::default().show(&text);
        }
        match response.status() {
            StatusCode::NOT_FOUND => Error::Setup(format!("repository '{}/' not found", self.base)),
            status => self.failure(format_args!(
                "The requested URL returned error: {}",
                status.as_u16()
            )),
        }
    }

    fn failure(&self, reason: impl Display) -> Error {
        Error::Setup(format!("unable to access '{}/': {reason}", self.base))
    }
}
