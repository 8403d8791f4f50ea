//! An n-gram index that finds, among many globs, the few that may match a text.
//!
//! A glob such as `*.psd` can match only a text that contains `.psd`. So each glob is indexed under
//! one fragment of its literal text, and a search looks up every fragment of the text. The search
//! may find a glob that does not match, but must never miss one that does.

use foldhash::HashMap;

use super::{Budget, class};
use crate::error::Result;

/// Up to this many globs are faster to try than to look up.
const MAX_UNINDEXED: usize = 8;
/// Each length that is in use costs a search one look-up for each byte of the text.
const FRAGMENT_LENGTHS: [usize; 4] = [8, 4, 2, 1];

/// Up to eight bytes in lower case, packed into a number.
type Fragment = u64;

#[derive(Default)]
pub(super) struct FragmentIndex {
    /// The first few globs, and the globs without literal text. Every search returns these.
    unindexed: Vec<usize>,
    by_fragment: HashMap<Fragment, Vec<usize>>,
    /// The set of the [`FRAGMENT_LENGTHS`] in use. They are powers of two, so each is one bit.
    lengths: usize,
}

impl FragmentIndex {
    pub(super) fn insert(&mut self, glob: &[u8], number: usize) {
        if self.unindexed.len() >= MAX_UNINDEXED
            && let Some((fragment, len)) = self.rarest_fragment(glob)
        {
            self.by_fragment.entry(fragment).or_default().push(number);
            self.lengths |= len;
        } else {
            self.unindexed.push(number);
        }
    }

    /// Picks the fragment of `glob` that has the fewest globs so far, and returns it with its
    /// length. Globs that differ only in a small part thus end up indexed under that part.
    fn rarest_fragment(&self, glob: &[u8]) -> Option<(Fragment, usize)> {
        let mut rarest = None;
        let mut fewest = usize::MAX;
        for run in literal_runs(glob) {
            let Some(len) = FRAGMENT_LENGTHS.into_iter().find(|&len| len <= run.len()) else {
                continue;
            };
            for fragment in fragments(&run, len) {
                let count = self.by_fragment.get(&fragment).map_or(0, Vec::len);
                if count < fewest {
                    fewest = count;
                    rarest = Some((fragment, len));
                }
            }
        }
        rarest
    }

    /// Appends to `numbers`, once each, the globs that may match `text` or a suffix of it.
    pub(super) fn find(
        &self,
        text: &[u8],
        numbers: &mut Vec<usize>,
        budget: &mut Budget,
    ) -> Result<()> {
        numbers.extend(&self.unindexed);

        let mut found = Vec::new();
        for len in FRAGMENT_LENGTHS
            .into_iter()
            .filter(|len| self.lengths & len != 0)
        {
            budget.spend(2 * text.len())?;
            found.extend(
                fragments(text, len).filter(|fragment| self.by_fragment.contains_key(fragment)),
            );
        }

        budget.spend(4 * found.len())?;
        found.sort_unstable();
        found.dedup();
        for fragment in found {
            numbers.extend(&self.by_fragment[&fragment]);
        }
        Ok(())
    }
}

fn fragments(text: &[u8], len: usize) -> impl Iterator<Item = Fragment> {
    let pack =
        |fragment: Fragment, byte: &u8| fragment << 8 | Fragment::from(byte.to_ascii_lowercase());
    text.windows(len)
        .map(move |window| window.iter().fold(0, pack))
}

/// The runs of bytes that every text which `glob` matches must contain, ignoring case.
fn literal_runs(mut glob: &[u8]) -> Vec<Vec<u8>> {
    let mut runs = Vec::new();
    let mut run = Vec::new();
    loop {
        let (literal, len) = match *glob {
            [] | [b'\\'] => break,
            // `**/` can match the empty string, so its slash is not literal text.
            [b'*', b'*', b'/', ..] => (None, 3),
            [b'*' | b'?', ..] => (None, 1),
            [b'\\', _, ..] => (None, 2),
            // People write `*.[pP][nN][gG]` to ignore case.
            [b'[', one, other, b']', ..]
                if one.is_ascii_alphabetic() && one.eq_ignore_ascii_case(&other) =>
            {
                (Some(one), 4)
            }
            [b'[', ..] => (
                None,
                class::test(glob, 0, false).map_or(glob.len(), |class| class.len),
            ),
            [byte, ..] => (Some(byte), 1),
        };
        match literal {
            Some(byte) => run.push(byte),
            None if run.is_empty() => {}
            None => runs.push(std::mem::take(&mut run)),
        }
        glob = &glob[len..];
    }
    runs.push(run);
    runs
}
