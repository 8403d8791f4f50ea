//! Listing a stack of sorted layers as one.

use memchr::memchr_iter;

use super::{Prefixes, Value};
use crate::error::{Error, Result};

/// A place in one layer. It is nowhere until the first seek.
pub(super) trait Cursor {
    /// Moves to the first record whose name is not before `name`.
    fn seek(&mut self, name: &[u8]) -> Result<()>;

    fn advance(&mut self) -> Result<()>;

    /// `None` at the end.
    fn record(&self) -> Option<(&[u8], &Value)>;

    fn find(&mut self, name: &[u8]) -> Result<Option<Value>> {
        self.seek(name)?;
        Ok(self
            .record()
            .filter(|(found, _)| *found == name)
            .map(|(_, value)| value.clone()))
    }
}

/// The starts of `name` that could be refs themselves, shortest first: those before a slash, `refs` aside.
pub(super) fn directories_of(name: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr_iter(b'/', name).skip(1).map(|end| &name[..end])
}

/// Those of the [`directories_of`] `name` for which `layer` has a record.
///
/// A name may have thousands of steps, so each seek also rules out all the steps that it can.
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
        // A longer start of `next` sorts before it, so the seek would have stopped there.
        shortest = next
            .iter()
            .zip(name)
            .take_while(|(left, right)| left == right)
            .count();
    }
    Ok(found)
}

/// Where layers hold the same name, the first one wins.
pub(super) fn for_each(
    layers: &mut [&mut dyn Cursor],
    wanted: &Prefixes,
    skipped: &Prefixes,
    mut visit: impl FnMut(&[u8], &Value) -> Result<()>,
) -> Result<()> {
    let mut tied = Vec::new();
    for prefix in wanted.iter() {
        layers.iter_mut().try_for_each(|layer| layer.seek(prefix))?;
        let mut last_jump = Vec::new();
        while let Some((name, value)) =
            lowest(layers, &mut tied).filter(|(name, _)| name.starts_with(prefix))
        {
            if let Some(after) = skipped.matching(name).and_then(first_name_after) {
                // In a layer that is not really sorted, a second jump could go round for ever.
                if last_jump >= after {
                    return Err(Error::corrupt("the refs are out of order"));
                }
                layers.iter_mut().try_for_each(|layer| layer.seek(&after))?;
                last_jump = after;
            } else {
                visit(name, value)?;
                tied.iter()
                    .try_for_each(|&number| layers[number].advance())?;
            }
        }
    }
    Ok(())
}

/// The record with the lowest name. `tied` gets every layer that is at that name.
#[inline]
fn lowest<'c>(
    layers: &'c [&mut dyn Cursor],
    tied: &mut Vec<usize>,
) -> Option<(&'c [u8], &'c Value)> {
    if let ([only], [0]) = (layers, &tied[..]) {
        return only.record();
    }
    let mut lowest: Option<(&[u8], &Value)> = None;
    for (number, layer) in layers.iter().enumerate() {
        let Some(record) = layer.record() else {
            continue;
        };
        let order = lowest.map_or(std::cmp::Ordering::Less, |(name, _)| record.0.cmp(name));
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

fn first_name_after(prefix: &[u8]) -> Option<Vec<u8>> {
    let (last, start) = prefix.split_last()?;
    Some([start, &[last.checked_add(1)?]].concat())
}

/// A layer held in memory.
pub(super) struct Listed {
    records: Vec<(Vec<u8>, Value)>,
    place: usize,
}

impl Listed {
    pub(super) fn new(mut records: Vec<(Vec<u8>, Value)>) -> Self {
        records.sort_by(|left, right| left.0.cmp(&right.0));
        Self { records, place: 0 }
    }
}

impl Cursor for Listed {
    fn seek(&mut self, name: &[u8]) -> Result<()> {
        self.place = self
            .records
            .partition_point(|(found, _)| found.as_slice() < name);
        Ok(())
    }

    fn advance(&mut self) -> Result<()> {
        self.place += 1;
        Ok(())
    }

    fn record(&self) -> Option<(&[u8], &Value)> {
        self.records
            .get(self.place)
            .map(|(name, value)| (name.as_slice(), value))
    }
}
