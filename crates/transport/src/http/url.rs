//! HTTP URLs, and the settings that are scoped to them.

use std::fmt;

use bstr::ByteSlice;
use packwire_core::config::{Config, Entry};
use packwire_core::{Error, Result};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode, percent_encode};

const UNSAFE_IN_PATH: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'`')
    .add(b'#');

/// It is displayed without its user and password.
#[derive(Clone)]
pub(crate) struct Url {
    pub(super) is_secure: bool,
    pub(super) user: Option<Vec<u8>>,
    pub(super) password: Option<Vec<u8>>,
    /// In lower case. An IPv6 address keeps its brackets.
    pub(super) host: String,
    pub(super) port: u16,
    /// Empty, or a slash and more. It includes any query.
    pub(crate) path: String,
}

impl Url {
    pub(crate) fn parse(text: &[u8]) -> Result<Self> {
        // The text is not repeated: in a malformed URL there is no telling what is the password.
        Self::try_parse(text).ok_or_else(|| {
            Error::Setup("the URL is malformed, or is not an http or https one".into())
        })
    }

    fn try_parse(text: &[u8]) -> Option<Self> {
        let (scheme, rest) = text.split_once_str("://")?;
        let is_secure = scheme.eq_ignore_ascii_case(b"https");
        (is_secure || scheme.eq_ignore_ascii_case(b"http")).then_some(())?;
        let (authority, path) = rest.split_at(rest.find_byte(b'/').unwrap_or(rest.len()));
        let (login, place) = authority
            .rsplit_once_str("@")
            .map_or((None, authority), |(login, place)| (Some(login), place));
        let mut login = login
            .into_iter()
            .flat_map(|login| login.splitn_str(2, ":"))
            .map(|part| percent_decode(part).collect());
        let (host, port) = match place
            .rsplit_once_str(":")
            .filter(|(_, port)| !port.ends_with(b"]"))
        {
            Some((host, [])) => (host, None),
            Some((host, port)) => (host, Some(port.to_str().ok()?.parse().ok()?)),
            None => (place, None),
        };
        let is_name = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_*[]:".contains(byte);
        (!host.is_empty() && !host.starts_with(b"-") && host.iter().all(is_name)).then_some(())?;
        Some(Self {
            is_secure,
            user: login.next(),
            password: login.next(),
            host: host.to_str().ok()?.to_ascii_lowercase(),
            port: port.unwrap_or(if is_secure { 443 } else { 80 }),
            path: percent_encode(path, UNSAFE_IN_PATH)
                .to_string()
                .trim_end_matches('/')
                .to_owned(),
        })
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.is_secure { "https" } else { "http" }
    }

    pub(crate) fn authority(&self) -> String {
        if self.port == if self.is_secure { 443 } else { 80 } {
            self.host.clone()
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }

    pub(super) fn has_origin_of(&self, other: &Self) -> bool {
        (self.is_secure, &self.host, self.port) == (other.is_secure, &other.host, other.port)
    }

    /// Where a `Location` header leads from here.
    pub(super) fn join(&self, location: &[u8]) -> Result<Self> {
        let origin = format!("{}://{}", self.scheme(), self.authority());
        let directory = self
            .path
            .split('?')
            .next()
            .and_then(|path| path.rsplit_once('/'))
            .map_or("", |(directory, _)| directory);
        let start = match location {
            [b'/', b'/', ..] => format!("{}:", self.scheme()),
            [b'/', ..] => origin,
            _ if location
                .find_byteset(":/?")
                .is_some_and(|place| location[place] == b':') =>
            {
                String::new()
            }
            _ => format!("{origin}{directory}/"),
        };
        Self::parse(&[start.as_bytes(), location].concat())
    }

    /// How closely the `URL` of a `section.URL.name` setting describes this one, if it does.
    fn fit(&self, pattern: &[u8]) -> Option<(usize, usize, bool)> {
        if pattern.is_empty() {
            return Some((0, 0, false));
        }
        let pattern = if pattern.contains_str("://") {
            Self::try_parse(pattern)
        } else {
            Self::try_parse(&[self.scheme().as_bytes(), b"://", pattern].concat())
        }?;
        let ours = self.host.split('.');
        let theirs = pattern.host.split('.');
        let fits = (pattern.is_secure, pattern.port) == (self.is_secure, self.port)
            && ours.clone().count() == theirs.clone().count()
            && ours
                .zip(theirs)
                .all(|(ours, theirs)| theirs == "*" || ours == theirs)
            && self
                .path
                .strip_prefix(&pattern.path)
                .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
            && (pattern.user.is_none() || pattern.user == self.user);
        fits.then_some((
            pattern.host.len(),
            pattern.path.len(),
            pattern.user.is_some(),
        ))
    }

    /// The settings of that name that apply to this URL, in the order read.
    pub(super) fn settings<'c>(
        &self,
        config: &'c Config,
        section: &str,
        name: &str,
    ) -> Vec<&'c Entry> {
        self.fitting(config, section, name)
            .into_iter()
            .map(|(_, entry)| entry)
            .collect()
    }

    /// As [`settings`](Self::settings), without those that come after a closer one.
    pub(super) fn closest_settings<'c>(
        &self,
        config: &'c Config,
        section: &str,
        name: &str,
    ) -> Vec<&'c Entry> {
        let mut found = self.fitting(config, section, name);
        let mut best = Default::default();
        found.retain(|&(fit, _)| {
            best = fit.max(best);
            fit == best
        });
        found.into_iter().map(|(_, entry)| entry).collect()
    }

    fn fitting<'c>(
        &self,
        config: &'c Config,
        section: &str,
        name: &str,
    ) -> Vec<((usize, usize, bool), &'c Entry)> {
        let unscoped = format!("{section}.{name}");
        let fit = |entry: &Entry| match entry.within(section) {
            _ if entry.key() == unscoped.as_bytes() => self.fit(b""),
            Some((pattern, found)) if found == name.as_bytes() => self.fit(pattern),
            _ => None,
        };
        config
            .entries()
            .filter_map(|entry| Some((fit(entry)?, entry)))
            .collect()
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme(), self.authority(), self.path)
    }
}
