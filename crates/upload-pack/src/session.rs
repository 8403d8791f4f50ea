//! What every step of one conversation needs.

use std::cell::{Cell, OnceCell};

use packwire_core::control::JobLimits;
use packwire_core::packgen::{PackCache, Reachable};
use packwire_core::protocol::VisibleRefs;
use packwire_core::store::ObjectNumber;
use packwire_core::text::Escaped;
use packwire_core::trace::EventLog;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::promisor;
use crate::settings::Settings;
use packwire_core::protocol::Mode;

pub(crate) struct Session<'r> {
    pub(crate) repository: &'r Repository,
    pub(crate) settings: Settings,
    pub(crate) refs: VisibleRefs<'r>,
    pub(crate) mode: Mode,
    pub(crate) events: EventLog,
    pub(crate) cache: Option<PackCache>,
    pub(crate) limits: Option<JobLimits>,
    /// What the visible refs reach, once strict wants have had to ask.
    reachable: OnceCell<Reachable<'r>>,
    /// Off where an `ERR` line would be out of place, as it is once a pack has started.
    pub(crate) may_send_err: Cell<bool>,
    /// The client will get from our promisor remotes what we lack. It says so only once.
    pub(crate) promisor_accepted: Cell<bool>,
}

impl<'r> Session<'r> {
    pub(crate) fn new(repository: &'r Repository, mode: Mode) -> Result<Self> {
        Ok(Self {
            repository,
            settings: Settings::read(repository)?,
            refs: VisibleRefs::new(repository, "uploadpack")?,
            mode,
            events: EventLog::open(repository.environment()),
            cache: PackCache::open(repository)?,
            limits: JobLimits::open(repository)?,
            reachable: OnceCell::new(),
            may_send_err: Cell::new(true),
            promisor_accepted: Cell::new(false),
        })
    }

    /// Whether the client may learn that we have this object.
    pub(crate) fn may_see(&self, id: &ObjectId) -> Result<bool> {
        match self.reachable.get() {
            _ if !self.settings.is_strict => Ok(true),
            Some(reachable) => reachable.contains(id),
            None => {
                let reachable = Reachable::new(self.repository, self.refs.tips()?)?;
                self.reachable.get_or_init(|| reachable).contains(id)
            }
        }
    }

    /// Finds an object that the client says it has. Claiming a hidden one must neither show
    /// that it exists nor make it the base of a delta.
    pub(crate) fn find_have(&self, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        let Some(slot) = self.repository.objects()?.find_quickly(id) else {
            return Ok(None);
        };
        match self.may_see(id) {
            Ok(true) => Ok(Some(slot)),
            Err(error @ Error::Connection(_)) => Err(error),
            // An absent object has got no error either.
            Ok(false) | Err(_) => Ok(None),
        }
    }

    /// Finds one of a list of objects that we need not have. `misses` counts those not found so far.
    pub(crate) fn find_listed(
        &self,
        id: &ObjectId,
        misses: &mut usize,
    ) -> Result<Option<ObjectNumber>> {
        // Looking for a new pack after every miss would make a long list slow.
        const THOROUGH_MISSES: usize = 1024;
        let found = if *misses >= THOROUGH_MISSES {
            self.find_have(id)?
        } else if self.may_see(id)? {
            self.repository.objects()?.find(id)?
        } else {
            None
        };
        *misses += usize::from(found.is_none());
        Ok(found)
    }

    /// Finds an object that the client asks for, or refuses the request.
    pub(crate) fn find_want(&self, id: &ObjectId) -> Result<ObjectNumber> {
        let store = self.repository.objects()?;
        if !self.may_see(id)? {
            return Err(not_our_ref(id));
        }
        let mut found = store.find(id)?;
        if found.is_none() && promisor::fetch_missing(self, &[*id])? == promisor::Attempt::Made {
            found = store.find(id)?;
        }
        found.ok_or_else(|| not_our_ref(id))
    }

    pub(crate) fn note_client_agent(&self, agent: &[u8]) {
        self.repository
            .facts()
            .record("agent", || Escaped(agent).to_string().into());
    }

    pub(crate) fn note_client_session(&self, id: &[u8]) {
        self.events
            .record("transfer", "client-sid", || Escaped(id).to_string().into());
    }

    /// Over HTTP and git:// an `ERR` line is all that the client can show.
    pub(crate) fn report(&self, error: &Error, writer: &mut PacketWriter<'_>) {
        if self.may_send_err.get() && !matches!(error, Error::Connection(_)) {
            let message = error.for_peer();
            // The error in hand matters more than a failure to pass it on.
            let _ = writer.error(message.strip_prefix("git ").unwrap_or(&message));
        }
    }
}

/// The same words whether the object is absent or forbidden, so that they tell nothing.
pub(crate) fn not_our_ref(id: &ObjectId) -> Error {
    Error::Request(format!("git upload-pack: not our ref {id}"))
}
