//! The `http.*` settings of one URL, and the client that they describe.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use bstr::ByteSlice;
use packwire_core::config::Entry;
use packwire_core::{Error, Repository, Result, protocol, text};
use ureq::http::{HeaderName, HeaderValue};
use ureq::tls::{Certificate, ClientCert, PemItem, PrivateKey, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Proxy};

use super::Url;
use crate::policy;

pub(super) struct Settings<'a> {
    pub(super) repository: &'a Repository,
    pub(super) url: &'a Url,
}

impl<'a> Settings<'a> {
    fn entry(&self, name: &str) -> Option<&'a Entry> {
        self.url
            .closest_settings(self.repository.config(), "http", name)
            .pop()
    }

    /// A variable wins over a setting.
    fn text(&self, variable: &str, name: &str) -> Result<Option<&'a [u8]>> {
        Ok(self
            .repository
            .environment()
            .get(variable)
            .or(self.entry(name).map(Entry::string).transpose()?))
    }

    fn path(&self, variable: &str, name: &str) -> Result<Option<PathBuf>> {
        let path = self.text(variable, name)?.filter(|path| !path.is_empty());
        Ok(path.and_then(|path| self.repository.environment().expand_home(path)))
    }

    pub(super) fn follows_redirects(&self) -> Result<bool> {
        let entry = self
            .entry("followredirects")
            .filter(|entry| !entry.string().is_ok_and(|word| word == b"initial"));
        entry.map_or(Ok(true), Entry::boolean)
    }

    /// The largest request that is sent in one piece.
    pub(super) fn post_buffer(&self) -> Result<u64> {
        Ok(self
            .entry("postbuffer")
            .map_or(Ok(1 << 20), Entry::integer::<u64>)?
            .max(65520))
    }

    pub(super) fn extra_headers(&self) -> Result<Vec<(HeaderName, HeaderValue)>> {
        let mut headers = Vec::new();
        for entry in self
            .url
            .closest_settings(self.repository.config(), "http", "extraheader")
        {
            let line = entry.string()?;
            let header = line.split_once_str(":").and_then(|(name, value)| {
                HeaderName::from_bytes(name)
                    .ok()
                    .zip(HeaderValue::from_bytes(value.trim_ascii()).ok())
            });
            match header {
                _ if line.is_empty() => headers.clear(),
                Some(header) => headers.push(header),
                // The value is not shown: it is often a token.
                None => {
                    return Err(Error::Setup(
                        "an http.extraHeader is not of the form 'Name: value'".into(),
                    ));
                }
            }
        }
        Ok(headers)
    }

    pub(super) fn agent(&self) -> Result<Agent> {
        // Some hosts give smart HTTP only to a name that starts with `git/`.
        let own_name = format!(
            "git/2.55.0 ({})",
            protocol::agent(self.repository.environment())
        );
        let name = self
            .text("GIT_HTTP_USER_AGENT", "useragent")?
            .map_or(own_name, |name| name.to_str_lossy().into());
        let low_speed_time = self
            .text("GIT_HTTP_LOW_SPEED_TIME", "lowspeedtime")?
            .and_then(text::parse_decimal);
        let patience = low_speed_time
            .filter(|&seconds| (1..1 << 32).contains(&seconds))
            .map(Duration::from_secs);
        let patience = patience.or(policy::patience(self.repository.config())?);
        let proxy = self.proxy()?;
        let uses_tls = self.url.is_secure
            || proxy
                .as_ref()
                .is_some_and(|proxy| proxy.uri().scheme_str() == Some("https"));
        let mut config = Agent::config_builder()
            .http_status_as_error(false)
            .max_redirects(0)
            .user_agent(name)
            .proxy(proxy);
        if uses_tls {
            config = config.tls_config(self.tls()?);
        }
        Ok(config
            .timeout_connect(patience)
            .timeout_per_read(patience)
            .timeout_per_write(patience)
            .build()
            .new_agent())
    }

    fn proxy(&self) -> Result<Option<Proxy>> {
        let variable = |names: &[&str]| {
            names
                .iter()
                .find_map(|name| self.repository.environment().get(name))
        };
        // A web server sets HTTP_PROXY from a request's header, so that one is not read.
        let for_scheme = variable(if self.url.is_secure {
            &["HTTPS_PROXY", "https_proxy"]
        } else {
            &["http_proxy"]
        });
        let setting = self.entry("proxy").map(Entry::string).transpose()?;
        let chosen = setting
            .or(for_scheme)
            .or(variable(&["ALL_PROXY", "all_proxy"]));
        let host = self.url.host.trim_matches(['[', ']']).as_bytes();
        let mut exempt = variable(&["NO_PROXY", "no_proxy"])
            .unwrap_or_default()
            .split(|byte| b", ".contains(byte));
        let is_exempt = exempt.any(|domain| {
            let domain = domain
                .strip_prefix(b".")
                .unwrap_or(domain)
                .to_ascii_lowercase();
            domain == b"*"
                || !domain.is_empty()
                    && matches!(host.strip_suffix(&domain[..]), Some([] | [.., b'.']))
        });
        let Some(address) = chosen.filter(|address| !address.is_empty() && !is_exempt) else {
            return Ok(None);
        };
        let proxy = Proxy::new(&address.to_str_lossy())
            .ok()
            .filter(|_| !address.to_ascii_lowercase().starts_with(b"socks"));
        proxy.map(Some).ok_or_else(|| {
            Error::Setup("the proxy's address is malformed, or is not an http or https one".into())
        })
    }

    fn tls(&self) -> Result<TlsConfig> {
        let verifies = self
            .repository
            .environment()
            .get("GIT_SSL_NO_VERIFY")
            .is_none()
            && self.entry("sslverify").map_or(Ok(true), Entry::boolean)?;
        let found = match (
            self.path("GIT_SSL_CAINFO", "sslcainfo")?,
            self.path("GIT_SSL_CAPATH", "sslcapath")?,
        ) {
            (None, None) => rustls_native_certs::load_native_certs(),
            (file, directory) => {
                rustls_native_certs::load_certs_from_paths(file.as_deref(), directory.as_deref())
            }
        };
        if verifies && found.certs.is_empty() {
            let reason = found
                .errors
                .first()
                .map_or_else(|| "none were found".to_owned(), ToString::to_string);
            return Err(Error::Setup(format!(
                "cannot load the certificate authorities: {reason}"
            )));
        }
        let roots = found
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

    fn client_certificate(&self) -> Result<Option<ClientCert>> {
        let Some(path) = self.path("GIT_SSL_CERT", "sslcert")? else {
            return Ok(None);
        };
        let read =
            |path: PathBuf| std::fs::read(&path).map_err(|source| Error::File { path, source });
        let key = read(
            self.path("GIT_SSL_KEY", "sslkey")?
                .unwrap_or_else(|| path.clone()),
        )?;
        let key = PrivateKey::from_pem(&key)
            .map_err(|error| Error::Setup(format!("cannot use http.sslKey: {error}")))?;
        let certificate = |item| {
            if let PemItem::Certificate(certificate) = item {
                Some(certificate)
            } else {
                None
            }
        };
        let chain: Vec<_> = parse_pem(&read(path)?)
            .flatten()
            .filter_map(certificate)
            .collect();
        if chain.is_empty() {
            return Err(Error::Setup("http.sslCert holds no PEM certificate".into()));
        }
        Ok(Some(ClientCert::new_with_certs(&chain, key)))
    }
}
