//! Lists what a server's answer holds, with git indexing its pack, so that two answers can be compared.

use std::collections::BTreeSet;
use std::fs;

use anyhow::{Context, Result, ensure};

use crate::git::Git;

pub(super) struct AnswerReader<'g> {
    served: &'g Git,
    /// The previous pack and its object ids. Indexing is slow, and servers often send the same pack.
    last_pack: (Vec<u8>, Vec<String>),
}

impl<'g> AnswerReader<'g> {
    pub(super) fn new(served: &'g Git) -> Self {
        Self {
            served,
            last_pack: Default::default(),
        }
    }

    /// The answer's lines, and the id of each object in its pack.
    pub(super) fn contents(
        &mut self,
        mut answer: &[u8],
        has_pack: bool,
    ) -> Result<BTreeSet<String>> {
        let mut items = BTreeSet::new();
        let mut pack = Vec::new();
        while let Some(digits) = answer.split_off(..4) {
            let len = usize::from_str_radix(str::from_utf8(digits)?, 16)?;
            match answer
                .split_off(..len.saturating_sub(4))
                .context("the answer is cut short")?
            {
                // Side-band 1 carries the pack, and side-band 2 progress.
                [] | [2, ..] => {}
                [1, data @ ..] => pack.extend_from_slice(data),
                line => {
                    items.insert(String::from_utf8_lossy(line).trim_end().to_owned());
                }
            }
        }
        ensure!(
            has_pack != pack.is_empty() && !items.is_empty(),
            "the answer is not of the expected sort"
        );
        if has_pack && pack != self.last_pack.0 {
            let ids = object_ids(&pack, self.served)?;
            self.last_pack = (pack, ids);
        }
        items.extend(self.last_pack.1.iter().cloned());
        Ok(items)
    }
}

/// Whether a push's report has the pack unpacked and no ref refused.
pub(super) fn is_accepted(answer: &[u8]) -> bool {
    String::from_utf8_lossy(answer)
        .split_once("unpack ok\n")
        .is_some_and(|(_, report)| !report.contains("ng refs/"))
}

fn object_ids(pack: &[u8], served: &Git) -> Result<Vec<String>> {
    // The bases of a thin pack come from the served repository.
    let scratch = tempfile::tempdir()?;
    let receiver = served.borrower(scratch.path())?;
    receiver.feed(
        ["index-pack", "--stdin", "--fix-thin", "received.pack"],
        pack,
    )?;

    // Each line is an offset, an id and a CRC. The added bases lie after the pack's own objects.
    let index = receiver.feed(
        [
            "show-index",
            &format!("--object-format={}", served.object_format()?),
        ],
        &fs::read(scratch.path().join("received.idx"))?,
    )?;
    let row = |line: &str| {
        line.split_once(' ').and_then(|(offset, rest)| {
            Some((
                offset.parse::<u64>().ok()?,
                rest.split(' ').next()?.to_owned(),
            ))
        })
    };
    let mut rows = index
        .lines()
        .map(row)
        .collect::<Option<Vec<_>>>()
        .context("bad output from git show-index")?;
    rows.sort_unstable();
    let count = u32::from_be_bytes(pack[8..12].try_into()?) as usize;
    Ok(rows.into_iter().take(count).map(|(_, id)| id).collect())
}
