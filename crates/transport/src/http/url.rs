//! Parses HTTP URLs, and resolves redirects against them.
//!
//! A URL may hold a password or a token. Neither its `Display` form nor any error here shows the
//! user name or the password.

use std::fmt;

use bstr::ByteSlice;
use packwire_core::{Error, Result};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

const UNSAFE_IN_PATH: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'#');

/// A normalized http or https URL.
#[derive(Clone)]
pub(crate) struct Url {
    /// Whether the scheme is https.
    pub(super) is_secure: bool,
    pub(super) user: Option<Vec<u8>>,
    pub(super) password: Option<Vec<u8>>,
    /// In lower case. An IPv6 address keeps its brackets.
    pub(super) host: String,
    pub(super) port: u16,
    /// Percent-encoded, with any query, and without trailing slashes. It is empty or starts with a
    /// slash.
    pub(crate) path: String,
}

fn default_port(is_secure: bool) -> u16 {
    if is_secure { 443 } else { 80 }
}

/// Splits `host[:port]`. Returns `None` if either is malformed. A host may hold `*`, because the
/// patterns of `http.<url>.*` settings are parsed as URLs too.
fn parse_host_and_port(text: &[u8]) -> Option<(&str, Option<u16>)> {
    let (host, port) = match text.rsplit_once_str(":") {
        Some((host, b"")) => (host, None),
        // The last colon of `[::1]` is part of the address.
        Some((host, port)) if !port.ends_with(b"]") => {
            (host, Some(port.to_str().ok()?.parse().ok()?))
        }
        _ => (text, None),
    };

    let is_host_byte = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_*[]:".contains(byte);
    if host.is_empty() || host.starts_with(b"-") || !host.iter().all(is_host_byte) {
        return None;
    }
    Some((host.to_str().ok()?, port))
}

impl Url {
    pub(crate) fn parse(text: &[u8]) -> Result<Self> {
        // The message does not quote the URL, because any part of a malformed one may be a
        // password.
        Self::try_parse(text).ok_or_else(|| {
            Error::Setup("the URL is malformed, or is not an http or https one".into())
        })
    }

    pub(super) fn try_parse(text: &[u8]) -> Option<Self> {
        let (scheme, rest) = text.split_once_str("://")?;
        let is_secure = scheme.eq_ignore_ascii_case(b"https");
        if !is_secure && !scheme.eq_ignore_ascii_case(b"http") {
            return None;
        }

        let (authority, path) = rest.split_at(rest.find_byte(b'/').unwrap_or(rest.len()));
        let (user, password, host_and_port) = match authority.rsplit_once_str("@") {
            Some((userinfo, host_and_port)) => match userinfo.split_once_str(":") {
                Some((user, password)) => (Some(user), Some(password), host_and_port),
                None => (Some(userinfo), None, host_and_port),
            },
            None => (None, None, authority),
        };
        let (host, port) = parse_host_and_port(host_and_port)?;
        let path = percent_encode(path, UNSAFE_IN_PATH).to_string();

        Some(Self {
            is_secure,
            user: user.map(|user| percent_decode(user).collect()),
            password: password.map(|password| percent_decode(password).collect()),
            host: host.to_ascii_lowercase(),
            port: port.unwrap_or(default_port(is_secure)),
            path: path.trim_end_matches('/').to_owned(),
        })
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.is_secure { "https" } else { "http" }
    }

    /// The host, with the port unless that is the scheme's default.
    pub(crate) fn authority(&self) -> String {
        if self.port == default_port(self.is_secure) {
            self.host.clone()
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }

    /// Whether both URLs have the same scheme, host and port.
    pub(super) fn has_origin_of(&self, other: &Self) -> bool {
        self.is_secure == other.is_secure && self.host == other.host && self.port == other.port
    }

    /// Resolves the value of a `Location` header, which may be relative to this URL.
    pub(super) fn join(&self, location: &[u8]) -> Result<Self> {
        let origin = format!("{}://{}", self.scheme(), self.authority());
        let directory = self
            .path
            .split('?')
            .next()
            .and_then(|path| path.rsplit_once('/'))
            .map_or("", |(directory, _)| directory);
        let has_scheme = location
            .find_byteset(":/?")
            .is_some_and(|first| location[first] == b':');

        let start = match location {
            [b'/', b'/', ..] => format!("{}:", self.scheme()),
            [b'/', ..] => origin,
            _ if has_scheme => String::new(),
            _ => format!("{origin}{directory}/"),
        };
        Self::parse(&[start.as_bytes(), location].concat())
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Url {
        Url::parse(text.as_bytes()).unwrap()
    }

    #[test]
    fn urls_are_normalized_and_shown_without_credentials() {
        for (text, shown, port) in [
            ("http://host/repo.git", "http://host/repo.git", 80),
            ("HTTPS://Host/Repo//", "https://host/Repo", 443),
            ("https://host:443", "https://host", 443),
            ("https://host:80/a", "https://host:80/a", 80),
            ("http://host:/a", "http://host/a", 80),
            ("http://[::1]/a", "http://[::1]/a", 80),
            ("http://[::1]:8080/a", "http://[::1]:8080/a", 8080),
            ("http://me:secret@host/a", "http://host/a", 80),
            ("http://host/a b%20c\n", "http://host/a%20b%20c%0A", 80),
        ] {
            let url = parse(text);
            assert_eq!(url.to_string(), shown);
            assert_eq!(url.port, port, "{text}");
        }
    }

    #[test]
    fn credentials_are_decoded() {
        for (text, user, password) in [
            ("http://host/a@b", None, None),
            ("http://me@host", Some("me"), None),
            ("http://me:@host", Some("me"), Some("")),
            ("http://me:a:b@c@host", Some("me"), Some("a:b@c")),
            ("http://a%40b:c%2Fd@host", Some("a@b"), Some("c/d")),
        ] {
            let url = parse(text);
            assert_eq!(url.user.as_deref(), user.map(str::as_bytes), "{text}");
            assert_eq!(
                url.password.as_deref(),
                password.map(str::as_bytes),
                "{text}"
            );
        }
    }

    #[test]
    fn malformed_urls_are_rejected() {
        for text in [
            "host/repo",
            "ftp://host/repo",
            "http:///repo",
            "http://me@/repo",
            "http://-host/repo",
            "http://a b/repo",
            "http://host:port/repo",
            "http://host:65536/repo",
        ] {
            assert!(Url::parse(text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn redirects_are_resolved() {
        let base = parse("https://me:secret@host/a/b?c=d/e");
        for (location, expected, is_same_origin) in [
            ("x", "https://host/a/x", true),
            ("x?y=a:b", "https://host/a/x?y=a:b", true),
            ("/x", "https://host/x", true),
            ("https://HOST:443/x", "https://host/x", true),
            ("//other/x", "https://other/x", false),
            ("https://host:8443/x", "https://host:8443/x", false),
            ("http://host:443/x", "http://host:443/x", false),
        ] {
            let target = base.join(location.as_bytes()).unwrap();
            assert_eq!(target.to_string(), expected);
            assert_eq!(target.has_origin_of(&base), is_same_origin, "{location}");
            assert_eq!(target.password, None, "{location}");
        }
        assert!(base.join(b"ssh://host/x").is_err());
    }
}
