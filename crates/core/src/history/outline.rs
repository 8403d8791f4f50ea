//! Finding the entries of a tree that its delta base does not have.
//!
//! Successive versions of a tree share nearly all their entries. Where a delta copies whole entries
//! from its base, those entries need no parsing, and no second report.

use crate::format::delta::{Delta, Instruction};
use crate::hash::HashKind;
use crate::object::TreeEntry;

/// A flag in an entry's offset. It means that the entry has not been reported, either for this tree
/// or for a delta base that it was copied from.
const UNREPORTED: u32 = 1 << 31;

/// The offsets of a tree's entries, and which entries have yet to be reported.
///
/// The default value stands for a tree that could not be parsed. A delta against such a tree shares
/// no entries with it.
#[derive(Default)]
pub(crate) struct TreeOutline {
    /// The offset of each entry, perhaps with [`UNREPORTED`] set, followed by the tree's length.
    starts: Vec<u32>,
    /// The indexes in `starts` of the entries that were parsed, rather than copied from the base.
    parsed: Vec<usize>,
    /// Whether the base was never reported, so that copied entries may be unreported too.
    inherits_unreported: bool,
    /// Whether [`report`](Self::report) has been called.
    reported: bool,
}

impl TreeOutline {
    /// The outline of the tree `data`, or `None` if that is not a well-formed tree. If the tree is
    /// stored as a delta, `base_and_delta` gives the outline of its base and the delta.
    pub(crate) fn of(
        hash: HashKind,
        data: &[u8],
        base_and_delta: Option<(&Self, Delta<'_>)>,
    ) -> Option<Self> {
        const TYPICAL_ENTRY_LEN: usize = 32;
        const SPARE_ENTRIES: usize = 8;

        if data.len() >= UNREPORTED as usize {
            return None;
        }
        let expected_entries = match base_and_delta {
            Some((base, _)) => base.starts.len(),
            None => data.len() / TYPICAL_ENTRY_LEN,
        };
        let mut outline = Self {
            starts: Vec::with_capacity(expected_entries + SPARE_ENTRIES),
            inherits_unreported: base_and_delta.is_some_and(|(base, _)| !base.reported),
            ..Self::default()
        };

        // `offset` is where the next entry starts in `data`.
        let mut offset = 0;
        if let Some((base, mut delta)) = base_and_delta {
            // How many bytes of `data` the instructions so far have produced.
            let mut produced = 0;
            while let Some(instruction) = delta.next_instruction() {
                let copied = match instruction {
                    Instruction::Copy(range) => range,
                    Instruction::Insert(bytes) => {
                        produced += bytes.len();
                        continue;
                    }
                };

                // Adding `shift` turns an offset in the base into an offset in `data`. An entry is
                // shared only if it lies wholly within this copy. Any other entry is parsed.
                let shift = produced.wrapping_sub(copied.start);
                while offset < produced + copied.len() {
                    let shared = if offset < produced {
                        &[]
                    } else {
                        base.whole_entries(offset.wrapping_sub(shift), copied.end)
                    };
                    offset = match shared.split_last() {
                        Some((end, entries @ [_, ..])) => {
                            outline.starts.extend(
                                entries.iter().map(|start| start.wrapping_add(shift as u32)),
                            );
                            ((end & !UNREPORTED) as usize).wrapping_add(shift)
                        }
                        _ => outline.parse_entry(hash, data, offset)?,
                    };
                }
                produced += copied.len();
            }
        }

        while offset < data.len() {
            offset = outline.parse_entry(hash, data, offset)?;
        }
        outline.starts.push(offset as u32);
        Some(outline)
    }

    /// Records the entry at `offset` as unreported, and returns the offset of the next entry.
    #[inline]
    fn parse_entry(&mut self, hash: HashKind, data: &[u8], offset: usize) -> Option<usize> {
        self.parsed.push(self.starts.len());
        self.starts.push(offset as u32 | UNREPORTED);
        Some(offset + TreeEntry::parse(hash, &data[offset..]).ok()?.len)
    }

    /// The offsets of the entries that lie wholly in `from..to`, followed by the end of the last
    /// one. Empty if no entry starts at `from`.
    fn whole_entries(&self, from: usize, to: usize) -> &[u32] {
        let offset = |start: &u32| (start & !UNREPORTED) as usize;
        let Ok(first) = self.starts.binary_search_by_key(&from, offset) else {
            return &[];
        };
        let rest = &self.starts[first..];
        &rest[..rest.partition_point(|start| offset(start) <= to)]
    }

    /// Calls `visit` for each entry that has not been reported for a delta base of this tree.
    #[inline]
    pub(crate) fn report(
        &mut self,
        hash: HashKind,
        data: &[u8],
        mut visit: impl FnMut(&TreeEntry<'_>),
    ) {
        if self.inherits_unreported {
            self.parsed = (0..self.starts.len())
                .filter(|&index| self.starts[index] & UNREPORTED != 0)
                .collect();
        }
        for index in std::mem::take(&mut self.parsed) {
            self.starts[index] &= !UNREPORTED;
            if let Ok(entry) = TreeEntry::parse(hash, &data[self.starts[index] as usize..]) {
                visit(&entry);
            }
        }
        self.reported = true;
    }
}
