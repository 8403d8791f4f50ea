//! Finding the entries of a tree that its delta base does not have.

use crate::format::delta::{Delta, Instruction};
use crate::hash::HashKind;
use crate::object::TreeEntry;

/// Marks an entry that has only been met in trees whose entries nobody asked for.
const UNREPORTED: u32 = 1 << 31;

/// Where the entries of a tree start, and last where it ends. The default stands for a
/// tree that could not be parsed: deltas on it share nothing with it.
#[derive(Default)]
pub(crate) struct Outline {
    starts: Vec<u32>,
    /// The entries that were parsed for this tree, rather than taken over from its base.
    own: Vec<usize>,
    inherits_unreported: bool,
    reported: bool,
}

impl Outline {
    /// `None` if `data` is not a well-formed tree.
    pub(crate) fn of(
        hash: HashKind,
        data: &[u8],
        derived: Option<(&Self, Delta<'_>)>,
    ) -> Option<Self> {
        u32::try_from(data.len())
            .ok()
            .filter(|&len| len < UNREPORTED)?;
        let mut outline = Self {
            starts: Vec::with_capacity(
                derived.map_or(data.len() / 32, |(base, _)| base.starts.len()) + 8,
            ),
            inherits_unreported: derived.is_some_and(|(base, _)| !base.reported),
            ..Self::default()
        };
        let mut place = 0;
        if let Some((base, mut delta)) = derived {
            let mut made = 0;
            while let Some(instruction) = delta.next_instruction() {
                let copied = match instruction {
                    Instruction::Copy(range) => range,
                    Instruction::Insert(bytes) => {
                        made += bytes.len();
                        continue;
                    }
                };
                let shift = made.wrapping_sub(copied.start);
                while place < made + copied.len() {
                    let shared = if place < made {
                        &[]
                    } else {
                        base.whole_entries(place.wrapping_sub(shift), copied.end)
                    };
                    place = match shared.split_last() {
                        Some((end, entries @ [_, ..])) => {
                            outline.starts.extend(
                                entries.iter().map(|start| start.wrapping_add(shift as u32)),
                            );
                            ((end & !UNREPORTED) as usize).wrapping_add(shift)
                        }
                        _ => outline.parse_entry(hash, data, place)?,
                    };
                }
                made += copied.len();
            }
        }
        while place < data.len() {
            place = outline.parse_entry(hash, data, place)?;
        }
        outline.starts.push(place as u32);
        Some(outline)
    }

    /// Returns where the next entry starts.
    #[inline]
    fn parse_entry(&mut self, hash: HashKind, data: &[u8], place: usize) -> Option<usize> {
        self.own.push(self.starts.len());
        self.starts.push(place as u32 | UNREPORTED);
        Some(place + TreeEntry::parse(hash, &data[place..]).ok()?.len)
    }

    /// The starts from `from`, if an entry starts there, up to the last that is within `to`.
    fn whole_entries(&self, from: usize, to: usize) -> &[u32] {
        let offset = |start: &u32| (start & !UNREPORTED) as usize;
        let Ok(first) = self.starts.binary_search_by_key(&from, offset) else {
            return &[];
        };
        let rest = &self.starts[first..];
        &rest[..rest.partition_point(|start| offset(start) <= to)]
    }

    /// Visits the entries that have not been reported for any base of this tree.
    #[inline]
    pub(crate) fn report(
        &mut self,
        hash: HashKind,
        data: &[u8],
        mut visit: impl FnMut(&TreeEntry<'_>),
    ) {
        if self.inherits_unreported {
            self.own = (0..self.starts.len())
                .filter(|&number| self.starts[number] & UNREPORTED != 0)
                .collect();
        }
        for number in std::mem::take(&mut self.own) {
            self.starts[number] &= !UNREPORTED;
            TreeEntry::parse(hash, &data[self.starts[number] as usize..])
                .iter()
                .for_each(&mut visit);
        }
        self.reported = true;
    }
}
