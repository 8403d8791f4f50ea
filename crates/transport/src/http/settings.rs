//! Reads the `http.*` settings that apply to one URL, and builds an HTTP agent from them.
//!
//! Headers and proxy addresses often hold secrets, so no error here quotes them.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bstr::ByteSlice;
use packwire_core::config::Entry;
use packwire_core::{Error, Repository, Result, protocol, text};
use ureq::http::{HeaderName, HeaderValue};
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Proxy};

use super::{Url, config_match};
use crate::address::is_in_domain;
use crate::policy;

/// The `http.*` and `http.<url>.*` settings of `repository`, as they apply to `url`.
pub(super) struct Settings<'a> {
    pub(super) repository: &'a Repository,
    pub(super) url: &'a Url,
}

impl<'a> Settings<'a> {
    fn entries(&self, name: &str) -> Vec<&'a Entry> {
        config_match::most_specific(self.repository.config(), "http", name, self.url)
    }

    /// The best match for `http.<name>`.
    fn entry(&self, name: &str) -> Option<&'a Entry> {
        self.entries(name).pop()
    }

    /// The environment variable `variable`, or else `http.<name>`.
    fn text(&self, variable: &str, name: &str) -> Result<Option<&'a [u8]>> {
        let configured = self.entry(name).map(Entry::string).transpose()?;
        Ok(self.repository.environment().get(variable).or(configured))
    }

    /// As [`text`](Self::text), with `~` expanded. An empty value counts as unset.
    fn path(&self, variable: &str, name: &str) -> Result<Option<PathBuf>> {
        let path = self.text(variable, name)?.filter(|path| !path.is_empty());
        Ok(path.and_then(|path| self.repository.environment().expand_home(path)))
    }

    /// `http.followRedirects`. `true` and `initial` are the same, as only the first request follows
    /// any.
    pub(super) fn follows_redirects(&self) -> Result<bool> {
        match self.entry("followredirects") {
            None => Ok(true),
            Some(entry) if matches!(entry.string(), Ok(b"initial")) => Ok(true),
            Some(entry) => entry.boolean(),
        }
    }

    /// `http.postBuffer`: the size from which a request is streamed instead of sent in one piece.
    pub(super) fn post_buffer(&self) -> Result<u64> {
        const DEFAULT: u64 = 1 << 20;
        const LARGEST_PKT_LINE: u64 = 65520;
        let size = match self.entry("postbuffer") {
            Some(entry) => entry.integer()?,
            None => DEFAULT,
        };
        Ok(size.max(LARGEST_PKT_LINE))
    }

    /// `http.extraHeader`. An empty value resets the list.
    pub(super) fn extra_headers(&self) -> Result<Vec<(HeaderName, HeaderValue)>> {
        let mut headers = Vec::new();
        for entry in self.entries("extraheader") {
            let line = entry.string()?;
            if line.is_empty() {
                headers.clear();
                continue;
            }
            let Some(header) = parse_header(line) else {
                return Err(Error::Setup(
                    "an http.extraHeader is not of the form 'Name: value'".into(),
                ));
            };
            headers.push(header);
        }
        Ok(headers)
    }

    fn user_agent(&self) -> Result<String> {
        if let Some(name) = self.text("GIT_HTTP_USER_AGENT", "useragent")? {
            return Ok(name.to_str_lossy().into());
        }
        // Some hosts serve smart HTTP only to a user agent that starts with `git/`.
        let own_name = protocol::agent(self.repository.environment());
        Ok(format!("git/2.55.0 ({own_name})"))
    }

    /// The limit for connecting and for each read or write: `http.lowSpeedTime`, or else the
    /// timeout of all transports.
    fn timeout(&self) -> Result<Option<Duration>> {
        let low_speed_time = self
            .text("GIT_HTTP_LOW_SPEED_TIME", "lowspeedtime")?
            .and_then(text::parse_decimal)
            .filter(|seconds| (1..=u64::from(u32::MAX)).contains(seconds))
            .map(Duration::from_secs);
        let stall_timeout = policy::stall_timeout(self.repository.config())?;
        Ok(low_speed_time.or(stall_timeout))
    }

    /// Builds the agent. It leaves redirects and error statuses to the caller.
    pub(super) fn agent(&self) -> Result<Agent> {
        let user_agent = self.user_agent()?;
        let timeout = self.timeout()?;
        let proxy = self.proxy()?;
        let uses_tls = self.url.is_secure
            || proxy
                .as_ref()
                .is_some_and(|proxy| proxy.uri().scheme_str() == Some("https"));

        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .user_agent(user_agent)
            .proxy(proxy);
        if uses_tls {
            config = config.tls_config(self.tls()?);
        }
        Ok(config
            .timeout_connect(timeout)
            .timeout_per_read(timeout)
            .timeout_per_write(timeout)
            .build()
            .new_agent())
    }

    /// The proxy from `http.proxy` or else from the usual variables, unless `NO_PROXY` exempts the
    /// host.
    fn proxy(&self) -> Result<Option<Proxy>> {
        let environment = self.repository.environment();
        let variable = |names: &[&str]| names.iter().find_map(|name| environment.get(name));
        let for_scheme = if self.url.is_secure {
            variable(&["HTTPS_PROXY", "https_proxy"])
        } else {
            // HTTP_PROXY is not read, because under CGI a client can set it with a `Proxy` header.
            variable(&["http_proxy"])
        };
        let configured = self.entry("proxy").map(Entry::string).transpose()?;
        let Some(address) = configured
            .or(for_scheme)
            .or(variable(&["ALL_PROXY", "all_proxy"]))
        else {
            return Ok(None);
        };

        let no_proxy = variable(&["NO_PROXY", "no_proxy"]).unwrap_or_default();
        if address.is_empty() || is_exempt_from_proxy(&self.url.host, no_proxy) {
            return Ok(None);
        }

        let is_socks = address.to_ascii_lowercase().starts_with(b"socks");
        match Proxy::new(&address.to_str_lossy()) {
            Ok(proxy) if !is_socks => Ok(Some(proxy)),
            _ => Err(Error::Setup(
                "the proxy's address is malformed, or is not an http or https one".into(),
            )),
        }
    }

    /// Whether the server's certificate is checked. Any value of `GIT_SSL_NO_VERIFY` turns that
    /// off.
    fn verifies_certificate(&self) -> Result<bool> {
        if self
            .repository
            .environment()
            .get("GIT_SSL_NO_VERIFY")
            .is_some()
        {
            return Ok(false);
        }
        match self.entry("sslverify") {
            Some(entry) => entry.boolean(),
            None => Ok(true),
        }
    }

    fn tls(&self) -> Result<TlsConfig> {
        let verifies = self.verifies_certificate()?;
        let ca_file = self.path("GIT_SSL_CAINFO", "sslcainfo")?;
        let ca_directory = self.path("GIT_SSL_CAPATH", "sslcapath")?;
        let authorities = match (ca_file, ca_directory) {
            (None, None) => rustls_native_certs::load_native_certs(),
            (file, directory) => {
                rustls_native_certs::load_certs_from_paths(file.as_deref(), directory.as_deref())
            }
        };
        if verifies && authorities.certs.is_empty() {
            let reason = authorities
                .errors
                .first()
                .map_or_else(|| "none were found".to_owned(), ToString::to_string);
            return Err(Error::Setup(format!(
                "cannot load the certificate authorities: {reason}"
            )));
        }

        let roots = authorities
            .certs
            .iter()
            .map(|der| Certificate::from_der(der).to_owned())
            .collect();
        #[allow(
            deprecated,
            reason = "the post-quantum provider brings a large C library, which takes minutes to build"
        )]
        let provider = rustls::crypto::ring::default_provider();
        Ok(TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(provider))
            .root_certs(RootCerts::Specific(Arc::new(roots)))
            .client_cert(self.client_certificate()?)
            .disable_verification(!verifies)
            .build())
    }

    /// `http.sslCert`, with the key from `http.sslKey` or else from the certificate's own file.
    fn client_certificate(&self) -> Result<Option<ClientCert>> {
        let Some(certificate_path) = self.path("GIT_SSL_CERT", "sslcert")? else {
            return Ok(None);
        };
        let read =
            |path: PathBuf| std::fs::read(&path).map_err(|source| Error::File { path, source });

        let key_path = self
            .path("GIT_SSL_KEY", "sslkey")?
            .unwrap_or_else(|| certificate_path.clone());
        let key = PrivateKey::from_pem(&read(key_path)?)
            .map_err(|error| Error::Setup(format!("cannot use http.sslKey: {error}")))?;

        let mut chain = Vec::new();
        for item in parse_pem(&read(certificate_path)?) {
            if let Ok(PemItem::Certificate(certificate)) = item {
                chain.push(certificate);
            }
        }
        if chain.is_empty() {
            return Err(Error::Setup("http.sslCert holds no PEM certificate".into()));
        }
        Ok(Some(ClientCert::new_with_certs(&chain, key)))
    }
}

/// Parses `Name: value`.
fn parse_header(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_once_str(":")?;
    let name = HeaderName::from_bytes(name).ok()?;
    let value = HeaderValue::from_bytes(value.trim_ascii()).ok()?;
    Some((name, value))
}

/// Whether `no_proxy`, a list of domains, covers `host`. The entry `*` covers every host.
fn is_exempt_from_proxy(host: &str, no_proxy: &[u8]) -> bool {
    let host = host.trim_matches(['[', ']']).as_bytes();
    no_proxy.split(|byte| b", ".contains(byte)).any(|entry| {
        let domain = entry
            .strip_prefix(b".")
            .unwrap_or(entry)
            .to_ascii_lowercase();
        domain == b"*" || (!domain.is_empty() && is_in_domain(host, &domain))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_proxy_covers_domains_and_their_subdomains() {
        for (host, no_proxy, expected) in [
            ("example.com", "", false),
            ("example.com", "*", true),
            ("example.com", "other, Example.COM", true),
            ("example.com", ".example.com", true),
            ("git.example.com", "example.com", true),
            ("notexample.com", "example.com", false),
            ("[::1]", "::1", true),
        ] {
            let is_exempt = is_exempt_from_proxy(host, no_proxy.as_bytes());
            assert_eq!(is_exempt, expected, "{host} in {no_proxy}");
        }
    }
}
