//! Parses the address of a repository: a URL, scp-like syntax (`host:path`), or a local path.
//!
//! An address can come from a stranger, for example through `.gitmodules`. It must therefore pass
//! [`Address::check`] before any part of it reaches a command line or a git:// request.
//! HTTP URLs have their own parser, in `http::url`.

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Result};
use percent_encoding::percent_decode;

/// The transport that an [`Address`] selects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    File,
    Ssh,
    Git,
}

impl Scheme {
    /// The name that `protocol.<name>.allow` uses.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Ssh => "ssh",
            Self::Git => "git",
        }
    }
}

/// A parsed address of any transport except HTTP.
#[derive(Debug)]
pub(crate) struct Address {
    pub(crate) scheme: Scheme,
    /// `[user@]host[:port]`, with any brackets still in place. Empty for a local path.
    pub(crate) authority: Vec<u8>,
    pub(crate) path: Vec<u8>,
}

/// Splits `scheme://rest`. Returns `None` if `url` does not start with a scheme.
fn split_scheme(url: &[u8]) -> Option<(&[u8], &[u8])> {
    let is_scheme = |name: &[u8]| {
        name.first().is_some_and(u8::is_ascii_alphanumeric)
            && name
                .iter()
                .all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
    };
    url.split_once_str("://")
        .filter(|(name, _)| is_scheme(name))
}

pub(crate) fn is_http(url: &[u8]) -> bool {
    split_scheme(url).is_some_and(|(name, _)| {
        name.eq_ignore_ascii_case(b"http") || name.eq_ignore_ascii_case(b"https")
    })
}

/// Returns `url` without its user name and password, for use in messages and push certificates.
pub fn without_credentials(url: &[u8]) -> Vec<u8> {
    let (scheme_prefix, rest) = match split_scheme(url) {
        Some((name, rest)) => (&url[..name.len() + "://".len()], rest),
        None if is_local(url) => return url.to_vec(),
        None => (&b""[..], url),
    };
    let authority = &rest[..rest.find_byte(b'/').unwrap_or(rest.len())];
    let host_start = authority.rfind_byte(b'@').map_or(0, |at| at + 1);
    [scheme_prefix, &rest[host_start..]].concat()
}

/// Whether `host` is `domain` or one of its subdomains.
pub(crate) fn is_in_domain(host: &[u8], domain: &[u8]) -> bool {
    matches!(host.strip_suffix(domain), Some([] | [.., b'.']))
}

/// Tells a local path from scp-like syntax, which has a colon before its first slash.
fn is_local(url: &[u8]) -> bool {
    url.find_byteset(":/")
        .is_none_or(|first| url[first] == b'/')
}

/// The positions of the `[` and `]` around a host, as in `[::1]` or `user@[::1]`.
fn brackets(text: &[u8]) -> Option<(usize, usize)> {
    let open = if text.starts_with(b"[") {
        0
    } else {
        text.find("@[")? + 1
    };
    Some((open, open + text[open..].find_byte(b']')?))
}

/// The position of the `separator` that ends the host. One inside brackets does not count.
fn end_of_authority(text: &[u8], separator: u8) -> Option<usize> {
    let search_from = match brackets(text) {
        // Brackets after the first separator are part of the path.
        Some((open, close)) if !text[..open].contains(&separator) => close,
        _ => 0,
    };
    Some(search_from + text[search_from..].find_byte(separator)?)
}

/// Splits `host:port`. If what follows the first colon is not a port number, as in an IPv6
/// address, all of `text` is the host.
fn split_port(text: &[u8]) -> (&[u8], Option<&[u8]>) {
    match text.split_once_str(":") {
        Some((host, b"")) => (host, None),
        Some((host, port)) if port.to_str().is_ok_and(|port| port.parse::<u16>().is_ok()) => {
            (host, Some(port))
        }
        _ => (text, None),
    }
}

/// The error for a suspicious part of an address. The wording is git's, which git's tests match.
fn blocked(what: &str, text: &[u8]) -> Error {
    Error::Setup(format!("strange {what} {} blocked", Quoted(text)))
}

impl Address {
    /// Parses `url`. Percent escapes are decoded only in the `scheme://` form.
    pub(crate) fn parse(url: &[u8]) -> Result<Self> {
        let (scheme, rest, separator) = match split_scheme(url) {
            Some((name, rest)) => {
                let scheme = match name {
                    b"ssh" | b"git+ssh" | b"ssh+git" => Scheme::Ssh,
                    b"git" => Scheme::Git,
                    b"file" => Scheme::File,
                    _ => {
                        return Err(Error::Setup(format!(
                            "protocol {} is not supported",
                            Quoted(name)
                        )));
                    }
                };
                (scheme, percent_decode(rest).collect(), b'/')
            }
            None if is_local(url) && !url.is_empty() => {
                return Ok(Self {
                    scheme: Scheme::File,
                    authority: Vec::new(),
                    path: url.to_vec(),
                });
            }
            None => (Scheme::Ssh, url.to_vec(), b':'),
        };

        let Some(authority_len) = end_of_authority(&rest, separator) else {
            return Err(Error::Setup(
                "no path specified; see 'git help pull' for valid url syntax".into(),
            ));
        };
        let (authority, mut path) = rest.split_at(authority_len);
        // The slash of a URL belongs to the path. The colon of scp-like syntax does not.
        if separator == b':' {
            path = &path[1..];
        }
        // The server expands `~user` only at the very start of a path.
        if scheme != Scheme::File && path.starts_with(b"/~") {
            path = &path[1..];
        }

        Ok(Self {
            scheme,
            authority: authority.to_vec(),
            path: path.to_vec(),
        })
    }

    /// Returns `[user@]host` without brackets, and the port if the address names one.
    pub(crate) fn host_and_port(&self) -> (Vec<u8>, Option<&[u8]>) {
        let text = &self.authority[..];
        let Some((open, close)) = brackets(text) else {
            let (host, port) = split_port(text);
            return (host.to_vec(), port);
        };

        let user = &text[..open];
        let bracketed = &text[open + 1..close];
        let (after, outer_port) = split_port(&text[close + 1..]);
        if outer_port.is_some() {
            return ([user, bracketed, after].concat(), outer_port);
        }

        // scp-like syntax puts a port inside the brackets: `[host:22]:path`.
        let (host, inner_port) = split_port(bracketed);
        ([user, host, after].concat(), inner_port)
    }

    /// Rejects a path, host or port that ssh or a proxy command would read as an option, and bytes
    /// that would add a field or a line to a git:// request.
    pub(crate) fn check(&self) -> Result<()> {
        if self.path.starts_with(b"-") || self.path.contains(&0) {
            return Err(blocked("pathname", &self.path));
        }

        let (user_and_host, _) = self.host_and_port();
        if self.scheme == Scheme::Git
            && (user_and_host.contains(&b'\n') || self.path.contains(&b'\n'))
        {
            return Err(Error::Setup(
                "newline is forbidden in git:// hosts and repo paths".into(),
            ));
        }

        let host = user_and_host.rsplit_str("@").next().unwrap_or_default();
        if host.starts_with(b"-") {
            return Err(blocked("hostname", host));
        }
        if user_and_host.starts_with(b"-") || user_and_host.iter().any(u8::is_ascii_control) {
            // The message stops at the first colon, because a password may follow it.
            let shown = user_and_host.split_str(":").next().unwrap_or_default();
            return Err(blocked("hostname", shown));
        }

        // A port that is not a number was left attached to the host.
        if let Some(colon) = host.find(":-") {
            return Err(blocked("port", &host[colon + 1..]));
        }
        Ok(())
    }

    /// The shell command that starts the server: `program 'path'`. A `!` is escaped too, since csh
    /// expands it even inside single quotes.
    pub(crate) fn command_line(&self, program: &[u8]) -> Vec<u8> {
        let escaped_path = self.path.replace("'", r"'\''").replace("!", r"'\!'");
        [program, b" '", &escaped_path, b"'"].concat()
    }
}

/// Describes how `url` is parsed, in the format of `git fetch-pack --diag-url`.
pub fn diagnose(url: &[u8]) -> Result<String> {
    if is_http(url) {
        let url = crate::http::Url::parse(url)?;
        return Ok(format!(
            "Diag: url={url}\nDiag: protocol={}\nDiag: hostandport={}\nDiag: path={}\n",
            url.scheme(),
            url.authority(),
            url.path
        ));
    }

    let address = Address::parse(url)?;
    let host_lines = match address.host_and_port() {
        (host, port) if address.scheme == Scheme::Ssh => {
            format!(
                "userandhost={}\nDiag: port={}",
                Escaped(&host),
                Escaped(port.unwrap_or(b"NONE"))
            )
        }
        _ => format!("hostandport={}", Escaped(&address.authority)),
    };
    let url = Escaped(url);
    let scheme = address.scheme.name();
    let path = Escaped(&address.path);
    Ok(format!(
        "Diag: url={url}\nDiag: protocol={scheme}\nDiag: {host_lines}\nDiag: path={path}\n"
    ))
}

#[cfg(test)]
mod tests {
    use super::Scheme::{File, Git, Ssh};
    use super::*;

    fn parse(url: &str) -> Address {
        Address::parse(url.as_bytes()).unwrap()
    }

    #[test]
    fn addresses_split_into_scheme_host_port_and_path() {
        for (url, scheme, host, port, path) in [
            ("ssh://host/repo.git", Ssh, "host", None, "/repo.git"),
            ("git+ssh://host/repo", Ssh, "host", None, "/repo"),
            ("ssh+git://host/repo", Ssh, "host", None, "/repo"),
            ("ssh://me@host:22/repo", Ssh, "me@host", Some("22"), "/repo"),
            ("ssh://host:/repo", Ssh, "host", None, "/repo"),
            ("ssh://host:65536/repo", Ssh, "host:65536", None, "/repo"),
            ("ssh://host/~me/repo", Ssh, "host", None, "~me/repo"),
            ("ssh://host/a%20b", Ssh, "host", None, "/a b"),
            ("ssh://[::1]/repo", Ssh, "::1", None, "/repo"),
            ("ssh://::1/repo", Ssh, "::1", None, "/repo"),
            ("ssh://me@[::1]:22/repo", Ssh, "me@::1", Some("22"), "/repo"),
            ("ssh://[me@::1]:22/repo", Ssh, "me@::1", Some("22"), "/repo"),
            ("ssh://host/a@[b]/c", Ssh, "host", None, "/a@[b]/c"),
            ("host:repo", Ssh, "host", None, "repo"),
            ("me@host:/srv/repo", Ssh, "me@host", None, "/srv/repo"),
            ("host:/~me/repo", Ssh, "host", None, "~me/repo"),
            ("host:22:repo", Ssh, "host", None, "22:repo"),
            ("host:a%20b", Ssh, "host", None, "a%20b"),
            ("[::1]:repo", Ssh, "::1", None, "repo"),
            ("[host:22]:repo", Ssh, "host", Some("22"), "repo"),
            ("git://host/repo", Git, "host", None, "/repo"),
            ("git://host:9419/~me", Git, "host", Some("9419"), "~me"),
            ("git://[::1]:9419/repo", Git, "::1", Some("9419"), "/repo"),
            ("file:///srv/a%20b", File, "", None, "/srv/a b"),
            ("file:///~me/repo", File, "", None, "/~me/repo"),
            ("/srv/a%20b", File, "", None, "/srv/a%20b"),
            ("repo.git", File, "", None, "repo.git"),
            ("./host:repo", File, "", None, "./host:repo"),
        ] {
            let address = parse(url);
            let (found_host, found_port) = address.host_and_port();
            assert_eq!(address.scheme, scheme, "{url}");
            assert_eq!(found_host.as_bstr(), host, "{url}");
            assert_eq!(found_port, port.map(str::as_bytes), "{url}");
            assert_eq!(address.path.as_bstr(), path, "{url}");
            assert!(address.check().is_ok(), "{url}");
        }
    }

    #[test]
    fn bad_addresses_are_rejected() {
        let no_path = "no path specified; see 'git help pull' for valid url syntax";
        let newline = "newline is forbidden in git:// hosts and repo paths";
        for (url, message) in [
            ("", no_path),
            ("ssh://host", no_path),
            ("git://[::1]:9418", no_path),
            ("ftp://host/repo", "protocol 'ftp' is not supported"),
            ("-repo", "strange pathname '-repo' blocked"),
            ("host:-repo", "strange pathname '-repo' blocked"),
            ("-host:repo", "strange hostname '-host' blocked"),
            ("[-host]:repo", "strange hostname '-host' blocked"),
            ("ssh://%2dhost/repo", "strange hostname '-host' blocked"),
            ("ssh://me@-host/repo", "strange hostname '-host' blocked"),
            ("ssh://-me:secret@host/r", "strange hostname '-me' blocked"),
            ("git://host:-1/repo", "strange port '-1' blocked"),
            ("git://host/a%0ab", newline),
            ("git://a%0ab/repo", newline),
        ] {
            let result = Address::parse(url.as_bytes()).and_then(|address| address.check());
            assert_eq!(result.unwrap_err().to_string(), message, "{url}");
        }
        for url in ["git://host/a%00b", "ssh://a%09b/repo"] {
            assert!(parse(url).check().is_err(), "{url}");
        }
    }

    #[test]
    fn credentials_are_removed() {
        for (url, shown) in [
            ("https://me:secret@host/repo", "https://host/repo"),
            ("https://me:a@b@host", "https://host"),
            ("ssh://me@host:22/repo", "ssh://host:22/repo"),
            ("me@host:repo", "host:repo"),
            ("https://host/a@b", "https://host/a@b"),
            ("/srv/a@b", "/srv/a@b"),
            ("a@b", "a@b"),
        ] {
            assert_eq!(without_credentials(url.as_bytes()).as_bstr(), shown);
        }
    }

    #[test]
    fn the_path_is_quoted_for_the_shell() {
        for (url, line) in [
            ("host:a b", "serve 'a b'"),
            ("host:$HOME", "serve '$HOME'"),
            ("host:it's", r"serve 'it'\''s'"),
            ("host:a!b", r"serve 'a'\!'b'"),
        ] {
            assert_eq!(parse(url).command_line(b"serve").as_bstr(), line);
        }
    }
}
