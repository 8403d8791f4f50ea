//! Packs that the catalog lacks, because they appeared after the store was opened or could not be
//! opened then.
//!
//! While a pack cannot be opened, no object may be reported as absent.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashSet;

use super::alternates::hide_alternate_path;
use super::catalog::{PackDirectory, warn_of_pack};
use super::unpacked::UnpackedCopy;
use crate::error::{Error, Result};
use crate::file;
use crate::format::pack::Pack;
use crate::hash::{HashKind, ObjectId};

pub(super) struct LatePacks {
    hash: HashKind,
    /// The repository's own objects directory.
    own: PathBuf,
    packs: Vec<Arc<Pack>>,
    /// The paths of the pack indexes that need not be tried again.
    tried: HashSet<PathBuf>,
    /// Why the last scan could not open a pack or list a pack directory.
    failure: Option<Error>,
}

impl LatePacks {
    pub(super) fn new(hash: HashKind, own: &Path, already_open: &[Arc<Pack>]) -> Self {
        let tried = already_open
            .iter()
            .map(|pack| pack.index_path.clone())
            .collect();
        Self {
            hash,
            own: own.to_owned(),
            packs: Vec::new(),
            tried,
            failure: None,
        }
    }

    /// Searches the late packs, and scans `directories` again until no new pack turns up.
    pub(super) fn locate(
        &mut self,
        directories: &[PathBuf],
        id: &ObjectId,
    ) -> Result<Option<UnpackedCopy>> {
        loop {
            for pack in &self.packs {
                if let Some(index_position) = pack.index.find(id) {
                    return Ok(Some(UnpackedCopy::InNewPack(
                        Arc::clone(pack),
                        pack.index.offset(index_position),
                    )));
                }
            }
            if !self.rescan(directories)? {
                return Ok(None);
            }
        }
    }

    /// Adds a pack that was found in a new alternate, since it is likely to hold the next object
    /// too.
    pub(super) fn adopt(&mut self, pack: &Arc<Pack>) {
        self.packs.push(Arc::clone(pack));
    }

    /// Fails if the last scan could not open a pack.
    pub(super) fn check_all_opened(&mut self) -> Result<()> {
        match self.failure.take() {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// Opens the new packs in `directories`, and returns whether there were any. A pack that was
    /// listed but has vanished counts too, because its replacement may be newer than the listing.
    pub(super) fn rescan(&mut self, directories: &[PathBuf]) -> Result<bool> {
        let tried_before = self.tried.len();
        self.failure = None;
        for objects in directories {
            let listing = match PackDirectory::read(objects) {
                Ok(listing) => listing,
                Err(error) if file::affects_only_one_path(&error) => {
                    self.failure = Some(hide_alternate_path(error, &self.own));
                    continue;
                }
                Err(error) => return Err(hide_alternate_path(error, &self.own)),
            };

            for path in listing.index_paths() {
                if self.tried.contains(&path) {
                    continue;
                }
                // Unpacked objects are read by offset, which needs no reverse index.
                let use_reverse_index = false;
                match Pack::open(&path, self.hash, use_reverse_index) {
                    Ok(Some(pack)) => self.packs.push(Arc::new(pack)),
                    Ok(None) => {}
                    Err(error @ Error::File { .. }) => {
                        self.failure = Some(hide_alternate_path(error, &self.own));
                        continue;
                    }
                    // The objects of a corrupt pack count as missing, so a push can restore them.
                    Err(error) => warn_of_pack(&path, &self.own, error),
                }
                self.tried.insert(path);
            }
        }
        Ok(self.tried.len() > tried_before)
    }
}
