//! The packs that existed when the store was opened, and the order in which to search them.
//!
//! An object may be in several packs. Its slot is the copy that the search finds first.

use std::cmp::Reverse;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::alternates::{conceal, shown_path};
use super::small_packs::SmallPacks;
use super::{ObjectNumber, Packed, StoreSettings};
use crate::error::{Error, Result};
use crate::file;
use crate::format::multi_index::MultiIndex;
use crate::format::pack::Pack;
use crate::hash::{HashKind, ObjectId};
use crate::trace::warn;

/// The other half of the numbers is left for strays.
pub(crate) const MAX_PACKED_OBJECTS: u32 = u32::MAX / 2;
/// Any more are searched through one table.
const SEARCHED_ONE_BY_ONE: usize = 8;

pub(crate) struct Catalog {
    pub(crate) packs: Vec<Arc<Pack>>,
    /// The first slot of each pack, and last the number of slots.
    first_numbers: Vec<u32>,
    routes: Vec<Route>,
    small: SmallPacks,
    /// Whether the first route has a bitmap. It comes first so that its copies have the slots.
    has_bitmap: bool,
}

/// One place to look for an id.
pub(crate) enum Route {
    Pack(usize),
    /// The layers of a multi-pack index, each with the catalog's numbers for its packs.
    Multi(Vec<(MultiIndex, Vec<usize>)>),
}

/// The names in one `pack` directory.
pub(super) struct Listing {
    directory: PathBuf,
    names: HashSet<OsString>,
}

impl Listing {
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

    /// An alternate whose packs cannot be listed is passed over, as one pack that cannot be opened is.
    fn read_or_warn(objects: &Path, own: &Path) -> Result<Self> {
        match Self::read(objects) {
            Err(error) if !objects.starts_with(own) && file::spoils_only_itself(&error) => {
                warn(format_args!(
                    "ignoring the packs of an alternate: {}",
                    conceal(error, own)
                ));
                Ok(Self {
                    directory: objects.join("pack"),
                    names: HashSet::default(),
                })
            }
            outcome => outcome.map_err(|error| conceal(error, own)),
        }
    }

    pub(super) fn index_paths(&self) -> impl Iterator<Item = PathBuf> {
        let indexes = self
            .names
            .iter()
            .map(Path::new)
            .filter(|name| name.extension().is_some_and(|end| end == "idx"));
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

/// A pack that is damaged or cannot be opened is passed over: other packs may hold what the request
/// needs. If none does, the search for strays tries it again, and reports why it cannot be opened.
fn open_pack(
    index_path: &Path,
    own: &Path,
    hash: HashKind,
    settings: StoreSettings,
) -> Option<Pack> {
    let opened = Pack::open(index_path, hash, settings.reverse_index);
    opened
        .map_err(|error| warn_of_pack(index_path, own, error))
        .ok()?
}

pub(super) fn warn_of_pack(index_path: &Path, own: &Path, error: Error) {
    let pack = shown_path(&index_path.with_extension("pack"), own);
    warn(format_args!(
        "ignoring pack {pack:?}: {}",
        conceal(error, own)
    ));
}

fn open_all(
    directories: &[PathBuf],
    hash: HashKind,
    settings: StoreSettings,
    already_open: &[Arc<Pack>],
) -> Result<(Vec<Listing>, Vec<Arc<Pack>>)> {
    let already_open: HashMap<_, _> = already_open
        .iter()
        .map(|pack| (&pack.index_path, pack))
        .collect();
    // A pack that vanishes after the listing has a successor that the listing may lack.
    // Its objects would still be found as strays, but without their deltas.
    let mut retries = 3;
    let own = &directories[0];
    loop {
        let listings = directories
            .iter()
            .map(|objects| Listing::read_or_warn(objects, own))
            .collect::<Result<Vec<_>>>()?;
        let mut vanished = false;
        let open = |path: PathBuf| {
            let pack = already_open
                .get(&path)
                .map(|&pack| Arc::clone(pack))
                .or_else(|| open_pack(&path, own, hash, settings).map(Arc::new));
            vanished |= pack.is_none() && !path.with_extension("pack").exists();
            pack
        };
        let packs = listings
            .iter()
            .flat_map(Listing::index_paths)
            .filter_map(open)
            .collect();
        if !vanished || retries == 0 {
            return Ok((listings, packs));
        }
        retries -= 1;
    }
}

impl Catalog {
    pub(super) fn open(
        directories: &[PathBuf],
        hash: HashKind,
        settings: StoreSettings,
        already_open: &[Arc<Pack>],
    ) -> Result<Self> {
        let (listings, mut packs) = open_all(directories, hash, settings, already_open)?;
        // Large packs answer most searches, and hold the best deltas. Of two that are alike, one that has
        // just been received goes first: it may have come to replace the other.
        let older: HashSet<_> = already_open.iter().map(Arc::as_ptr).collect();
        let rank = |pack: &Arc<Pack>| (Reverse(pack.count()), older.contains(&Arc::as_ptr(pack)));
        packs.sort_by(|left, right| {
            rank(left)
                .cmp(&rank(right))
                .then_with(|| left.index_path.cmp(&right.index_path))
        });

        let mut first_numbers = vec![0u32];
        for (number, pack) in packs.iter().enumerate() {
            let next = first_numbers[number]
                .checked_add(pack.count())
                .filter(|&total| total <= MAX_PACKED_OBJECTS);
            first_numbers.push(next.ok_or_else(|| {
                Error::Setup(format!(
                    "the packs hold more than {MAX_PACKED_OBJECTS} objects"
                ))
            })?);
        }

        let indexed = listings.iter().filter(|listing| {
            settings.multi_pack_index
                && (listing.has("multi-pack-index") || listing.has("multi-pack-index.d"))
        });
        let mut routes: Vec<_> = indexed
            .filter_map(|listing| multi_route(listing, &directories[0], &packs, hash))
            .collect();
        // Packs under a multi-pack index are searched last too, so damage to it loses nothing.
        let covered: HashSet<usize> = routes.iter().flat_map(Route::pack_numbers).collect();
        let (late, early): (Vec<_>, Vec<_>) =
            (0..packs.len()).partition(|number| covered.contains(number));
        routes.extend(early.into_iter().chain(late).map(Route::Pack));

        let bitmapped = routes.iter().position(|route| match route {
            Route::Multi(layers) => layers[0].0.bitmap_path.exists(),
            Route::Pack(number) => listings.iter().any(|listing| {
                listing.has_path(&packs[*number].index_path.with_extension("bitmap"))
            }),
        });
        if let Some(place) = bitmapped {
            routes[..=place].rotate_right(1);
        }
        let multis = routes
            .iter()
            .rposition(|route| matches!(route, Route::Multi(_)))
            .map_or(0, |last| last + 1);
        let rest = routes.split_off(routes.len().min(multis + SEARCHED_ONE_BY_ONE));
        let small = SmallPacks::new(rest.iter().flat_map(Route::pack_numbers).collect(), &packs);
        Ok(Self {
            packs,
            first_numbers,
            routes,
            small,
            has_bitmap: bitmapped.is_some(),
        })
    }

    #[inline]
    pub(crate) fn packed_count(&self) -> u32 {
        self.first_numbers[self.packs.len()]
    }

    #[inline]
    pub(crate) fn number_of(&self, pack_number: usize, position: u32) -> ObjectNumber {
        ObjectNumber(self.first_numbers[pack_number] + position)
    }

    #[inline]
    pub(super) fn packed(&self, slot: ObjectNumber) -> Option<Packed<'_>> {
        let pack_number = self.first_numbers.partition_point(|&first| first <= slot.0) - 1;
        Some(Packed {
            pack: self.packs.get(pack_number)?,
            pack_number,
            position: slot.0 - self.first_numbers[pack_number],
        })
    }

    #[inline]
    pub(crate) fn find(&self, id: &ObjectId) -> Option<ObjectNumber> {
        let (number, row) = self.locate(id)?;
        Some(self.number_of(number, self.packs[number].position_of_row(row)?))
    }

    /// The number of the first pack that holds `id`, and the row in its index.
    #[inline]
    pub(crate) fn locate(&self, id: &ObjectId) -> Option<(usize, u32)> {
        let in_pack = |number: usize| Some((number, self.packs[number].index.find(id)?));
        let found = self.routes.iter().find_map(|route| match route {
            Route::Pack(number) => in_pack(*number),
            // Only the choice of pack is taken on trust; the pack's own index confirms it.
            Route::Multi(layers) => layers.iter().find_map(|(layer, numbers)| {
                in_pack(*numbers.get(layer.pack_number(layer.find(id)?))?)
            }),
        });
        found.or_else(|| self.small.locate(&self.packs, id))
    }

    pub(crate) fn bitmapped_route(&self) -> Option<&Route> {
        self.routes.first().filter(|_| self.has_bitmap)
    }
}

impl Route {
    fn pack_numbers(&self) -> Vec<usize> {
        match self {
            Self::Pack(number) => vec![*number],
            Self::Multi(layers) => layers
                .iter()
                .flat_map(|(_, numbers)| numbers)
                .copied()
                .collect(),
        }
    }
}

/// `None` if the directory's multi-pack index is unusable, or names a pack that is gone.
fn multi_route(
    listing: &Listing,
    own: &Path,
    packs: &[Arc<Pack>],
    hash: HashKind,
) -> Option<Route> {
    let layers = match MultiIndex::open_layers(&listing.directory, hash) {
        Ok(layers) => layers,
        Err(error) => {
            let directory = shown_path(&listing.directory, own);
            warn(format_args!(
                "ignoring the multi-pack-index in {directory:?}: {}",
                conceal(error, own)
            ));
            return None;
        }
    };
    let numbers: HashMap<&Path, usize> = packs
        .iter()
        .map(|pack| pack.index_path.as_path())
        .zip(0..)
        .collect();
    let with_numbers = |layer: MultiIndex| {
        let found = layer
            .pack_names
            .iter()
            .map(|name| numbers.get(listing.directory.join(name).as_path()).copied())
            .collect::<Option<_>>()?;
        Some((layer, found))
    };
    layers
        .into_iter()
        .map(with_numbers)
        .collect::<Option<Vec<_>>>()
        .filter(|layers| !layers.is_empty())
        .map(Route::Multi)
}
