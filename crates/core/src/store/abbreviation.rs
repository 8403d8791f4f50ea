//! Abbreviated object ids: making them, and expanding them.

use std::collections::BTreeSet;

use super::ObjectStore;
use crate::error::Result;
use crate::file;
use crate::hash::ObjectId;

/// As in git, no abbreviation is shorter than this.
const MIN_ABBREV: usize = 4;
/// The length of an abbreviation in a small repository.
const DEFAULT_ABBREV: usize = 7;

impl ObjectStore {
    /// The id that starts with `digits`. Returns `None` if no id or several ids do, or if there are
    /// fewer than four digits.
    pub(crate) fn expand_id(&self, digits: &[u8]) -> Result<Option<ObjectId>> {
        let mut found = self.starting_with(&digits.to_ascii_lowercase())?;
        if found.len() == 1 {
            Ok(found.pop_first())
        } else {
            Ok(None)
        }
    }

    /// The shortest prefix of `id` that no other object shares. As with `core.abbrev=auto`, the
    /// minimum length grows with the repository, so that the prefix is likely to stay unique.
    pub fn abbreviate(&self, id: &ObjectId) -> Result<String> {
        // Among 2^n ids, two are likely to share their first 2n bits, which are n/2 hex digits.
        let count_bits = self.catalog.packed_count().max(1).ilog2() as usize + 1;
        self.abbreviate_to(id, count_bits.div_ceil(2).max(DEFAULT_ABBREV))
    }

    /// Like [`abbreviate`](Self::abbreviate), but with at least `min_len` digits, and never fewer
    /// than four.
    pub fn abbreviate_to(&self, id: &ObjectId, min_len: usize) -> Result<String> {
        let mut hex = id.to_string();
        let min_len = min_len.clamp(MIN_ABBREV, hex.len());
        let shared = |other: &ObjectId| {
            other
                .to_string()
                .bytes()
                .zip(hex.bytes())
                .take_while(|(left, right)| left == right)
                .count()
        };
        let others = self.starting_with(&hex.as_bytes()[..min_len])?;
        let len = others
            .iter()
            .filter(|other| *other != id)
            .map(|other| shared(other) + 1)
            .max();
        hex.truncate(len.unwrap_or(min_len));
        Ok(hex)
    }

    /// The ids of all packed and loose objects that start with the lower-case hex `digits`.
    fn starting_with(&self, digits: &[u8]) -> Result<BTreeSet<ObjectId>> {
        let mut found = BTreeSet::new();
        if digits.len() < MIN_ABBREV {
            return Ok(found);
        }
        let mut padded = digits.to_vec();
        padded.resize(self.hash.hex_len().max(digits.len()), b'0');
        let Some(first) = ObjectId::from_hex(self.hash, &padded) else {
            return Ok(found);
        };
        let has_prefix = |id: &ObjectId| id.hex().as_ref().starts_with(digits);

        for index in self.catalog.packs.iter().map(|pack| &pack.index) {
            let mut low = 0;
            let mut high = index.count();
            while low < high {
                let middle = low.midpoint(high);
                if index.id(middle) < first {
                    low = middle + 1
                } else {
                    high = middle
                }
            }
            found.extend(
                (low..index.count())
                    .map(|position| index.id(position))
                    .take_while(has_prefix),
            );
        }

        let fan_out = &digits[..2];
        for objects in &self.directories {
            for entry in file::list(&objects.join(crate::text::as_path(fan_out)))? {
                let hex = [fan_out, entry.file_name().as_encoded_bytes()].concat();
                if let Some(id) = ObjectId::from_hex(self.hash, &hex)
                    && has_prefix(&id)
                {
                    found.insert(id);
                }
            }
        }
        Ok(found)
    }
}
