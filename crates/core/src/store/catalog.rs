//! The packs that existed when the store was opened, and the order in which to search them.
//!
//! An object may be in several packs. Its number is that of the copy which the search finds first,
//! so the order of the search must not change while the store lives.

use std::cmp::Reverse;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::alternates::{hide_alternate_path, shown_path};
use super::small_packs::SmallPacks;
use super::{ObjectNumber, PackedObject, StoreSettings};
use crate::error::{Error, Result};
use crate::file;
use crate::format::multi_index::MultiPackIndex;
use crate::format::pack::Pack;
use crate::hash::{HashKind, ObjectId};
use crate::trace::warn;

/// Packed objects may take half of the object numbers. The rest are left for unpacked ids.
pub(crate) const MAX_PACKED_OBJECTS: u32 = u32::MAX / 2;
/// How many pack indexes are searched one by one. Further packs go to [`SmallPacks`].
const SEARCHED_ONE_BY_ONE: usize = 8;

/// The open packs, and the mapping between their entries and object numbers.
pub(crate) struct Catalog {
    /// Largest first. A *pack number* is an index into this list.
    pub(crate) packs: Vec<Arc<Pack>>,
    /// The first object number of each pack, followed by the total number of packed objects.
    first_numbers: Vec<u32>,
    /// The indexes to search for an id, in order.
    indexes: Vec<LookupIndex>,
    /// The remaining packs, which are searched after `indexes`.
    small: SmallPacks,
    /// Whether the first of `indexes` has a reachability bitmap.
    has_bitmap: bool,
}

/// An index in which an id can be looked up.
pub(crate) enum LookupIndex {
    /// The index of the pack with this pack number.
    Pack(usize),
    /// The layers of a multi-pack index, each with the catalog's numbers for its packs.
    Midx(Vec<(MultiPackIndex, Vec<usize>)>),
}

/// The names of the files in one `objects/pack` directory.
pub(super) struct PackDirectory {
    directory: PathBuf,
    names: HashSet<OsString>,
}

impl PackDirectory {
    pub(super) fn read(objects: &Path) -> Result<Self> {
        let directory = objects.join("pack");
        Ok(Self {
            names: file::list(&directory)?
                .iter()
                .map(|entry| entry.file_name())
                .collect(),
            directory,
        })
    }

    /// Like [`read`](Self::read), but an alternate whose packs cannot be listed counts as empty,
    /// with a warning. `own` is the repository's own objects directory.
    fn read_or_warn(objects: &Path, own: &Path) -> Result<Self> {
        match Self::read(objects) {
            Err(error) if !objects.starts_with(own) && file::affects_only_one_path(&error) => {
                warn(format_args!(
                    "ignoring the packs of an alternate: {}",
                    hide_alternate_path(error, own)
                ));
                Ok(Self {
                    directory: objects.join("pack"),
                    names: HashSet::default(),
                })
            }
            outcome => outcome.map_err(|error| hide_alternate_path(error, own)),
        }
    }

    /// The path of each `.idx` file that has its `.pack` file.
    pub(super) fn index_paths(&self) -> impl Iterator<Item = PathBuf> {
        let indexes = self
            .names
            .iter()
            .map(Path::new)
            .filter(|name| name.extension().is_some_and(|extension| extension == "idx"));
        indexes
            .filter(|name| self.has(name.with_extension("pack")))
            .map(|name| self.directory.join(name))
    }

    fn has(&self, name: impl AsRef<std::ffi::OsStr>) -> bool {
        self.names.contains(name.as_ref())
    }

    fn has_path(&self, path: &Path) -> bool {
        path.strip_prefix(&self.directory)
            .is_ok_and(|name| self.has(name))
    }
}

/// Opens a pack, or ignores it with a warning if it is corrupt or unreadable, since other packs may
/// hold all that the request needs. If an object is then not found, the search for unpacked objects
/// tries this pack again and reports why it cannot be opened.
fn open_pack(
    index_path: &Path,
    own: &Path,
    hash: HashKind,
    settings: StoreSettings,
) -> Option<Pack> {
    match Pack::open(index_path, hash, settings.reverse_index) {
        Ok(pack) => pack,
        Err(error) => {
            warn_of_pack(index_path, own, error);
            None
        }
    }
}

pub(super) fn warn_of_pack(index_path: &Path, own: &Path, error: Error) {
    let pack = shown_path(&index_path.with_extension("pack"), own);
    warn(format_args!(
        "ignoring pack {pack:?}: {}",
        hide_alternate_path(error, own)
    ));
}

/// Lists the `pack` directory of each of `directories`, and opens the packs in them.
fn open_all(
    directories: &[PathBuf],
    hash: HashKind,
    settings: StoreSettings,
    already_open: &[Arc<Pack>],
) -> Result<(Vec<PackDirectory>, Vec<Arc<Pack>>)> {
    let already_open: HashMap<_, _> = already_open
        .iter()
        .map(|pack| (&pack.index_path, pack))
        .collect();

    // If a pack vanishes after it was listed, a repack has replaced it by a pack that the listing
    // may lack. Its objects would still be found as unpacked ones, but their deltas could not be
    // reused. So list the directories again, a few times at most.
    let mut retries = 3;
    let own = &directories[0];
    loop {
        let listings = directories
            .iter()
            .map(|objects| PackDirectory::read_or_warn(objects, own))
            .collect::<Result<Vec<_>>>()?;

        let mut packs = Vec::new();
        let mut vanished = false;
        for path in listings.iter().flat_map(PackDirectory::index_paths) {
            if let Some(&pack) = already_open.get(&path) {
                packs.push(Arc::clone(pack));
            } else if let Some(pack) = open_pack(&path, own, hash, settings) {
                packs.push(Arc::new(pack));
            } else if !path.with_extension("pack").exists() {
                vanished = true;
            }
        }

        if !vanished || retries == 0 {
            return Ok((listings, packs));
        }
        retries -= 1;
    }
}

/// Puts large packs first, because they answer most searches and hold the best deltas. Of two packs
/// with as many objects, a newly received one goes first: it may have come to replace the other.
fn sort_packs(packs: &mut [Arc<Pack>], already_open: &[Arc<Pack>]) {
    let older: HashSet<_> = already_open.iter().map(Arc::as_ptr).collect();
    let rank = |pack: &Arc<Pack>| (Reverse(pack.count()), older.contains(&Arc::as_ptr(pack)));
    packs.sort_by(|left, right| {
        rank(left)
            .cmp(&rank(right))
            .then_with(|| left.index_path.cmp(&right.index_path))
    });
}

/// The first object number of each pack, followed by the total number of objects.
fn first_numbers(packs: &[Arc<Pack>]) -> Result<Vec<u32>> {
    let mut first_numbers = vec![0];
    let mut total = 0u32;
    for pack in packs {
        total = total.saturating_add(pack.count());
        if total > MAX_PACKED_OBJECTS {
            return Err(Error::Setup(format!(
                "the packs hold more than {MAX_PACKED_OBJECTS} objects"
            )));
        }
        first_numbers.push(total);
    }
    Ok(first_numbers)
}

impl Catalog {
    pub(super) fn open(
        directories: &[PathBuf],
        hash: HashKind,
        settings: StoreSettings,
        already_open: &[Arc<Pack>],
    ) -> Result<Self> {
        let (listings, mut packs) = open_all(directories, hash, settings, already_open)?;
        sort_packs(&mut packs, already_open);
        let first_numbers = first_numbers(&packs)?;

        let mut indexes = Vec::new();
        for listing in &listings {
            if settings.multi_pack_index
                && (listing.has("multi-pack-index") || listing.has("multi-pack-index.d"))
                && let Some(midx) = open_midx(listing, &directories[0], &packs, hash)
            {
                indexes.push(midx);
            }
        }

        // The packs that a MIDX covers are also searched through their own indexes, last of all,
        // so that a corrupt MIDX hides no object.
        let in_midx: HashSet<usize> = indexes.iter().flat_map(LookupIndex::pack_numbers).collect();
        let (covered, uncovered): (Vec<_>, Vec<_>) =
            (0..packs.len()).partition(|number| in_midx.contains(number));
        indexes.extend(uncovered.into_iter().chain(covered).map(LookupIndex::Pack));

        // An index with a bitmap moves to the front. The copies that the bitmap's bits stand for
        // are then the copies that give objects their numbers.
        let bitmapped = indexes.iter().position(|index| match index {
            LookupIndex::Midx(layers) => layers[0].0.bitmap_path.exists(),
            LookupIndex::Pack(number) => listings.iter().any(|listing| {
                listing.has_path(&packs[*number].index_path.with_extension("bitmap"))
            }),
        });
        if let Some(bitmapped) = bitmapped {
            indexes[..=bitmapped].rotate_right(1);
        }

        let after_last_midx = indexes
            .iter()
            .rposition(|index| matches!(index, LookupIndex::Midx(_)))
            .map_or(0, |last| last + 1);
        let rest = indexes.split_off(indexes.len().min(after_last_midx + SEARCHED_ONE_BY_ONE));
        let small = SmallPacks::new(
            rest.iter().flat_map(LookupIndex::pack_numbers).collect(),
            &packs,
        );
        Ok(Self {
            packs,
            first_numbers,
            indexes,
            small,
            has_bitmap: bitmapped.is_some(),
        })
    }

    /// The number of entries in all packs, which is also the first number of an unpacked id.
    #[inline]
    pub(crate) fn packed_count(&self) -> u32 {
        self.first_numbers[self.packs.len()]
    }

    /// The object number of the entry at a pack position.
    #[inline]
    pub(crate) fn number_of(&self, pack_number: usize, position: u32) -> ObjectNumber {
        ObjectNumber(self.first_numbers[pack_number] + position)
    }

    #[inline]
    pub(super) fn packed(&self, object: ObjectNumber) -> Option<PackedObject<'_>> {
        let pack_number = self
            .first_numbers
            .partition_point(|&first| first <= object.0)
            - 1;
        Some(PackedObject {
            pack: self.packs.get(pack_number)?,
            pack_number,
            position: object.0 - self.first_numbers[pack_number],
        })
    }

    /// The number of `id` if one of the packs holds it. This needs that pack's reverse index.
    #[inline]
    pub(crate) fn find(&self, id: &ObjectId) -> Option<ObjectNumber> {
        let (pack_number, index_position) = self.locate(id)?;
        let pack_position = self.packs[pack_number].pack_position(index_position)?;
        Some(self.number_of(pack_number, pack_position))
    }

    /// The number of the first pack that holds `id`, and the object's index position in that pack.
    #[inline]
    pub(crate) fn locate(&self, id: &ObjectId) -> Option<(usize, u32)> {
        let in_pack = |number: usize| Some((number, self.packs[number].index.find(id)?));
        let found = self.indexes.iter().find_map(|index| match index {
            LookupIndex::Pack(number) => in_pack(*number),
            // The MIDX only suggests a pack. That pack's own index confirms the answer.
            LookupIndex::Midx(layers) => layers.iter().find_map(|(layer, numbers)| {
                in_pack(*numbers.get(layer.pack_number(layer.find(id)?))?)
            }),
        });
        found.or_else(|| self.small.locate(&self.packs, id))
    }

    /// The pack index or MIDX that has a reachability bitmap.
    pub(crate) fn bitmapped_index(&self) -> Option<&LookupIndex> {
        if self.has_bitmap {
            self.indexes.first()
        } else {
            None
        }
    }
}

impl LookupIndex {
    fn pack_numbers(&self) -> Vec<usize> {
        match self {
            Self::Pack(number) => vec![*number],
            Self::Midx(layers) => layers
                .iter()
                .flat_map(|(_, numbers)| numbers)
                .copied()
                .collect(),
        }
    }
}

/// Opens the directory's MIDX. Returns `None` if it is unusable, or names a pack that is not open.
fn open_midx(
    listing: &PackDirectory,
    own: &Path,
    packs: &[Arc<Pack>],
    hash: HashKind,
) -> Option<LookupIndex> {
    let layers = match MultiPackIndex::open_layers(&listing.directory, hash) {
        Ok(layers) => layers,
        Err(error) => {
            let directory = shown_path(&listing.directory, own);
            warn(format_args!(
                "ignoring the multi-pack-index in {directory:?}: {}",
                hide_alternate_path(error, own)
            ));
            return None;
        }
    };

    let numbers: HashMap<&Path, usize> = packs
        .iter()
        .map(|pack| pack.index_path.as_path())
        .zip(0..)
        .collect();
    let mut numbered_layers = Vec::new();
    for layer in layers {
        let pack_numbers = layer
            .pack_names
            .iter()
            .map(|name| numbers.get(listing.directory.join(name).as_path()).copied())
            .collect::<Option<_>>()?;
        numbered_layers.push((layer, pack_numbers));
    }

    if numbered_layers.is_empty() {
        return None;
    }
    Some(LookupIndex::Midx(numbered_layers))
}
