//! Alternates that are added while a request runs, as when a repository joins an object pool and
//! then drops its own copies.
//!
//! The sandbox cannot be widened to admit a new directory, so the search runs on a thread that was
//! started before the sandbox. That thread must only ever be sent an id, never a path. It takes
//! the directories from the repository's own list of alternates, which sandboxed threads cannot
//! write.

use std::panic::RefUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use super::alternates;
use super::late_packs::LatePacks;
use super::unpacked::{UnpackedCopy, find_loose};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::parallel::lock;

/// The stack size of the lookup thread.
const STACK_SIZE: usize = 256 << 10;

type LookupResult = Result<Option<UnpackedCopy>>;

/// Whether an object directory may be used.
pub(crate) type AlternateFilter = Arc<dyn Fn(&Path) -> bool + Send + Sync + RefUnwindSafe>;

/// Finds objects in alternates that the request did not start with.
pub(crate) struct NewAlternates {
    filter: Option<AlternateFilter>,
    /// The object directories that the request started with, the repository's own first.
    known: Vec<PathBuf>,
    hash: HashKind,
    /// The packs opened so far, if there is no lookup thread.
    packs: Mutex<LatePacks>,
    /// Sends the lookup thread an id, and a channel for the result.
    lookup_thread: OnceLock<Sender<(ObjectId, Sender<LookupResult>)>>,
}

impl NewAlternates {
    pub(crate) fn new(
        known: Vec<PathBuf>,
        hash: HashKind,
        filter: Option<AlternateFilter>,
    ) -> Self {
        let packs = Mutex::new(LatePacks::new(hash, &known[0], &[]));
        Self {
            filter,
            known,
            hash,
            packs,
            lookup_thread: OnceLock::new(),
        }
    }

    /// Starts the thread that does all later searches. The thread runs `prepare` first, and ends
    /// when `self` is dropped.
    pub(crate) fn start_lookup_thread(&self, prepare: fn()) {
        let known = self.known.clone();
        let filter = self.filter.clone();
        let mut packs = LatePacks::new(self.hash, &known[0], &[]);
        let (sender, requests) = mpsc::channel::<(ObjectId, Sender<LookupResult>)>();
        let serve = move || {
            prepare();
            for (id, reply) in requests {
                let _ = reply.send(search(&known, filter.as_ref(), &mut packs, &id));
            }
        };

        // If no thread can be started, as at the process limit, the request goes on without one.
        // Few requests ever need it.
        let started = thread::Builder::new().stack_size(STACK_SIZE).spawn(serve);
        if started.is_ok() {
            let _ = self.lookup_thread.set(sender);
        }
    }

    pub(super) fn locate(&self, id: &ObjectId) -> LookupResult {
        let lookup_thread = match (
            alternates::may_have_grown(&self.known),
            self.lookup_thread.get(),
        ) {
            (Ok(true), None) => {
                return search(
                    &self.known,
                    self.filter.as_ref(),
                    &mut lock(&self.packs),
                    id,
                );
            }
            // After an error the lookup thread is asked too: the list of alternates may be a
            // symbolic link that leads out of the sandbox.
            (Ok(true) | Err(_), Some(lookup_thread)) => lookup_thread,
            (Ok(false), _) | (Err(_), None) => return Ok(None),
        };

        let (reply, answer) = mpsc::channel();
        // If the thread has died, `recv` reports that below.
        let _ = lookup_thread.send((*id, reply));
        answer
            .recv()
            .map_err(|_| Error::Setup("cannot look in the new alternates".into()))?
    }
}

/// Looks for `id` in the alternates that are not among `known` and that `filter` allows.
fn search(
    known: &[PathBuf],
    filter: Option<&AlternateFilter>,
    packs: &mut LatePacks,
    id: &ObjectId,
) -> LookupResult {
    let mut added = alternates::added_since(known)?;
    if let Some(may_use) = filter {
        added.retain(|directory| may_use(directory));
    }

    if let Some(found) =
        find_loose(&added, id).map_err(|error| alternates::hide_alternate_path(error, &known[0]))?
    {
        return Ok(Some(found));
    }

    let found = packs.locate(&added, id)?;
    if found.is_none() {
        packs.check_all_opened()?;
    }
    Ok(found)
}
