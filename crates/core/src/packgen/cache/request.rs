//! What a caller hands to the pack cache: all that is needed to find a pack, or to make it.

use crate::control::Job;
use crate::error::Result;
use crate::packgen::progress::Progress;
use crate::packgen::request::PackRequest;
use crate::packgen::selection::Selection;
use crate::packgen::settings::PackSettings;
use crate::store::ObjectStore;
use crate::trace::Facts;

/// A request to the pack cache for one pack. The caller must have checked that the client is
/// allowed to have the objects.
pub struct CachedPackRequest<'a> {
    /// The objects to make the pack from.
    pub store: &'a ObjectStore,
    /// What the pack must hold.
    pub request: &'a PackRequest,
    /// How the pack is made.
    pub settings: PackSettings,
    /// Reports progress if this process makes the pack.
    pub progress: &'a Progress<'a>,
    /// Records the phases of the work, and whether the cache had the pack, for the audit log.
    pub facts: &'a Facts,
    /// Waits for a job slot, or returns `None` if there are no limits. It is called before any pack
    /// work, and so not for a cache hit.
    pub start_job: &'a (dyn Fn() -> Result<Option<Job<'a>>> + Sync),
}

impl<'a> CachedPackRequest<'a> {
    pub(super) fn select(&self) -> Result<Selection<'a>> {
        self.facts.phase("select");
        let selection = Selection::new(self.store, self.request, self.settings, self.progress)?;
        self.facts.phase("write");
        Ok(selection)
    }
}
