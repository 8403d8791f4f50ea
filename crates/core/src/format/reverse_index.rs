//! A pack's reverse index, which converts between index positions, pack positions and offsets.
//!
//! The mapping comes from the `.rev` file, or else from sorting the offsets in the pack index.
//! Nothing is computed until it is needed. The first look-ups use binary search, and tables are
//! built only once enough look-ups have been made to repay them.
//!
//! The `.rev` file may be corrupt, so it is never trusted unchecked. At first each answer is
//! confirmed against the pack index. After many answers, or after a wrong one, the whole file is
//! verified.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use super::index::PackIndex;
use super::{pack, u32_at};
use crate::hash::HashKind;
use crate::mapped::Mapped;
use crate::trace::warn;

/// The signature, the version and the hash function.
const REV_HEADER_LEN: usize = 12;

/// One binary search costs about as much as building the tables for this many objects.
const OBJECTS_PER_SEARCH: u32 = 64;

/// Confirming one answer costs about as much as verifying the `.rev` file for this many objects.
const OBJECTS_PER_CONFIRMATION: u32 = 32;

pub(super) struct ReverseIndex {
    /// The `.rev` file, or `None` if it must not be used.
    path: Option<PathBuf>,
    hash: HashKind,
    /// The `.rev` file, if it has the right size and belongs to this pack. Its table is not
    /// verified.
    rev_file: OnceLock<Option<Mapped>>,
    /// How many single answers of the `.rev` file have been asked for.
    confirmations: AtomicU32,
    order: OnceLock<PackOrder>,
    tables: OnceLock<PositionTables>,
    /// How many look-ups have been made without `tables`.
    searches: AtomicU32,
}

/// The index position for each pack position, from a source that can be trusted.
enum PackOrder {
    /// The `.rev` file has been verified.
    InRevFile,
    /// Computed from the pack index.
    Sorted(Vec<u32>),
}

struct PositionTables {
    /// The offset for each pack position.
    offsets: Vec<u64>,
    /// The pack position for each index position.
    pack_positions: Vec<u32>,
}

impl ReverseIndex {
    pub(super) fn new(path: Option<PathBuf>, hash: HashKind) -> Self {
        Self {
            path,
            hash,
            rev_file: OnceLock::new(),
            confirmations: AtomicU32::new(0),
            order: OnceLock::new(),
            tables: OnceLock::new(),
            searches: AtomicU32::new(0),
        }
    }

    #[inline]
    pub(super) fn index_position(&self, index: &PackIndex, pack_position: u32) -> u32 {
        if self.order.get().is_none()
            && let Some(index_position) = self.confirmed_index_position(index, pack_position)
        {
            return index_position;
        }
        self.verified_index_position(index, pack_position)
    }

    #[inline]
    fn verified_index_position(&self, index: &PackIndex, pack_position: u32) -> u32 {
        let order = self.order.get_or_init(|| self.load_order(index));
        match (order, self.rev_file.get()) {
            (PackOrder::Sorted(index_positions), _) => index_positions[pack_position as usize],
            (PackOrder::InRevFile, Some(Some(file))) => stored_index_position(file, pack_position),
            (PackOrder::InRevFile, _) => unreachable!("the file is verified only once it is open"),
        }
    }

    /// Returns the answer of the `.rev` file, if the object's offset lies between the offsets of
    /// its two neighbours in that file. With correct neighbours, that is true of no other object.
    ///
    /// Returns `None` if it does not, and also once verifying the whole file has become cheaper.
    fn confirmed_index_position(&self, index: &PackIndex, pack_position: u32) -> Option<u32> {
        let confirmations = self.confirmations.fetch_add(1, Ordering::Relaxed);
        if confirmations >= index.count() / OBJECTS_PER_CONFIRMATION {
            return None;
        }

        let file = self.rev_file(index)?;
        let offset = stored_offset(file, index, pack_position)?;
        let follows_previous = match pack_position.checked_sub(1) {
            Some(before) => stored_offset(file, index, before)? < offset,
            None => offset == pack::HEADER_LEN as u64,
        };
        let precedes_next = pack_position + 1 == index.count()
            || offset < stored_offset(file, index, pack_position + 1)?;
        if follows_previous && precedes_next {
            Some(stored_index_position(file, pack_position))
        } else {
            None
        }
    }

    #[inline]
    pub(super) fn offset(&self, index: &PackIndex, pack_position: u32) -> u64 {
        match self.tables.get() {
            Some(tables) => tables.offsets[pack_position as usize],
            None => index.offset(self.index_position(index, pack_position)),
        }
    }

    #[inline]
    pub(super) fn pack_position(&self, index: &PackIndex, index_position: u32) -> Option<u32> {
        match self.tables_if_due(index) {
            Some(tables) => Some(tables.pack_positions[index_position as usize]),
            None => self.search(index, index.offset(index_position)),
        }
    }

    /// The pack position of the entry that starts at `offset`.
    #[inline]
    pub(super) fn pack_position_at(&self, index: &PackIndex, offset: u64) -> Option<u32> {
        match self.tables_if_due(index) {
            Some(tables) => tables
                .offsets
                .binary_search(&offset)
                .ok()
                .map(|pack_position| pack_position as u32),
            None => self.search(index, offset),
        }
    }

    fn search(&self, index: &PackIndex, offset: u64) -> Option<u32> {
        // Corruption can mislead a search of the unverified file, but only its result needs
        // confirming.
        if self.order.get().is_none()
            && let Some(file) = self.rev_file(index)
            && let Some(pack_position) = bisect(index.count(), offset, |pack_position| {
                stored_offset(file, index, pack_position)
            })
            && self.offset(index, pack_position) == offset
        {
            return Some(pack_position);
        }

        bisect(index.count(), offset, |pack_position| {
            Some(index.offset(self.verified_index_position(index, pack_position)))
        })
    }

    /// Returns the tables if they exist, or builds them if enough searches have been made.
    #[inline]
    fn tables_if_due(&self, index: &PackIndex) -> Option<&PositionTables> {
        if let Some(tables) = self.tables.get() {
            return Some(tables);
        }

        let searches = self.searches.fetch_add(1, Ordering::Relaxed);
        if searches <= index.count() / OBJECTS_PER_SEARCH {
            return None;
        }
        Some(self.tables.get_or_init(|| self.build_tables(index)))
    }

    fn build_tables(&self, index: &PackIndex) -> PositionTables {
        let mut offsets = Vec::with_capacity(index.count() as usize);
        let mut pack_positions = vec![0; index.count() as usize];
        for pack_position in 0..index.count() {
            let index_position = self.verified_index_position(index, pack_position);
            pack_positions[index_position as usize] = pack_position;
            offsets.push(index.offset(index_position));
        }
        PositionTables {
            offsets,
            pack_positions,
        }
    }

    fn rev_file(&self, index: &PackIndex) -> Option<&Mapped> {
        self.rev_file
            .get_or_init(|| self.open_rev_file(index))
            .as_ref()
    }

    fn open_rev_file(&self, index: &PackIndex) -> Option<Mapped> {
        let file = Mapped::open(self.path.as_ref()?).ok().flatten()?;

        let end = table_end(index);
        let belongs_to_pack = file.len() == end + 2 * self.hash.len()
            && file.starts_with(b"RIDX\0\0\0\x01")
            && file[end..].starts_with(index.pack_checksum());
        if !belongs_to_pack {
            self.warn_corrupt();
            return None;
        }
        Some(file)
    }

    /// Verifies the whole `.rev` file, and falls back to sorting if it is absent or corrupt.
    fn load_order(&self, index: &PackIndex) -> PackOrder {
        if let Some(file) = self.rev_file(index) {
            let (table, _) = file[REV_HEADER_LEN..table_end(index)].as_chunks();
            let highest = table.iter().map(|bytes| u32::from_be_bytes(*bytes)).max();
            if highest < Some(index.count()) && file.trailer_matches(self.hash) {
                return PackOrder::InRevFile;
            }
            self.warn_corrupt();
        }
        sort_by_offset(index)
    }

    fn warn_corrupt(&self) {
        if let Some(path) = &self.path {
            // Show only the file name. The directory may be an alternate, whose path a client must
            // not learn.
            let name = path.file_name().unwrap_or_default();
            warn(format_args!(
                "ignoring damaged reverse index '{}'",
                name.display()
            ));
        }
    }
}

fn table_end(index: &PackIndex) -> usize {
    REV_HEADER_LEN + 4 * index.count() as usize
}

#[inline]
fn stored_index_position(file: &[u8], pack_position: u32) -> u32 {
    u32_at(file, REV_HEADER_LEN + 4 * pack_position as usize)
}

/// The offset of the object that the `.rev` file lists at `pack_position`. Returns `None` if the
/// file gives an index position that is out of range.
fn stored_offset(file: &[u8], index: &PackIndex, pack_position: u32) -> Option<u64> {
    let index_position = stored_index_position(file, pack_position);
    if index_position >= index.count() {
        return None;
    }
    Some(index.offset(index_position))
}

/// Finds by binary search the pack position below `count` for which `offset_at` gives `offset`.
fn bisect(count: u32, offset: u64, offset_at: impl Fn(u32) -> Option<u64>) -> Option<u32> {
    let mut low = 0u32;
    let mut high = count;
    while low < high {
        let middle = low.midpoint(high);
        match offset_at(middle)?.cmp(&offset) {
            std::cmp::Ordering::Less => low = middle + 1,
            std::cmp::Ordering::Greater => high = middle,
            std::cmp::Ordering::Equal => return Some(middle),
        }
    }
    None
}

/// Computes the pack order from the pack index alone.
fn sort_by_offset(index: &PackIndex) -> PackOrder {
    let count = index.count();
    let position_bits = u32::BITS - count.leading_zeros();
    let offsets: Vec<u64> = (0..count)
        .map(|index_position| index.offset(index_position))
        .collect();

    // Plain numbers sort several times faster than pairs. So if the offsets leave room, each is
    // packed into one number with its index position in the low bits.
    if offsets
        .iter()
        .all(|offset| offset.leading_zeros() >= position_bits)
    {
        let mut keys = offsets;
        for (key, index_position) in keys.iter_mut().zip(0..) {
            *key = *key << position_bits | index_position;
        }
        keys.sort_unstable();

        let position_mask = (1 << position_bits) - 1;
        return PackOrder::Sorted(
            keys.iter()
                .map(|key| (key & position_mask) as u32)
                .collect(),
        );
    }

    let mut index_positions: Vec<u32> = (0..count).collect();
    index_positions.sort_unstable_by_key(|&index_position| offsets[index_position as usize]);
    PackOrder::Sorted(index_positions)
}
