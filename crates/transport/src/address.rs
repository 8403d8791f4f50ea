//! The ways that git lets a repository be named.

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Result};
use percent_encoding::percent_decode;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Scheme {
    File,
    Ssh,
    Git,
}

impl Scheme {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Ssh => "ssh",
            Self::Git => "git",
        }
    }
}

/// Any address but an HTTP one.
#[derive(Debug)]
pub(crate) struct Address {
    pub(crate) scheme: Scheme,
    /// User, host and port as they were written.
    pub(crate) authority: Vec<u8>,
    pub(crate) path: Vec<u8>,
}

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

/// `url` as it may be shown or signed.
pub fn without_credentials(url: &[u8]) -> Vec<u8> {
    let (start, rest) = match split_scheme(url) {
        Some((name, rest)) => (&url[..name.len() + 3], rest),
        None if is_local(url) => return url.to_vec(),
        None => (&b""[..], url),
    };
    let authority = &rest[..rest.find_byte(b'/').unwrap_or(rest.len())];
    [
        start,
        &rest[authority.rfind_byte(b'@').map_or(0, |at| at + 1)..],
    ]
    .concat()
}

/// A colon names a host only if no slash comes before it.
fn is_local(url: &[u8]) -> bool {
    url.find_byteset(":/")
        .is_none_or(|place| url[place] == b'/')
}

/// Where the brackets around a host are, if it has them.
fn brackets(text: &[u8]) -> Option<(usize, usize)> {
    let open = if text.starts_with(b"[") {
        0
    } else {
        text.find("@[")? + 1
    };
    Some((open, open + text[open..].find_byte(b']')?))
}

impl Address {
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
        let host_end = brackets(&rest)
            .filter(|&(open, _)| !rest[..open].contains(&separator))
            .map_or(0, |(_, end)| end);
        let place = rest[host_end..]
            .find_byte(separator)
            .map(|place| host_end + place);
        let place = place.ok_or_else(|| {
            Error::Setup("no path specified; see 'git help pull' for valid url syntax".into())
        })?;
        let path = match &rest[place + usize::from(separator == b':')..] {
            path @ [b'/', b'~', ..] if scheme != Scheme::File => &path[1..],
            path => path,
        };
        Ok(Self {
            scheme,
            authority: rest[..place].to_vec(),
            path: path.to_vec(),
        })
    }

    /// The user and host without brackets, and the port.
    pub(crate) fn host_and_port(&self) -> (Vec<u8>, Option<&[u8]>) {
        fn split(text: &[u8]) -> (&[u8], Option<&[u8]>) {
            match text.split_once_str(":") {
                Some((host, b"")) => (host, None),
                Some((host, port))
                    if port.to_str().is_ok_and(|port| port.parse::<u16>().is_ok()) =>
                {
                    (host, Some(port))
                }
                _ => (text, None),
            }
        }
        let text = &self.authority[..];
        let Some((open, close)) = brackets(text) else {
            return (split(text).0.to_vec(), split(text).1);
        };
        // `[host:22]:path` is how the short form names a port.
        let inside = split(&text[open + 1..close]);
        let (after, port) = split(&text[close + 1..]);
        match port {
            Some(_) => (
                [&text[..open], &text[open + 1..close], after].concat(),
                port,
            ),
            None => ([&text[..open], inside.0, after].concat(), inside.1),
        }
    }

    /// Refuses what a program would take for an option, or a server for a second line.
    pub(crate) fn check(&self) -> Result<()> {
        let blocked = |what, text: &[u8]| {
            Err(Error::Setup(format!(
                "strange {what} {} blocked",
                Quoted(text)
            )))
        };
        let (host, _) = self.host_and_port();
        if self.path.starts_with(b"-") || self.path.contains(&0) {
            return blocked("pathname", &self.path);
        }
        let name = host.rsplit_str("@").next().unwrap_or_default();
        if self.scheme == Scheme::Git
            && [&host, &self.path].iter().any(|part| part.contains(&b'\n'))
        {
            return Err(Error::Setup(
                "newline is forbidden in git:// hosts and repo paths".into(),
            ));
        }
        if host.starts_with(b"-") || name.starts_with(b"-") || host.iter().any(u8::is_ascii_control)
        {
            // Only the part before a colon, which may be followed by a password.
            return blocked(
                "hostname",
                if name.starts_with(b"-") {
                    name
                } else {
                    host.split_str(":").next().unwrap_or_default()
                },
            );
        }
        name.find(":-")
            .map_or(Ok(()), |colon| blocked("port", &name[colon + 1..]))
    }

    /// `program 'path'`, for a shell.
    pub(crate) fn command_line(&self, program: &[u8]) -> Vec<u8> {
        [
            program,
            b" '",
            &self.path.replace("'", r"'\''").replace("!", r"'\!'"),
            b"'",
        ]
        .concat()
    }
}

/// How `url` is understood, as `git fetch-pack --diag-url` prints it.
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
    let place = match address.host_and_port() {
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
        "Diag: url={url}\nDiag: protocol={scheme}\nDiag: {place}\nDiag: path={path}\n"
    ))
}
