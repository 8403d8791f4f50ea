//! Between an object's *row* in a pack's index and its *position* in the pack itself.
//!
//! Nothing is computed until it is asked for. A few questions are answered by searching;
//! after many, tables are built.

use std::path::PathBuf;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

use super::index::PackIndex;
use super::u32_at;
use crate::hash::HashKind;
use crate::mapped::Mapped;
use crate::trace::warn;

const REVERSE_HEADER_LEN: usize = 12;

/// A search costs about as much as this many rows of the tables.
const ROWS_PER_SEARCH: u32 = 64;

pub(super) struct PackOrder {
    /// The `.rev` file to try.
    reverse_index: Option<PathBuf>,
    hash: HashKind,
    rows: OnceLock<Rows>,
    tables: OnceLock<Tables>,
    searches: AtomicU32,
}

/// The row of each position.
enum Rows {
    Stored(Mapped),
    Sorted(Vec<u32>),
}

struct Tables {
    offset_by_position: Vec<u64>,
    position_by_row: Vec<u32>,
}

impl PackOrder {
    pub(super) fn new(reverse_index: Option<PathBuf>, hash: HashKind) -> Self {
        Self { reverse_index, hash, rows: OnceLock::new(), tables: OnceLock::new(), searches: AtomicU32::new(0) }
    }

    #[inline]
    pub(super) fn row(&self, index: &PackIndex, position: u32) -> u32 {
        match self.rows.get_or_init(|| self.stored_rows(index).unwrap_or_else(|| sorted_rows(index))) {
            Rows::Stored(file) => u32_at(file, REVERSE_HEADER_LEN + 4 * position as usize),
            Rows::Sorted(rows) => rows[position as usize],
        }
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
            Some(tables) => tables.offset_by_position.binary_search(&offset).ok().map(|position| position as u32),
            None => self.search(index, offset),
        }
    }

    fn search(&self, index: &PackIndex, offset: u64) -> Option<u32> {
        let (mut low, mut high) = (0u32, index.count());
        while low < high {
            let middle = low.midpoint(high);
            match self.offset(index, middle).cmp(&offset) {
                std::cmp::Ordering::Less => low = middle + 1,
                std::cmp::Ordering::Greater => high = middle,
                std::cmp::Ordering::Equal => return Some(middle),
            }
        }
        None
    }

    #[inline]
    fn tables_if_due(&self, index: &PackIndex) -> Option<&Tables> {
        self.tables.get().or_else(|| {
            let due = self.searches.fetch_add(1, Ordering::Relaxed) > index.count() / ROWS_PER_SEARCH;
            due.then(|| self.tables.get_or_init(|| self.build_tables(index)))
        })
    }

    fn build_tables(&self, index: &PackIndex) -> Tables {
        let mut position_by_row = vec![0; index.count() as usize];
        let offset_of = |position| {
            let row = self.row(index, position);
            position_by_row[row as usize] = position;
            index.offset(row)
        };
        Tables { offset_by_position: (0..index.count()).map(offset_of).collect(), position_by_row }
    }

    fn stored_rows(&self, index: &PackIndex) -> Option<Rows> {
        let path = self.reverse_index.as_ref()?;
        let file = Mapped::open(path).ok()??;
        let end = REVERSE_HEADER_LEN + 4 * index.count() as usize;
        let highest_row =
            || file[REVERSE_HEADER_LEN..end].as_chunks().0.iter().map(|row| u32::from_be_bytes(*row)).max();
        let sound = file.len() == end + 2 * self.hash.len()
            && file.starts_with(b"RIDX\0\0\0\x01")
            && file[end..].starts_with(index.pack_checksum())
            && self.hash.trailer_matches(&file)
            && highest_row() < Some(index.count());
        if !sound {
            warn(format_args!("ignoring damaged reverse index '{}'", path.display()));
        }
        sound.then_some(Rows::Stored(file))
    }
}

fn sorted_rows(index: &PackIndex) -> Rows {
    let row_bits = u32::BITS - index.count().leading_zeros();
    let mut keys: Vec<u64> = (0..index.count()).map(|row| index.offset(row)).collect();
    if keys.iter().all(|offset| offset.leading_zeros() >= row_bits) {
        // Plain numbers sort several times faster than pairs.
        keys.iter_mut().zip(0..).for_each(|(key, row)| *key = *key << row_bits | row);
        keys.sort_unstable();
        return Rows::Sorted(keys.iter().map(|key| (key & ((1 << row_bits) - 1)) as u32).collect());
    }
    let mut rows: Vec<u32> = (0..index.count()).collect();
    rows.sort_unstable_by_key(|&row| keys[row as usize]);
    Rows::Sorted(rows)
}
