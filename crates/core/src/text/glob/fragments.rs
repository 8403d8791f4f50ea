//! Finds, among many globs, the few that may match a text.
//!
//! A glob such as `*.psd` can match only a text that holds `.psd`. So each glob is kept under one
//! fragment of its plain text, and a text looks up the fragments that it holds. That may find a glob
//! that does not match, but must never miss one that does.

use foldhash::HashMap;

use super::{Budget, class};
use crate::error::Result;

/// So many globs are quicker to try than to look up.
const FEW: usize = 8;
/// Each length in use costs a text one look-up for each of its bytes.
const LENGTHS: [usize; 4] = [8, 4, 2, 1];

/// Up to eight bytes, in lower case.
type Fragment = u64;

#[derive(Default)]
pub(super) struct FragmentIndex {
    /// The first few globs, and those without plain text. Every text finds them.
    always: Vec<usize>,
    by_fragment: HashMap<Fragment, Vec<usize>>,
    /// Which of [`LENGTHS`] are in use. Each of them is a bit of its own.
    lengths: usize,
}

impl FragmentIndex {
    pub(super) fn insert(&mut self, glob: &[u8], number: usize) {
        if self.always.len() >= FEW
            && let Some((fragment, len)) = self.rarest_fragment(glob)
        {
            self.by_fragment.entry(fragment).or_default().push(number);
            self.lengths |= len;
        } else {
            self.always.push(number);
        }
    }

    /// The fragment that the fewest globs are kept under, and its length. Globs that differ only in
    /// a small part thus come to be kept under that part.
    fn rarest_fragment(&self, glob: &[u8]) -> Option<(Fragment, usize)> {
        let mut rarest = None;
        let mut fewest = usize::MAX;
        for run in plain_runs(glob) {
            let Some(len) = LENGTHS.into_iter().find(|&len| len <= run.len()) else {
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

    /// Adds the numbers of the globs that may match `text` or its end, each of them once.
    pub(super) fn find(
        &self,
        text: &[u8],
        numbers: &mut Vec<usize>,
        budget: &mut Budget,
    ) -> Result<()> {
        numbers.extend(&self.always);
        let mut found = Vec::new();
        for len in LENGTHS.into_iter().filter(|len| self.lengths & len != 0) {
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

/// The stretches of `glob` that every text which it matches must hold, in one case or the other.
fn plain_runs(mut glob: &[u8]) -> Vec<Vec<u8>> {
    let mut runs = Vec::new();
    let mut run = Vec::new();
    loop {
        let (plain, len) = match *glob {
            [] | [b'\\'] => break,
            // `**/` can stand for nothing, not even its slash.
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
        match plain {
            Some(byte) => run.push(byte),
            None if run.is_empty() => {}
            None => runs.push(std::mem::take(&mut run)),
        }
        glob = &glob[len..];
    }
    runs.push(run);
    runs
}
