//! `%(describe)`: the nearest tag, the number of commits since it, and the commit's abbreviated id.
//!
//! The result must be that of `git describe`, so the search has the same order and the same limit.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::history::Commits;
use packwire_core::store::ObjectNumber;
use packwire_core::text::{Budget, Glob};
use packwire_core::{Kind, Result, text};

use super::SubstExpander;

/// As in git, only this many tags are considered: the first that the walk meets.
const MAX_CANDIDATES: usize = 10;

/// The options `tags`, `abbrev`, `match` and `exclude`.
#[derive(Default)]
pub(super) struct DescribeOptions<'o> {
    include_lightweight: bool,
    abbrev: Option<usize>,
    matching: Vec<&'o [u8]>,
    excluded: Vec<&'o [u8]>,
}

impl<'o> DescribeOptions<'o> {
    /// Returns `None` if an option is unknown or has a bad value.
    pub(super) fn parse(
        written: impl Iterator<Item = (&'o [u8], Option<&'o [u8]>)>,
    ) -> Option<Self> {
        let mut options = Self::default();
        for option in written {
            match option {
                (b"tags", value) => {
                    options.include_lightweight = value.map_or(Some(true), text::parse_boolean)?
                }
                (b"abbrev", Some(abbrev)) => {
                    options.abbrev = Some(text::parse_decimal(abbrev)? as usize)
                }
                (b"match", Some(pattern @ [_, ..])) => options.matching.push(pattern),
                (b"exclude", Some(pattern @ [_, ..])) => options.excluded.push(pattern),
                _ => return None,
            }
        }
        Some(options)
    }

    fn accepts_name(&self, name: &[u8], budget: &mut Budget) -> Result<bool> {
        budget.earn();
        let mut any_of = |patterns: &[&[u8]]| -> Result<bool> {
            for pattern in patterns {
                if Glob::for_text(pattern, false).matches(name, budget)? {
                    return Ok(true);
                }
            }
            Ok(false)
        };
        Ok((self.matching.is_empty() || any_of(&self.matching)?) && !any_of(&self.excluded)?)
    }
}

struct DescribeTag {
    name: Vec<u8>,
    /// The tagger date, or `None` for a lightweight tag. Of several tags on a commit, the latest
    /// wins.
    date: Option<u64>,
}

/// Returns an empty text if no tag is reachable from the commit.
pub(super) fn describe(
    expander: &SubstExpander<'_>,
    options: &DescribeOptions<'_>,
) -> Result<Vec<u8>> {
    let store = expander.repository.objects()?;
    let mut commits = Commits::new(store, expander.repository.shallow_commits()?);
    let tags = tags_by_commit(expander, options, &mut commits)?;
    let Some(start) = store.find(&expander.commit)? else {
        return Ok(Vec::new());
    };
    let Some((tag, distance)) = nearest(&mut commits, start, &tags)? else {
        return Ok(Vec::new());
    };

    if distance == 0 || options.abbrev == Some(0) {
        return Ok(tag.name.clone());
    }
    let id = match options.abbrev {
        Some(abbrev) => store.abbreviate_to(&expander.commit, abbrev)?,
        None => expander.abbreviate(&expander.commit)?,
    };
    Ok([&tag.name, format!("-{distance}-g{id}").as_bytes()].concat())
}

/// The best of the tags that `options` accept, for each object that has any.
fn tags_by_commit(
    expander: &SubstExpander<'_>,
    options: &DescribeOptions<'_>,
    commits: &mut Commits<'_>,
) -> Result<HashMap<ObjectNumber, DescribeTag>> {
    let store = expander.repository.objects()?;
    let mut tags = HashMap::<ObjectNumber, DescribeTag>::default();
    let mut budget = Budget::default();
    expander.refs.for_each(&[b"refs/tags/"], |found| {
        let name = &found.name["refs/tags/".len()..];
        let peeled = expander.refs.peel(&found)?;
        let is_annotated = peeled.is_some();
        if !options.accepts_name(name, &mut budget)? {
            return Ok(());
        }
        if !is_annotated && !options.include_lightweight {
            return Ok(());
        }

        let tag_object = store.find(&found.id)?;
        let target = store.find(&peeled.unwrap_or(found.id))?;
        let Some((tag_object, target)) = tag_object.zip(target) else {
            return Ok(());
        };
        let date = if is_annotated {
            let data = commits.reader().read_as(tag_object, Kind::Tag)?;
            Some(tagger_date(&data).unwrap_or(0))
        } else {
            None
        };
        if tags.get(&target).is_none_or(|earlier| earlier.date < date) {
            tags.insert(
                target,
                DescribeTag {
                    name: name.to_vec(),
                    date,
                },
            );
        }
        Ok(())
    })?;
    Ok(tags)
}

fn tagger_date(tag: &[u8]) -> Option<u64> {
    let line = tag
        .lines()
        .take_while(|line| !line.is_empty())
        .find(|line| line.starts_with(b"tagger "))?;
    text::parse_decimal(line.rsplit_once_str("> ")?.1.split_str(" ").next()?)
}

/// A tag that the walk has met.
struct DescribeCandidate<'t> {
    tag: &'t DescribeTag,
    /// How many of the commits visited so far are not reachable from the tag.
    distance: usize,
}

/// The index of the candidate with the least distance. The first one wins a tie.
fn closest(candidates: &[DescribeCandidate<'_>]) -> Option<usize> {
    (0..candidates.len()).min_by_key(|&index| candidates[index].distance)
}

/// Finds the tag nearest to `start`, and its distance, by walking from the newest commit to the
/// oldest.
///
/// Once no more candidates can be added, the closest is chosen, and the walk goes on only to finish
/// counting its distance.
fn nearest<'t>(
    commits: &mut Commits<'_>,
    start: ObjectNumber,
    tags: &'t HashMap<ObjectNumber, DescribeTag>,
) -> Result<Option<(&'t DescribeTag, usize)>> {
    let mut candidates = Vec::new();
    let mut chosen = None;
    // For each commit seen, one bit for each candidate that reaches it.
    let mut reached_by = HashMap::from_iter([(start, 0u16)]);
    // Ordered by commit date, and for equal dates by the order of insertion.
    let mut queue = BinaryHeap::from([(0, Reverse(0), start)]);
    let mut visited = 0;

    while let Some((_, _, commit)) = queue.pop() {
        if chosen.is_none() && candidates.len() == MAX_CANDIDATES.min(tags.len()) {
            chosen = closest(&candidates);
        }

        let mut bits = reached_by[&commit];
        if chosen.is_none()
            && let Some(tag) = tags.get(&commit)
        {
            bits |= 1 << candidates.len();
            candidates.push(DescribeCandidate {
                tag,
                distance: visited,
            });
        }
        visited += 1;
        for (index, candidate) in candidates.iter_mut().enumerate() {
            if bits & (1 << index) == 0 {
                candidate.distance += 1;
            }
        }

        // Once the best candidate reaches every remaining commit, its distance is final.
        if let Some(best) = chosen.or_else(|| closest(&candidates)) {
            let bit = 1 << best;
            let reaches_the_rest = bits & bit != 0
                && queue
                    .iter()
                    .all(|(_, _, queued)| reached_by[queued] & bit != 0);
            if reaches_the_rest && (chosen.is_some() || queue.is_empty()) {
                chosen = Some(best);
                break;
            }
        }

        for &parent in commits.parents(commit)?.iter() {
            if !reached_by.contains_key(&parent) {
                let date = commits.time(parent)?.unwrap_or(0);
                queue.push((date, Reverse(reached_by.len()), parent));
            }
            *reached_by.entry(parent).or_default() |= bits;
        }
    }

    let best = chosen.or_else(|| closest(&candidates));
    Ok(best.map(|index| (candidates[index].tag, candidates[index].distance)))
}
