//! Alternates that are added while a request runs, as when a repository joins an object pool and
//! then drops its own copies.
//!
//! The sandbox cannot be widened to let a new directory in. So a thread that was started before it
//! does the looking. That thread is told only an id, never a path: it takes the directories from the
//! repository's own list, which the confined threads cannot write.

use std::panic::RefUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, Mutex, OnceLock};
use std::thread;

use super::alternates;
use super::late_packs::LatePacks;
use super::strays::{Stray, find_loose};
use crate::error::{Error, Result};
use crate::hash::{HashKind, ObjectId};
use crate::parallel::lock;

type Answer = Result<Option<Stray>>;

/// Whether an object directory may be used.
pub(crate) type AlternateFilter = Arc<dyn Fn(&Path) -> bool + Send + Sync + RefUnwindSafe>;

pub(crate) struct NewAlternates {
    filter: Option<AlternateFilter>,
    /// The object directories that the request started with, the repository's own first.
    known: Vec<PathBuf>,
    hash: HashKind,
    /// What is open, if the searching is done by the thread that asks.
    packs: Mutex<LatePacks>,
    /// Otherwise, the way to the thread that does it.
    scout: OnceLock<Sender<(ObjectId, Sender<Answer>)>>,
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
            scout: OnceLock::new(),
        }
    }

    /// Leaves all searches to a new thread, which runs `prepare` first and ends when this is dropped.
    pub(crate) fn start_scout(&self, prepare: fn()) {
        let known = self.known.clone();
        let filter = self.filter.clone();
        let mut packs = LatePacks::new(self.hash, &known[0], &[]);
        let (sender, questions) = mpsc::channel::<(ObjectId, Sender<Answer>)>();
        let serve = move || {
            prepare();
            for (id, reply) in questions {
                let _ = reply.send(search(&known, filter.as_ref(), &mut packs, &id));
            }
        };
        // At the process limit the request goes on without, as it most likely can.
        if thread::Builder::new()
            .stack_size(256 << 10)
            .spawn(serve)
            .is_ok()
        {
            let _ = self.scout.set(sender);
        }
    }

    pub(super) fn locate(&self, id: &ObjectId) -> Answer {
        let scout = match (alternates::may_have_grown(&self.known), self.scout.get()) {
            (Ok(true), None) => {
                return search(
                    &self.known,
                    self.filter.as_ref(),
                    &mut lock(&self.packs),
                    id,
                );
            }
            // The list may be a symbolic link that leads out of the sandbox.
            (Ok(true) | Err(_), Some(scout)) => scout,
            (Ok(false), _) | (Err(_), None) => return Ok(None),
        };
        let (reply, answer) = mpsc::channel();
        // If this fails, so does the wait.
        let _ = scout.send((*id, reply));
        answer
            .recv()
            .map_err(|_| Error::Setup("cannot look in the new alternates".into()))?
    }
}

fn search(
    known: &[PathBuf],
    filter: Option<&AlternateFilter>,
    packs: &mut LatePacks,
    id: &ObjectId,
) -> Answer {
    let mut added = alternates::added_since(known)?;
    if let Some(may_use) = filter {
        added.retain(|directory| may_use(directory));
    }
    if let Some(found) =
        find_loose(&added, id).map_err(|error| alternates::conceal(error, &known[0]))?
    {
        return Ok(Some(found));
    }
    let found = packs.locate(&added, id)?;
    if found.is_none() {
        packs.check_all_opened()?;
    }
    Ok(found)
}
