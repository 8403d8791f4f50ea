//! The record of one remote ref as it goes through a push: matched, checked, sent and reported.

use packwire_core::ObjectId;

/// A ref that the server has or is to get, and what the push does to it.
pub(crate) struct RefPush {
    /// The ref's full name on the server.
    pub(crate) name: Vec<u8>,
    /// The local ref or revision. Empty for a deletion.
    pub(crate) source: Vec<u8>,
    /// The value that the server advertised, or zero for a new ref.
    pub(crate) old: ObjectId,
    /// The value to set, or zero for a deletion.
    pub(crate) new: ObjectId,
    /// Whether the refspec starts with `+`.
    pub(crate) may_force: bool,
    /// Whether the update would have been rejected without force.
    pub(crate) is_forced: bool,
    pub(crate) status: PushStatus,
    /// What the server did instead of the plain update, if `report-status-v2` says so.
    pub(crate) reported: Vec<ReportOptions>,
}

#[derive(Clone, PartialEq)]
pub(crate) enum PushStatus {
    /// No refspec names the ref.
    Unmatched,
    /// The server already has the new value.
    UpToDate,
    /// Before the commands are sent: the update is to be sent. Afterwards: it succeeded.
    Accepted,
    /// The command was sent, and the server has not reported on it.
    Unreported,
    /// The client's own checks rejected the update.
    Rejected(RejectReason),
    /// The server rejected the update, with this reason.
    RemoteRejected(Vec<u8>),
}

/// Why the client does not send an update.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RejectReason {
    NotFastForward,
    /// We lack the object that the server's ref points to.
    FetchFirst,
    /// The old or the new value does not peel to a commit.
    NeedsForce,
    /// The ref is a tag that the server already has.
    AlreadyExists,
    /// The server's ref does not have the value that the lease expects.
    Stale,
    /// The check of `--force-if-includes` failed.
    RemoteUpdated,
    /// The server lacks the `delete-refs` capability.
    NoDeletions,
    /// Another update of an atomic push was rejected.
    AtomicFailed,
}

/// The `option` lines after an `ok` of `report-status-v2`. With them a `proc-receive` hook tells
/// which ref it really updated. `None` means "as in the command".
#[derive(Clone, Default)]
pub(crate) struct ReportOptions {
    pub(crate) name: Option<Vec<u8>>,
    pub(crate) old: Option<ObjectId>,
    pub(crate) new: Option<ObjectId>,
    pub(crate) is_forced: bool,
}

impl RefPush {
    pub(crate) fn unmatched(name: Vec<u8>, old: ObjectId) -> Self {
        Self {
            name,
            source: Vec::new(),
            old,
            new: old,
            may_force: false,
            is_forced: false,
            status: PushStatus::Unmatched,
            reported: Vec::new(),
        }
    }

    pub(crate) fn is_accepted(&self) -> bool {
        self.status == PushStatus::Accepted
    }

    /// The command `OLD NEW NAME`, as a request or a push certificate has it.
    pub(crate) fn command(&self) -> Vec<u8> {
        [format!("{} {} ", self.old, self.new).as_bytes(), &self.name].concat()
    }
}

impl RejectReason {
    /// The reason in git's wording, which scripts and git's tests match.
    pub(crate) fn reason(self) -> &'static str {
        match self {
            Self::NotFastForward => "non-fast-forward",
            Self::FetchFirst => "fetch first",
            Self::NeedsForce => "needs force",
            Self::AlreadyExists => "already exists",
            Self::Stale => "stale info",
            Self::RemoteUpdated => "remote ref updated since checkout",
            Self::NoDeletions => "remote does not support deleting refs",
            Self::AtomicFailed => "atomic push failed",
        }
    }
}
