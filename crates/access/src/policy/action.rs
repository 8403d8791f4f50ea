//! The things that a policy can allow. Each is a key in the policy file.

use packwire_receive_pack::RefChange;

/// Something that a user may be allowed to do to a repository or a ref.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    /// Fetch from the repository, or get an archive of it.
    Read,
    /// Push to the repository. Each ref that the push changes must be allowed as well.
    Write,
    /// Create the repository by pushing to it.
    Create,
    /// Change a ref in this way.
    Ref(RefChange),
}

impl Action {
    const ON_REPOSITORY: &[Self] = &[Self::Read, Self::Write, Self::Create];
    const ON_REF: &[Self] = &[
        Self::Ref(RefChange::Create),
        Self::Ref(RefChange::Update),
        Self::Ref(RefChange::Force),
        Self::Ref(RefChange::Delete),
    ];

    /// The action for `word`, which is a key in lower case: of a `[ref]` section if `is_for_ref`,
    /// and otherwise of a `[repository]` section.
    pub fn parse(word: &[u8], is_for_ref: bool) -> Option<Self> {
        let actions = if is_for_ref {
            Self::ON_REF
        } else {
            Self::ON_REPOSITORY
        };
        actions
            .iter()
            .copied()
            .find(|action| action.key().as_bytes() == word)
    }

    /// Every action that must be allowed for this one to happen, in the order in which a server
    /// checks them. The action itself comes last.
    pub fn steps(self) -> Vec<Self> {
        match self {
            Self::Read => vec![Self::Read],
            Self::Write => vec![Self::Read, Self::Write],
            Self::Create | Self::Ref(_) => vec![Self::Read, Self::Write, self],
        }
    }

    /// Its key in the policy file.
    pub(super) fn key(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Create | Self::Ref(RefChange::Create) => "create",
            Self::Ref(RefChange::Update) => "update",
            Self::Ref(RefChange::Force) => "force",
            Self::Ref(RefChange::Delete) => "delete",
        }
    }
}
