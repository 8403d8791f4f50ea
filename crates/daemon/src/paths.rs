//! From the path that a client asks for to a path on this machine.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;
use packwire_core::{Environment, Located, PathRule};

use crate::Options;
use crate::greeting::Greeting;

/// The names of the server, as this client reached it.
pub(crate) struct Site<'a> {
    pub(crate) greeting: &'a Greeting,
    pub(crate) address: String,
}

impl Site<'_> {
    pub(crate) fn host(&self) -> &str {
        self.greeting.host.as_deref().unwrap_or_default()
    }

    /// This asks the resolver.
    pub(crate) fn canonical_host(&self) -> String {
        let hints = dns_lookup::AddrInfoHints {
            flags: nix::libc::AI_CANONNAME,
            ..Default::default()
        };
        let found = self
            .greeting
            .host
            .as_deref()
            .and_then(|host| dns_lookup::getaddrinfo(Some(host), None, Some(hints)).ok());
        let name = found
            .into_iter()
            .flatten()
            .flatten()
            .find_map(|found| found.canonname)
            .unwrap_or_default();
        // The client may run the name server that answered.
        name.to_ascii_lowercase()
            .replace('/', "")
            .trim_matches('.')
            .to_owned()
    }

    fn interpolate(&self, mut template: &[u8]) -> Vec<u8> {
        let mut path = Vec::new();
        while let Some((before, after)) = template.split_once_str("%") {
            let (value, len) = match after {
                [b'H', ..] => (self.host().into(), 1),
                [b'C', b'H', ..] => (self.canonical_host().into(), 2),
                [b'I', b'P', ..] => (self.address.clone().into(), 2),
                [b'P', ..] => (self.greeting.port.clone().into(), 1),
                [b'D', ..] => (self.greeting.path.clone(), 1),
                _ => (b"%".to_vec(), usize::from(after.starts_with(b"%"))),
            };
            path.extend([before, &value].concat());
            template = &after[len..];
        }
        [&path, template].concat()
    }
}

impl Options {
    pub(crate) fn rule(&self) -> PathRule {
        if self.strict_paths {
            PathRule::Strict
        } else {
            PathRule::Lenient
        }
    }

    /// The error is for the log.
    pub(crate) fn map_path(
        &self,
        site: &Site<'_>,
        environment: &Environment,
    ) -> Result<Vec<u8>, &'static str> {
        let asked = &site.greeting.path[..];
        if packwire_access::has_odd_steps(asked) || !matches!(asked, [b'/' | b'~', ..]) {
            return Err("aliased");
        }
        if asked.starts_with(b"~") {
            let directory = self
                .user_path
                .as_ref()
                .filter(|_| !self.strict_paths)
                .ok_or("User-path not allowed")?;
            let (user, rest) = asked.split_at(asked.find_byte(b'/').unwrap_or(asked.len()));
            return Ok([
                user,
                if directory.is_empty() { b"" } else { b"/" },
                directory.as_bytes(),
                rest,
            ]
            .concat());
        }
        let mapped = match (
            self.interpolated_path
                .as_ref()
                .filter(|_| site.greeting.host.is_some()),
            &self.base_path,
        ) {
            (Some(template), _) => site.interpolate(template.as_bytes()),
            (None, Some(base)) => [base.as_bytes(), asked].concat(),
            (None, None) => return Ok(asked.to_vec()),
        };
        let is_relaxed = self.base_path_relaxed && self.base_path.is_some();
        Ok(
            if is_relaxed && Located::find(&mapped, self.rule(), environment).is_err() {
                asked.to_vec()
            } else {
                mapped
            },
        )
    }

    /// As in git, a link that the operator has put in a listed directory is followed.
    pub(crate) fn lists(&self, path: &Path) -> bool {
        self.folders.is_empty()
            || self.folders.iter().any(|directory| {
                if self.strict_paths {
                    path == directory
                } else {
                    path.starts_with(directory)
                }
            })
    }
}
