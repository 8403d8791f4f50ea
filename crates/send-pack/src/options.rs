//! What the caller asks of a push.

use packwire_core::{Error, Result};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    pub scope: Scope,
    pub refspecs: Vec<Vec<u8>>,
    pub force: bool,
    pub leases: Vec<Lease>,
    /// A lease on a tracking ref holds only if the pushed branch has had that commit.
    pub force_if_includes: bool,
    /// The remote whose tracking refs stand for the server's.
    pub remote: Option<Vec<u8>>,
    pub atomic: bool,
    pub dry_run: bool,
    pub thin: bool,
    /// `None` leaves it to `push.gpgSign`.
    pub signing: Option<Signing>,
    pub push_options: Vec<Vec<u8>>,
    pub show_progress: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// What the refspecs name. Without any, the branches that both sides have.
    #[default]
    Named,
    AllBranches,
    /// Every ref. The server's other refs are deleted.
    Mirror,
}

/// Leave to force an update, as long as the server's ref has a known value.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Lease {
    /// `None` for every ref that has no lease of its own.
    pub name: Option<Vec<u8>>,
    /// A revision, or empty if the ref must not exist. `None` for the value of its tracking ref.
    pub expected: Option<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signing {
    Never,
    IfAsked,
    Always,
}

impl Lease {
    /// Reads `REF`, `REF:EXPECTED`, or nothing.
    pub fn parse(text: &[u8]) -> Self {
        let mut parts = text.splitn(2, |&byte| byte == b':').map(<[u8]>::to_vec);
        Self {
            name: parts.next().filter(|_| !text.is_empty()),
            expected: parts.next(),
        }
    }
}

impl Signing {
    /// Reads a boolean or `if-asked`.
    pub fn parse(word: &[u8]) -> Option<Self> {
        match word.to_ascii_lowercase().as_slice() {
            b"if-asked" => Some(Self::IfAsked),
            word => packwire_core::text::parse_boolean(word)
                .map(|on| if on { Self::Always } else { Self::Never }),
        }
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<()> {
        if self
            .push_options
            .iter()
            .flatten()
            .any(|byte| b"\n\0".contains(byte))
        {
            return Err(Error::Setup(
                "push options must not have new line characters".into(),
            ));
        }
        Ok(())
    }
}
