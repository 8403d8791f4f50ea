//! The service that a request asks for, and the user who asks.

/// One of git's three server programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Service {
    /// `git-upload-pack`, which serves a fetch or a clone.
    UploadPack,
    /// `git-receive-pack`, which serves a push.
    ReceivePack,
    /// `git-upload-archive`, which serves `git archive --remote`.
    UploadArchive,
}

impl Service {
    /// Every service.
    pub const ALL: &[Self] = &[Self::UploadPack, Self::ReceivePack, Self::UploadArchive];

    /// The program's name without `git-`, such as `upload-pack`.
    pub fn name(self) -> &'static str {
        match self {
            Self::UploadPack => "upload-pack",
            Self::ReceivePack => "receive-pack",
            Self::UploadArchive => "upload-archive",
        }
    }

    /// The service whose [`name`](Self::name) is exactly `name`.
    pub fn from_name(name: &[u8]) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|service| service.name().as_bytes() == name)
    }
}

/// The user who makes a request. It comes from the operator's setup, and never from the client.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub enum User {
    /// The account that the process runs as.
    #[default]
    Login,
    /// A user that sshd or the web server has authenticated. An empty name counts as anonymous.
    Named(Vec<u8>),
    /// A client that has not been authenticated.
    Anonymous,
}

impl User {
    /// The user's name. `None` for an anonymous user, and for an account that has no name.
    pub fn name(&self) -> Option<Vec<u8>> {
        match self {
            Self::Login => match nix::unistd::User::from_uid(nix::unistd::geteuid()) {
                Ok(Some(account)) => Some(account.name.into()),
                Ok(None) | Err(_) => None,
            },
            Self::Named(name) if name.is_empty() => None,
            Self::Named(name) => Some(name.clone()),
            Self::Anonymous => None,
        }
    }
}
