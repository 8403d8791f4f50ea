//! Between an object's *row* in a pack's index and its *position* in the pack itself.
//!
//! Nothing is computed until it is asked for. A few questions are answered by searching;
//! after many, tables are built.
//!
//! The `.rev` file may be damaged. A few of its answers are each confirmed by the pack's index.
//! Only after many, or after one that is wrong, is the whole file checked.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use super::index::PackIndex;
use super::{pack, u32_at};
use crate::hash::HashKind;
use crate::mapped::Mapped;
use crate::trace::warn;

const REVERSE_HEADER_LEN: usize = 12;

/// A search costs about as much as this many rows of the tables.
const ROWS_PER_SEARCH: u32 = 64;

/// Confirming one answer costs about as much as checking this many rows of the `.rev` file.
const ROWS_PER_CONFIRMATION: u32 = 32;

pub(super) struct PackOrder {
    /// The `.rev` file to try.
    reverse_index: Option<PathBuf>,
    hash: HashKind,
    /// That file, if it has the right size and names this pack. Its rows are not checked.
    stored: OnceLock<Option<Mapped>>,
    confirmations: AtomicU32,
    rows: OnceLock<Rows>,
    tables: OnceLock<Tables>,
    searches: AtomicU32,
}

/// The row of each position, known to be right.
enum Rows {
    /// As the `.rev` file has them.
    Stored,
    Sorted(Vec<u32>),
}

struct Tables {
    offset_by_position: Vec<u64>,
    position_by_row: Vec<u32>,
}

impl PackOrder {
    pub(super) fn new(reverse_index: Option<PathBuf>, hash: HashKind) -> Self {
        Self {
            reverse_index,
            hash,
            stored: OnceLock::new(),
            confirmations: AtomicU32::new(0),
            rows: OnceLock::new(),
            tables: OnceLock::new(),
            searches: AtomicU32::new(0),
        }
    }

    #[inline]
    pub(super) fn row(&self, index: &PackIndex, position: u32) -> u32 {
        if self.rows.get().is_none()
            && let Some(row) = self.confirmed_row(index, position)
        {
            return row;
        }
        self.checked_row(index, position)
    }

    #[inline]
    fn checked_row(&self, index: &PackIndex, position: u32) -> u32 {
        match (
            self.rows.get_or_init(|| self.check_rows(index)),
            self.stored.get(),
        ) {
            (Rows::Sorted(rows), _) => rows[position as usize],
            (Rows::Stored, Some(Some(file))) => stored_row(file, position),
            (Rows::Stored, _) => unreachable!("rows count as stored only once the file is open"),
        }
    }

    /// The `.rev` file's row, if its offset lies between those of its neighbours, as that of no other
    /// row does. `None` also once checking the whole file has become the cheaper way.
    fn confirmed_row(&self, index: &PackIndex, position: u32) -> Option<u32> {
        if self.confirmations.fetch_add(1, Ordering::Relaxed)
            >= index.count() / ROWS_PER_CONFIRMATION
        {
            return None;
        }
        let file = self.stored(index)?;
        let offset = stored_offset(file, index, position)?;
        let follows = match position.checked_sub(1) {
            Some(before) => stored_offset(file, index, before)? < offset,
            None => offset == pack::HEADER_LEN as u64,
        };
        let precedes =
            position + 1 == index.count() || offset < stored_offset(file, index, position + 1)?;
        (follows && precedes).then(|| stored_row(file, position))
    }

    #[inline]
    pub(super) fn offset(&self, index: &PackIndex, position: u32) -> u64 {
        match self.tables.get() {
            Some(tables) => tables.offset_by_position[position as usize],
            None => index.offset(self.row(index, position)),
        }
    }

    #[inline]
    pub(super) fn position_of_row(&self, index: &PackIndex, row: u32) -> Option<u32> {
        match self.tables_if_due(index) {
            Some(tables) => Some(tables.position_by_row[row as usize]),
            None => self.search(index, index.offset(row)),
        }
    }

    /// The position of the entry that starts at `offset`.
    #[inline]
    pub(super) fn position_at(&self, index: &PackIndex, offset: u64) -> Option<u32> {
        match self.tables_if_due(index) {
            Some(tables) => tables
                .offset_by_position
                .binary_search(&offset)
                .ok()
                .map(|position| position as u32),
            None => self.search(index, offset),
        }
    }

    fn search(&self, index: &PackIndex, offset: u64) -> Option<u32> {
        // Damage can lead the search astray, but only where it ends needs to be confirmed.
        if self.rows.get().is_none()
            && let Some(file) = self.stored(index)
            && let Some(position) = bisect(index.count(), offset, |position| {
                stored_offset(file, index, position)
            })
            && self.offset(index, position) == offset
        {
            return Some(position);
        }
        bisect(index.count(), offset, |position| {
            Some(index.offset(self.checked_row(index, position)))
        })
    }

    #[inline]
    fn tables_if_due(&self, index: &PackIndex) -> Option<&Tables> {
        self.tables.get().or_else(|| {
            let due =
                self.searches.fetch_add(1, Ordering::Relaxed) > index.count() / ROWS_PER_SEARCH;
            due.then(|| self.tables.get_or_init(|| self.build_tables(index)))
        })
    }

    fn build_tables(&self, index: &PackIndex) -> Tables {
        let mut position_by_row = vec![0; index.count() as usize];
        let offset_of = |position| {
            let row = self.checked_row(index, position);
            position_by_row[row as usize] = position;
            index.offset(row)
        };
        Tables {
            offset_by_position: (0..index.count()).map(offset_of).collect(),
            position_by_row,
        }
    }

    fn stored(&self, index: &PackIndex) -> Option<&Mapped> {
        let open = || {
            let file = Mapped::open(self.reverse_index.as_ref()?).ok()??;
            let end = rows_end(index);
            let fits = file.len() == end + 2 * self.hash.len()
                && file.starts_with(b"RIDX\0\0\0\x01")
                && file[end..].starts_with(index.pack_checksum());
            if !fits {
                self.warn_of_damage();
            }
            fits.then_some(file)
        };
        self.stored.get_or_init(open).as_ref()
    }

    fn check_rows(&self, index: &PackIndex) -> Rows {
        if let Some(file) = self.stored(index) {
            let rows = file[REVERSE_HEADER_LEN..rows_end(index)].as_chunks().0;
            let highest_row = rows.iter().map(|row| u32::from_be_bytes(*row)).max();
            if highest_row < Some(index.count()) && self.hash.trailer_matches(file) {
                return Rows::Stored;
            }
            self.warn_of_damage();
        }
        sorted_rows(index)
    }

    fn warn_of_damage(&self) {
        if let Some(path) = &self.reverse_index {
            // The directory may be an alternate, which a client must not learn of.
            let name = path.file_name().unwrap_or_default();
            warn(format_args!(
                "ignoring damaged reverse index '{}'",
                name.display()
            ));
        }
    }
}

fn rows_end(index: &PackIndex) -> usize {
    REVERSE_HEADER_LEN + 4 * index.count() as usize
}

#[inline]
fn stored_row(file: &[u8], position: u32) -> u32 {
    u32_at(file, REVERSE_HEADER_LEN + 4 * position as usize)
}

/// `None` if the `.rev` file names a row that the index lacks.
fn stored_offset(file: &[u8], index: &PackIndex, position: u32) -> Option<u64> {
    let row = stored_row(file, position);
    (row < index.count()).then(|| index.offset(row))
}

/// The position below `count` for which `offset_at` gives `offset`.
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

fn sorted_rows(index: &PackIndex) -> Rows {
    let row_bits = u32::BITS - index.count().leading_zeros();
    let mut keys: Vec<u64> = (0..index.count()).map(|row| index.offset(row)).collect();
    if keys.iter().all(|offset| offset.leading_zeros() >= row_bits) {
        // Plain numbers sort several times faster than pairs.
        keys.iter_mut()
            .zip(0..)
            .for_each(|(key, row)| *key = *key << row_bits | row);
        keys.sort_unstable();
        return Rows::Sorted(
            keys.iter()
                .map(|key| (key & ((1 << row_bits) - 1)) as u32)
                .collect(),
        );
    }
    let mut rows: Vec<u32> = (0..index.count()).collect();
    rows.sort_unstable_by_key(|&row| keys[row as usize]);
    Rows::Sorted(rows)
}
