//! What is asked for, and by whom.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Service {
    UploadPack,
    ReceivePack,
    UploadArchive,
}

impl Service {
    pub const ALL: &[Self] = &[Self::UploadPack, Self::ReceivePack, Self::UploadArchive];

    /// Without `git-`.
    pub fn name(self) -> &'static str {
        match self {
            Self::UploadPack => "upload-pack",
            Self::ReceivePack => "receive-pack",
            Self::UploadArchive => "upload-archive",
        }
    }

    pub fn from_name(name: &[u8]) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|service| service.name().as_bytes() == name)
    }
}

/// Who asks. It is never taken from the client.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum User {
    /// The account that the process runs as.
    #[default]
    Login,
    Named(Vec<u8>),
    Anonymous,
}

impl User {
    pub fn name(&self) -> Option<Vec<u8>> {
        match self {
            Self::Login => nix::unistd::User::from_uid(nix::unistd::geteuid())
                .ok()?
                .map(|user| user.name.into()),
            Self::Named(name) => Some(name.clone()).filter(|name| !name.is_empty()),
            Self::Anonymous => None,
        }
    }
}
