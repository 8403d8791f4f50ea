//! The versions of git's wire protocol, and how a client asks for one.

use crate::environment::Environment;

/// A version of git's wire protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// The original protocol, in which the server starts by advertising its refs.
    #[default]
    V0 = 0,
    /// Version 0 with a `version 1` line in front.
    V1 = 1,
    /// The server advertises only capabilities, and the client sends commands.
    V2 = 2,
}

impl Version {
    /// Returns the highest known version that `GIT_PROTOCOL` asks for, or else version 0.
    pub fn requested(environment: &Environment) -> Self {
        let parameters = environment
            .get("GIT_PROTOCOL")
            .unwrap_or_default()
            .split(|&byte| byte == b':');
        let version = |parameter: &[u8]| match parameter {
            b"version=1" => Self::V1,
            b"version=2" => Self::V2,
            _ => Self::V0,
        };
        parameters.map(version).max().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_highest_known_version_wins() {
        for (parameters, expected) in [
            ("", Version::V0),
            ("version=1", Version::V1),
            ("version=2:version=1", Version::V2),
            ("other:version=2", Version::V2),
            ("version=3", Version::V0),
            ("version=3:version=1", Version::V1),
        ] {
            let mut environment = Environment::default();
            environment.set("GIT_PROTOCOL", parameters);
            assert_eq!(Version::requested(&environment), expected, "{parameters}");
        }
    }
}
