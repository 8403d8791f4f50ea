//! The state that every step of one conversation needs.
//!
//! Every id that a client names is looked up through the methods here. They apply strict wants,
//! under which an object that the client may not see must look exactly like an absent one.

use std::cell::{Cell, OnceCell};

use packwire_core::control::JobLimits;
use packwire_core::packgen::{PackCache, Reachable};
use packwire_core::protocol::{Mode, VisibleRefs};
use packwire_core::store::ObjectNumber;
use packwire_core::text::Escaped;
use packwire_core::trace::EventLog;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::error::{ServeError, ServeResult};
use crate::promisor::{self, LazyFetch};
use crate::settings::Settings;

pub(crate) struct Session<'r> {
    pub(crate) repository: &'r Repository,
    pub(crate) settings: Settings,
    pub(crate) refs: VisibleRefs<'r>,
    pub(crate) mode: Mode,
    pub(crate) events: EventLog,
    pub(crate) cache: Option<PackCache>,
    pub(crate) limits: Option<JobLimits>,
    /// The objects that are reachable from the visible refs. It is created when strict wants first
    /// need it.
    reachable: OnceCell<Reachable<'r>>,
    /// False where the client would not expect an `ERR` packet, as once the pack has started.
    pub(crate) may_send_err: Cell<bool>,
    /// Whether the client has agreed to get missing objects from our promisor remotes. It says so
    /// only once, and that holds for its later commands too.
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

    /// Whether the client may learn that the repository has this object.
    pub(crate) fn may_see(&self, id: &ObjectId) -> Result<bool> {
        if !self.settings.is_strict {
            return Ok(true);
        }
        if let Some(reachable) = self.reachable.get() {
            return reachable.contains(id);
        }
        let reachable = Reachable::new(self.repository, self.refs.tips()?)?;
        self.reachable.get_or_init(|| reachable).contains(id)
    }

    /// Finds an object that the client says it has. Claiming to have a hidden object must neither
    /// reveal that it exists nor make it a delta base.
    pub(crate) fn find_have(&self, id: &ObjectId) -> Result<Option<ObjectNumber>> {
        let Some(object) = self.repository.objects()?.find_quickly(id) else {
            return Ok(None);
        };
        match self.may_see(id) {
            Ok(true) => Ok(Some(object)),
            Err(error @ Error::Connection(_)) => Err(error),
            // An absent object causes no error, so an error would reveal that this one exists.
            Ok(false) | Err(_) => Ok(None),
        }
    }

    /// Finds one of a list of objects that the repository may well lack. `misses` counts the
    /// objects of that list that were not found so far.
    pub(crate) fn find_listed(
        &self,
        id: &ObjectId,
        misses: &mut usize,
    ) -> Result<Option<ObjectNumber>> {
        // A thorough lookup checks for new packs after a miss, which would make a long list slow.
        const MAX_THOROUGH_MISSES: usize = 1024;
        let found = if *misses >= MAX_THOROUGH_MISSES {
            self.find_have(id)?
        } else if self.may_see(id)? {
            self.repository.objects()?.find(id)?
        } else {
            None
        };

        if found.is_none() {
            *misses += 1;
        }
        Ok(found)
    }

    /// Finds an object that the client wants, by a lazy fetch if need be, or refuses the request.
    pub(crate) fn find_want(&self, id: &ObjectId) -> ServeResult<ObjectNumber> {
        let store = self.repository.objects()?;
        if !self.may_see(id)? {
            return Err(ServeError::not_our_ref(id));
        }
        if let Some(object) = store.find(id)? {
            return Ok(object);
        }

        let lazy_fetch = promisor::fetch_missing(self.repository, &self.settings, &[*id])?;
        if lazy_fetch == LazyFetch::Attempted
            && let Some(object) = store.find(id)?
        {
            return Ok(object);
        }
        Err(ServeError::not_our_ref(id))
    }

    pub(crate) fn log_client_agent(&self, agent: &[u8]) {
        self.repository
            .facts()
            .record("agent", || Escaped(agent).to_string().into());
    }

    pub(crate) fn log_client_session_id(&self, id: &[u8]) {
        self.events
            .record("transfer", "client-sid", || Escaped(id).to_string().into());
    }

    /// Tells the client why the conversation ends. Over HTTP and git:// it does not see our
    /// standard error, so an `ERR` packet is all that it can show.
    pub(crate) fn report(&self, error: &ServeError, writer: &mut PacketWriter<'_>) {
        if self.may_send_err.get()
            && let Some(message) = error.for_client()
        {
            // The original error matters more than a failure to send it.
            let _ = writer.error(&message);
        }
    }
}
