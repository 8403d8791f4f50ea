//! One of the server's refs, and what becomes of it.

use packwire_core::ObjectId;

pub(crate) struct Update {
    /// On the server.
    pub(crate) name: Vec<u8>,
    /// The local ref or revision. Empty for a deletion.
    pub(crate) source: Vec<u8>,
    pub(crate) old: ObjectId,
    pub(crate) new: ObjectId,
    pub(crate) may_force: bool,
    pub(crate) is_forced: bool,
    pub(crate) state: State,
    /// What the server did in its place, as `report-status-v2` tells.
    pub(crate) rewrites: Vec<Rewrite>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum State {
    /// No refspec names it.
    Unmatched,
    UpToDate,
    /// Accepted by the server, or by us if the server has not been asked yet.
    Done,
    Unreported,
    Rejected(Rejection),
    /// By the server, with its reason.
    Refused(Vec<u8>),
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rejection {
    NotFastForward,
    FetchFirst,
    NeedsForce,
    AlreadyExists,
    Stale,
    NotIntegrated,
    NoDeletions,
    AtomicFailed,
}

#[derive(Clone, Default)]
pub(crate) struct Rewrite {
    pub(crate) name: Option<Vec<u8>>,
    pub(crate) old: Option<ObjectId>,
    pub(crate) new: Option<ObjectId>,
    pub(crate) is_forced: bool,
}

impl Update {
    pub(crate) fn unmatched(name: Vec<u8>, old: ObjectId) -> Self {
        let state = State::Unmatched;
        Self {
            name,
            source: Vec::new(),
            old,
            new: old,
            may_force: false,
            is_forced: false,
            state,
            rewrites: Vec::new(),
        }
    }

    pub(crate) fn is_going(&self) -> bool {
        self.state == State::Done
    }

    /// `OLD NEW NAME`, as in a request.
    pub(crate) fn command(&self) -> Vec<u8> {
        [format!("{} {} ", self.old, self.new).as_bytes(), &self.name].concat()
    }
}

impl Rejection {
    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::NotFastForward => "non-fast-forward",
            Self::FetchFirst => "fetch first",
            Self::NeedsForce => "needs force",
            Self::AlreadyExists => "already exists",
            Self::Stale => "stale info",
            Self::NotIntegrated => "remote ref updated since checkout",
            Self::NoDeletions => "remote does not support deleting refs",
            Self::AtomicFailed => "atomic push failed",
        }
    }
}
