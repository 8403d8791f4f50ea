//! Packs that the catalog lacks: they came after the store was opened, or could not be opened then.
//!
//! While a pack cannot be opened, nobody can say that an object is absent.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashSet;

use super::alternates::conceal;
use super::catalog::{Listing, warn_of_pack};
use super::strays::Stray;
use crate::error::{Error, Result};
use crate::file;
use crate::format::pack::Pack;
use crate::hash::{HashKind, ObjectId};

pub(super) struct LatePacks {
    hash: HashKind,
    /// The repository's own objects directory.
    own: PathBuf,
    packs: Vec<Arc<Pack>>,
    /// The indexes that need not be tried again.
    known: HashSet<PathBuf>,
    /// Why the last scan could not open some pack, or list some directory of packs.
    failure: Option<Error>,
}

impl LatePacks {
    pub(super) fn new(hash: HashKind, own: &Path, already_open: &[Arc<Pack>]) -> Self {
        let known = already_open
            .iter()
            .map(|pack| pack.index_path.clone())
            .collect();
        Self {
            hash,
            own: own.to_owned(),
            packs: Vec::new(),
            known,
            failure: None,
        }
    }

    pub(super) fn locate(
        &mut self,
        directories: &[PathBuf],
        id: &ObjectId,
    ) -> Result<Option<Stray>> {
        loop {
            for pack in &self.packs {
                if let Some(row) = pack.index.find(id) {
                    return Ok(Some(Stray::Packed(
                        Arc::clone(pack),
                        pack.index.offset(row),
                    )));
                }
            }
            if !self.rescan(directories)? {
                return Ok(None);
            }
        }
    }

    /// Takes in a pack that was found elsewhere, since it is likely to hold the next object too.
    pub(super) fn adopt(&mut self, pack: &Arc<Pack>) {
        self.packs.push(Arc::clone(pack));
    }

    /// Fails if the last scan could not open a pack.
    pub(super) fn check_all_opened(&mut self) -> Result<()> {
        self.failure.take().map_or(Ok(()), Err)
    }

    /// Whether any name was new. One that has already gone again counts: its successor may
    /// have come after the listing.
    pub(super) fn rescan(&mut self, directories: &[PathBuf]) -> Result<bool> {
        let known_before = self.known.len();
        self.failure = None;
        for objects in directories {
            let listing = match Listing::read(objects) {
                Ok(listing) => listing,
                Err(error) if file::spoils_only_itself(&error) => {
                    self.failure = Some(conceal(error, &self.own));
                    continue;
                }
                Err(error) => return Err(conceal(error, &self.own)),
            };
            for path in listing.index_paths() {
                if self.known.contains(&path) {
                    continue;
                }
                // Strays are read by their offsets, and need no reverse index.
                match Pack::open(&path, self.hash, false) {
                    Ok(pack) => self.packs.extend(pack.map(Arc::new)),
                    Err(error @ Error::File { .. }) => {
                        self.failure = Some(conceal(error, &self.own));
                        continue;
                    }
                    // What a damaged pack held is lost, and a push may bring it back.
                    Err(error) => warn_of_pack(&path, &self.own, error),
                }
                self.known.insert(path);
            }
        }
        Ok(self.known.len() > known_before)
    }
}
