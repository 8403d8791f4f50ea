//! The options of a push, and the parsing of those that are given as text.

use packwire_core::{Error, Result};

/// What to push, and how.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Which refs to push if there are no refspecs, or for the refspec `:`.
    pub scope: Scope,
    /// The refspecs, such as `main` or `+refs/heads/*:refs/heads/*`.
    pub refspecs: Vec<Vec<u8>>,
    /// Allow updates that are not fast-forwards (`--force`).
    pub force: bool,
    /// The values of `--force-with-lease`. Of several for one ref, the first counts.
    pub leases: Vec<Lease>,
    /// Let a lease on a remote-tracking ref hold only if the pushed ref, or an entry of its reflog,
    /// reaches that ref's commit (`--force-if-includes`).
    pub force_if_includes: bool,
    /// The remote whose remote-tracking refs are used for leases, and updated after the push.
    pub remote: Option<Vec<u8>>,
    /// Update either all refs or none (`--atomic`).
    pub atomic: bool,
    /// Match and check the refs, but send nothing (`--dry-run`).
    pub dry_run: bool,
    /// Send a thin pack, unless the server forbids it (`--thin`).
    pub thin: bool,
    /// Whether to send a push certificate (`--signed`). `None` leaves it to `push.gpgSign`.
    pub signing: Option<Signing>,
    /// Strings for the server's hooks (`--push-option`). They must contain no newline or NUL.
    pub push_options: Vec<Vec<u8>>,
    /// Show our progress and the server's on standard error.
    pub show_progress: bool,
}

/// Which refs a push covers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// The refs that the refspecs name. Without refspecs, the branches that both sides have.
    #[default]
    Named,
    /// Every local branch (`--all`).
    AllBranches,
    /// Every local ref. The server's other refs are deleted (`--mirror`).
    Mirror,
}

/// Permission to force an update, provided that the server's ref has the expected value
/// (`--force-with-lease`).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Lease {
    /// The server's ref, by its full or short name. `None` stands for every ref that has no lease
    /// of its own.
    pub name: Option<Vec<u8>>,
    /// The expected value: a revision, or empty if the ref must not exist. `None` stands for the
    /// value of the remote-tracking ref.
    pub expected: Option<Vec<u8>>,
}

/// When to send a push certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Signing {
    /// Do not sign the push.
    Never,
    /// Sign the push if the server supports signed pushes.
    IfAsked,
    /// Sign the push, and fail if the server does not support that.
    Always,
}

impl Lease {
    /// Parses the value of `--force-with-lease`: `REF`, `REF:EXPECTED`, or the empty string.
    pub fn parse(text: &[u8]) -> Self {
        if text.is_empty() {
            return Self::default();
        }
        let mut parts = text.splitn(2, |&byte| byte == b':').map(<[u8]>::to_vec);
        Self {
            name: parts.next(),
            expected: parts.next(),
        }
    }
}

impl Signing {
    /// Parses a boolean or `if-asked`. Returns `None` for anything else.
    pub fn parse(word: &[u8]) -> Option<Self> {
        match word.to_ascii_lowercase().as_slice() {
            b"if-asked" => Some(Self::IfAsked),
            word => packwire_core::text::parse_boolean(word)
                .map(|on| if on { Self::Always } else { Self::Never }),
        }
    }
}

impl Options {
    /// Rejects values that must not be put into a request.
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
