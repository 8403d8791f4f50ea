//! Maps the path that a client asks for to a path on this machine.
//!
//! Nothing that a client supplies may add a `..` component. Its path is checked here, its host name
//! when the request is parsed, and a canonical name when the resolver returns it.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;
use packwire_core::{Environment, Located, PathRule};

use crate::Options;
use crate::opening::DaemonRequest;

/// A request, with the names and the address by which its client reached this server.
pub(crate) struct VirtualHost<'a> {
    pub(crate) request: &'a DaemonRequest,
    /// The server's IP address on this connection. Empty if the connection is not a socket.
    pub(crate) address: String,
}

impl VirtualHost<'_> {
    /// The host that the client named. Empty if it named none.
    pub(crate) fn name(&self) -> &str {
        self.request.host.as_deref().unwrap_or_default()
    }

    /// The canonical name of that host, for which each call asks the resolver. Empty if there is
    /// none.
    pub(crate) fn canonical_name(&self) -> String {
        let Some(host) = &self.request.host else {
            return String::new();
        };
        let hints = dns_lookup::AddrInfoHints {
            flags: nix::libc::AI_CANONNAME,
            ..Default::default()
        };
        let Ok(answers) = dns_lookup::getaddrinfo(Some(host), None, Some(hints)) else {
            return String::new();
        };
        let name = answers
            .flatten()
            .find_map(|answer| answer.canonname)
            .unwrap_or_default();

        // The client may control the name server that answered, so the name is made safe for a
        // path.
        name.to_ascii_lowercase()
            .replace('/', "")
            .trim_matches('.')
            .to_owned()
    }

    /// Expands the template of `--interpolated-path`. An unknown placeholder is kept as it is.
    fn interpolate(&self, template: &[u8]) -> Vec<u8> {
        let mut path = Vec::new();
        let mut rest = template;
        while let Some((literal, placeholder)) = rest.split_once_str("%") {
            path.extend(literal);
            rest = match placeholder {
                [b'H', after @ ..] => {
                    path.extend(self.name().as_bytes());
                    after
                }
                [b'C', b'H', after @ ..] => {
                    path.extend(self.canonical_name().as_bytes());
                    after
                }
                [b'I', b'P', after @ ..] => {
                    path.extend(self.address.as_bytes());
                    after
                }
                [b'P', after @ ..] => {
                    path.extend(self.request.port.as_bytes());
                    after
                }
                [b'D', after @ ..] => {
                    path.extend(&self.request.path);
                    after
                }
                [b'%', after @ ..] | after => {
                    path.push(b'%');
                    after
                }
            };
        }
        path.extend(rest);
        path
    }
}

impl Options {
    pub(crate) fn path_rule(&self) -> PathRule {
        if self.strict_paths {
            PathRule::Strict
        } else {
            PathRule::Lenient
        }
    }

    /// Applies `--user-path`, `--interpolated-path` and `--base-path`. The error is for the log.
    pub(crate) fn map_path(
        &self,
        host: &VirtualHost<'_>,
        environment: &Environment,
    ) -> Result<Vec<u8>, &'static str> {
        let requested = &host.request.path[..];
        if packwire_access::has_unsafe_components(requested)
            || !matches!(requested, [b'/' | b'~', ..])
        {
            return Err("aliased");
        }
        if requested.starts_with(b"~") {
            return self.map_user_path(requested);
        }

        let mapped = if let Some(template) = &self.interpolated_path
            && host.request.host.is_some()
        {
            host.interpolate(template.as_bytes())
        } else if let Some(base) = &self.base_path {
            [base.as_bytes(), requested].concat()
        } else {
            return Ok(requested.to_vec());
        };

        if self.base_path_relaxed
            && self.base_path.is_some()
            && Located::find(&mapped, self.path_rule(), environment).is_err()
        {
            return Ok(requested.to_vec());
        }
        Ok(mapped)
    }

    /// Turns `~user/rest` into `~user/USER_PATH/rest`.
    fn map_user_path(&self, requested: &[u8]) -> Result<Vec<u8>, &'static str> {
        let directory = match &self.user_path {
            Some(directory) if !self.strict_paths => directory,
            _ => return Err("User-path not allowed"),
        };
        if directory.is_empty() {
            return Ok(requested.to_vec());
        }

        let end_of_user = requested.find_byte(b'/').unwrap_or(requested.len());
        let (user, rest) = requested.split_at(end_of_user);
        Ok([user, b"/", directory.as_bytes(), rest].concat())
    }

    /// Whether the `<directory>` arguments allow `path`. With no such arguments, every path is
    /// allowed.
    ///
    /// As in git, the path is compared as it is written. So a symbolic link that the operator has
    /// put in a listed directory may lead out of it.
    pub(crate) fn is_in_directory_list(&self, path: &Path) -> bool {
        if self.folders.is_empty() {
            return true;
        }
        if self.strict_paths {
            self.folders.iter().any(|directory| path == directory)
        } else {
            self.folders
                .iter()
                .any(|directory| path.starts_with(directory))
        }
    }
}

#[cfg(test)]
mod tests {
    use packwire_access::Service;

    use super::*;

    /// Maps `path` for a client that named `host` and port 9418, and reached 192.0.2.1.
    fn map(options: &Options, host: Option<&str>, path: &str) -> Option<String> {
        let mut request = DaemonRequest::new(Service::UploadPack, path.as_bytes());
        request.host = host.map(String::from);
        request.port = "9418".into();
        let host = VirtualHost {
            request: &request,
            address: "192.0.2.1".into(),
        };
        let mapped = options.map_path(&host, &Environment::default()).ok()?;
        Some(String::from_utf8(mapped).unwrap())
    }

    #[test]
    fn each_placeholder_of_the_template_is_expanded_once() {
        // `%CH` is left out, as it would ask the resolver.
        let cases = [
            ("/srv/%H%D", "/a.git", "/srv/example.com/a.git"),
            ("/srv/%IP/%P%D", "/a", "/srv/192.0.2.1/9418/a"),
            ("/srv/%%H", "/a", "/srv/%H"),
            ("/srv/%X%I%C%", "/a", "/srv/%X%I%C%"),
            ("/srv%D", "/%H", "/srv/%H"),
        ];
        for (template, path, expected) in cases {
            let options = Options {
                interpolated_path: Some(template.into()),
                ..Options::default()
            };
            let mapped = map(&options, Some("example.com"), path);
            assert_eq!(mapped.as_deref(), Some(expected), "{template}");
        }
    }

    #[test]
    fn a_path_is_mapped_by_the_first_option_that_applies() {
        let plain = Options::default();
        let base = Options {
            base_path: Some("/dev/null/base".into()),
            ..plain.clone()
        };
        let relaxed = Options {
            base_path_relaxed: true,
            ..base.clone()
        };
        let hosts = Options {
            interpolated_path: Some("/%H%D".into()),
            ..base.clone()
        };
        let homes = Options {
            user_path: Some("".into()),
            ..base.clone()
        };
        let public = Options {
            user_path: Some("public".into()),
            ..base.clone()
        };
        let strict = Options {
            strict_paths: true,
            ..public.clone()
        };

        let cases = [
            (&plain, None, "/a", Some("/a")),
            (&plain, None, "a", None),
            (&plain, None, "~ann/a", None),
            (&base, None, "/a", Some("/dev/null/base/a")),
            (&base, None, "/../a", None),
            (&base, None, "/a//b", None),
            (&relaxed, None, "/a", Some("/a")),
            (&hosts, Some("host"), "/a", Some("/host/a")),
            (&hosts, None, "/a", Some("/dev/null/base/a")),
            (&homes, None, "~ann/a", Some("~ann/a")),
            (&public, None, "~ann/a", Some("~ann/public/a")),
            (&public, None, "~ann", Some("~ann/public")),
            (&public, None, "~ann/../a", None),
            (&strict, None, "~ann/a", None),
        ];
        for (row, (options, host, path, expected)) in cases.into_iter().enumerate() {
            assert_eq!(
                map(options, host, path).as_deref(),
                expected,
                "row {row}: {path}"
            );
        }
    }

    #[test]
    fn the_directory_list_compares_whole_components() {
        let cases = [
            (false, "/srv/git", true),
            (false, "/srv/git/a.git", true),
            (false, "/srv/github", false),
            (false, "/srv", false),
            (true, "/srv/git", true),
            (true, "/srv/git/a.git", false),
        ];
        for (strict_paths, path, expected) in cases {
            let options = Options {
                folders: vec!["/srv/git".into()],
                strict_paths,
                ..Options::default()
            };
            assert_eq!(
                options.is_in_directory_list(Path::new(path)),
                expected,
                "{path}"
            );
        }
    }
}
