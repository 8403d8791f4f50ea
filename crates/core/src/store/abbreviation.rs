//! Shortened object ids.

use std::collections::BTreeSet;

use super::ObjectStore;
use crate::error::Result;
use crate::file;
use crate::hash::ObjectId;

impl ObjectStore {
    /// The only object whose id starts with `digits`, of which there must be four or more.
    pub(crate) fn expand_id(&self, digits: &[u8]) -> Result<Option<ObjectId>> {
        let mut found = self.starting_with(&digits.to_ascii_lowercase())?;
        Ok(found.pop_first().filter(|_| found.is_empty()))
    }

    /// The shortest start of `id` that no other object shares. Its least length grows with the
    /// repository, so that it is likely to stay unique.
    pub fn abbreviate(&self, id: &ObjectId) -> Result<String> {
        let least = (self.catalog.packed_count().max(1).ilog2() as usize + 1)
            .div_ceil(2)
            .max(7);
        self.abbreviate_to(id, least)
    }

    /// As [`abbreviate`](Self::abbreviate), but with at least `least` digits.
    pub fn abbreviate_to(&self, id: &ObjectId, least: usize) -> Result<String> {
        let mut hex = id.to_string();
        let least = least.clamp(4, hex.len());
        let shared = |other: &ObjectId| {
            other
                .to_string()
                .bytes()
                .zip(hex.bytes())
                .take_while(|(left, right)| left == right)
                .count()
        };
        let others = self.starting_with(&hex.as_bytes()[..least])?;
        let len = others
            .iter()
            .filter(|other| *other != id)
            .map(|other| shared(other) + 1)
            .max();
        hex.truncate(len.unwrap_or(least));
        Ok(hex)
    }

    fn starting_with(&self, digits: &[u8]) -> Result<BTreeSet<ObjectId>> {
        let mut found = BTreeSet::new();
        let mut padded = digits.to_vec();
        padded.resize(self.hash.hex_len().max(digits.len()), b'0');
        let Some(first) = ObjectId::from_hex(self.hash, &padded).filter(|_| digits.len() >= 4)
        else {
            return Ok(found);
        };
        let fits = |id: &ObjectId| id.hex().as_ref().starts_with(digits);
        for index in self.catalog.packs.iter().map(|pack| &pack.index) {
            let mut low = 0;
            let mut high = index.count();
            while low < high {
                let row = low.midpoint(high);
                if index.id(row) < first {
                    low = row + 1
                } else {
                    high = row
                }
            }
            found.extend(
                (low..index.count())
                    .map(|row| index.id(row))
                    .take_while(fits),
            );
        }
        for objects in &self.directories {
            let id = |entry: &std::fs::DirEntry| {
                ObjectId::from_hex(
                    self.hash,
                    &[&digits[..2], entry.file_name().as_encoded_bytes()].concat(),
                )
            };
            found.extend(
                file::list(&objects.join(crate::text::as_path(&digits[..2])))?
                    .iter()
                    .filter_map(id)
                    .filter(fits),
            );
        }
        Ok(found)
    }
}
