//! Listing a stack of sorted layers as one sorted list, by a k-way merge.
//!
//! Where several layers hold a name, the first layer wins. A layer that is corrupt and out of order
//! must not make the merge loop for ever.

use std::cmp::Ordering;

use memchr::memchr_iter;

use super::{Prefixes, RefValue};
use crate::error::{Error, Result};

/// A position in one layer. Call [`seek`](Self::seek) before any other method.
pub(super) trait Cursor {
    /// Moves to the first record whose name is not before `name`.
    fn seek(&mut self, name: &[u8]) -> Result<()>;

    /// Moves to the next record.
    fn advance(&mut self) -> Result<()>;

    /// The current record's name and value, or `None` at the end of the layer.
    fn record(&self) -> Option<(&[u8], &RefValue)>;

    /// Seeks to `name`, and returns its value if the layer has exactly that name.
    fn find(&mut self, name: &[u8]) -> Result<Option<RefValue>> {
        self.seek(name)?;
        Ok(self
            .record()
            .filter(|(found, _)| *found == name)
            .map(|(_, value)| value.clone()))
    }
}

/// The directories of `name` that could be refs themselves, shortest first. For `refs/heads/a/b`
/// they are `refs/heads` and `refs/heads/a`.
pub(super) fn directories_of(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr_iter(b'/', name).skip(1).map(|end| &name[..end])
}

/// The [`directories_of`] `name` for which `layer` has a record.
///
/// A name may have thousands of components, so each seek rules out as many directories as it can.
pub(super) fn records_above<'n>(layer: &mut dyn Cursor, name: &'n [u8]) -> Result<Vec<&'n [u8]>> {
    let mut found = Vec::new();
    let mut shortest = 0;
    for directory in directories_of(name) {
        if directory.len() < shortest {
            continue;
        }
        layer.seek(directory)?;
        let Some((next, _)) = layer
            .record()
            .filter(|(next, _)| next.starts_with(directory))
        else {
            break;
        };
        if next == directory {
            found.push(directory);
        }
        // The layer has no record between `directory` and `next`. So a directory that is shorter
        // than the prefix that `next` shares with `name` cannot have one.
        shortest = next
            .iter()
            .zip(name)
            .take_while(|(left, right)| left == right)
            .count();
    }
    Ok(found)
}

/// Visits in order each name that starts with a prefix in `wanted` and with none in `skipped`, with
/// its value in the first layer that has it. Skipped ranges are jumped over, and not read.
pub(super) fn for_each(
    layers: &mut [&mut dyn Cursor],
    wanted: &Prefixes,
    skipped: &Prefixes,
    mut visit: impl FnMut(&[u8], &RefValue) -> Result<()>,
) -> Result<()> {
    let mut tied = Vec::new();
    for prefix in wanted.iter() {
        seek_all(layers, prefix)?;
        let mut last_jump = Vec::new();
        while let Some((name, value)) = lowest(layers, &mut tied)
            && name.starts_with(prefix)
        {
            if let Some(after) = skipped.matching(name).and_then(first_name_after) {
                // A jump that does not go forward means that a layer is not sorted. Following
                // it could loop for ever.
                if last_jump >= after {
                    return Err(Error::corrupt("the refs are out of order"));
                }
                seek_all(layers, &after)?;
                last_jump = after;
            } else {
                visit(name, value)?;
                for &number in &tied {
                    layers[number].advance()?;
                }
            }
        }
    }
    Ok(())
}

fn seek_all(layers: &mut [&mut dyn Cursor], name: &[u8]) -> Result<()> {
    for layer in layers {
        layer.seek(name)?;
    }
    Ok(())
}

/// The current record with the lowest name. `tied` is set to the indexes of the layers at that name.
#[inline]
fn lowest<'c>(
    layers: &'c [&mut dyn Cursor],
    tied: &mut Vec<usize>,
) -> Option<(&'c [u8], &'c RefValue)> {
    // A single layer needs no comparison, once an earlier call has filled in `tied`.
    if let ([only], [0]) = (layers, &tied[..]) {
        return only.record();
    }

    let mut lowest: Option<(&[u8], &RefValue)> = None;
    for (number, layer) in layers.iter().enumerate() {
        let Some(record) = layer.record() else {
            continue;
        };
        let order = match lowest {
            Some((name, _)) => record.0.cmp(name),
            None => Ordering::Less,
        };
        if order.is_lt() {
            lowest = Some(record);
            tied.clear();
        }
        if order.is_le() {
            tied.push(number);
        }
    }
    lowest
}

/// The lowest name that sorts after every name that starts with `prefix`. Returns `None` if
/// `prefix` is empty or ends in the byte 0xff.
fn first_name_after(prefix: &[u8]) -> Option<Vec<u8>> {
    let (last, start) = prefix.split_last()?;
    Some([start, &[last.checked_add(1)?]].concat())
}

/// A cursor on a layer that is held in memory.
pub(super) struct MemoryCursor {
    records: Vec<(Vec<u8>, RefValue)>,
    position: usize,
}

impl MemoryCursor {
    pub(super) fn new(mut records: Vec<(Vec<u8>, RefValue)>) -> Self {
        records.sort_by(|left, right| left.0.cmp(&right.0));
        Self {
            records,
            position: 0,
        }
    }
}

impl Cursor for MemoryCursor {
    fn seek(&mut self, name: &[u8]) -> Result<()> {
        self.position = self
            .records
            .partition_point(|(found, _)| found.as_slice() < name);
        Ok(())
    }

    fn advance(&mut self) -> Result<()> {
        self.position += 1;
        Ok(())
    }

    fn record(&self) -> Option<(&[u8], &RefValue)> {
        self.records
            .get(self.position)
            .map(|(name, value)| (name.as_slice(), value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A layer in which every value is `label`, so that a result shows which layer it came from.
    fn layer(label: &str, names: &[&str]) -> MemoryCursor {
        let record = |name: &&str| (name.as_bytes().to_vec(), RefValue::Symbolic(label.into()));
        MemoryCursor::new(names.iter().map(record).collect())
    }

    fn prefixes(list: &str) -> Prefixes {
        list.split_whitespace().map(Vec::from).collect()
    }

    #[test]
    fn the_first_layer_wins_within_the_wanted_prefixes() {
        for (wanted, skipped, expected) in [
            ("a b c", "", "a/1=low a/2=top b/1=low c/1=top"),
            ("c a/2", "", "a/2=top c/1=top"),
            ("a b c", "a/ c", "b/1=low"),
            ("d", "", ""),
        ] {
            let mut top = layer("top", &["c/1", "a/2"]);
            let mut low = layer("low", &["a/1", "a/2", "b/1"]);
            let mut seen = Vec::new();
            let note = |name: &[u8], value: &RefValue| {
                if let RefValue::Symbolic(label) = value {
                    seen.push(format!("{}={}", name.escape_ascii(), label.escape_ascii()));
                }
                Ok(())
            };
            for_each(
                &mut [&mut top, &mut low],
                &prefixes(wanted),
                &prefixes(skipped),
                note,
            )
            .unwrap();
            assert_eq!(seen.join(" "), expected);
        }
    }

    #[test]
    fn only_whole_components_are_above_a_name() {
        let mut layer = layer("", &["refs/a", "refs/a/b-x", "refs/a/b/c", "refs/ab"]);
        let above = records_above(&mut layer, b"refs/a/b/c/d").unwrap();
        assert_eq!(above, [&b"refs/a"[..], b"refs/a/b/c"]);
    }
}
