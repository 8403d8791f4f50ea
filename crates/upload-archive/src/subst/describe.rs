//! `%(describe)`: the nearest tag, the distance from it, and the commit's id.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::history::Commits;
use packwire_core::store::ObjectNumber;
use packwire_core::text::{Budget, Glob};
use packwire_core::{Kind, Result, text};

use super::Expander;

/// As in git, only the first tags that the walk meets compete.
const MAX_CANDIDATES: usize = 10;

#[derive(Default)]
pub(super) struct Options<'o> {
    lightweight_too: bool,
    digits: Option<usize>,
    matching: Vec<&'o [u8]>,
    excluded: Vec<&'o [u8]>,
}

impl<'o> Options<'o> {
    /// `None` if one is not understood.
    pub(super) fn parse(
        written: impl Iterator<Item = (&'o [u8], Option<&'o [u8]>)>,
    ) -> Option<Self> {
        let mut options = Self::default();
        for option in written {
            match option {
                (b"tags", value) => {
                    options.lightweight_too = value.map_or(Some(true), text::parse_boolean)?
                }
                (b"abbrev", Some(digits)) => {
                    options.digits = Some(text::parse_decimal(digits)? as usize)
                }
                (b"match", Some(pattern @ [_, ..])) => options.matching.push(pattern),
                (b"exclude", Some(pattern @ [_, ..])) => options.excluded.push(pattern),
                _ => return None,
            }
        }
        Some(options)
    }

    fn takes(&self, name: &[u8], budget: &mut Budget) -> Result<bool> {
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

struct Tag {
    name: Vec<u8>,
    /// The tagger's date, if it is annotated. The latest of a commit's tags names it.
    date: Option<u64>,
}

/// Empty if no tag is an ancestor.
pub(super) fn describe(expander: &Expander<'_>, options: &Options<'_>) -> Result<Vec<u8>> {
    let store = expander.repository.objects()?;
    let mut commits = Commits::new(store, expander.repository.shallow_commits()?);
    let tags = tags_by_commit(expander, options, &mut commits)?;
    let Some(start) = store.find(&expander.commit)? else {
        return Ok(Vec::new());
    };
    let Some((tag, distance)) = nearest(&mut commits, start, &tags)? else {
        return Ok(Vec::new());
    };
    let id = match options.digits {
        _ if distance == 0 => return Ok(tag.name.clone()),
        Some(0) => return Ok(tag.name.clone()),
        Some(digits) => store.abbreviate_to(&expander.commit, digits)?,
        None => expander.abbreviate(&expander.commit)?,
    };
    Ok([&tag.name, format!("-{distance}-g{id}").as_bytes()].concat())
}

fn tags_by_commit(
    expander: &Expander<'_>,
    options: &Options<'_>,
    commits: &mut Commits<'_>,
) -> Result<HashMap<ObjectNumber, Tag>> {
    let store = expander.repository.objects()?;
    let mut tags = HashMap::<ObjectNumber, Tag>::default();
    let mut budget = Budget::default();
    expander.refs.for_each(&[b"refs/tags/"], |found| {
        let name = &found.name["refs/tags/".len()..];
        let peeled = expander.refs.peel(&found)?;
        if !options.takes(name, &mut budget)? || peeled.is_none() && !options.lightweight_too {
            return Ok(());
        }
        let Some((own, target)) = store
            .find(&found.id)?
            .zip(store.find(&peeled.unwrap_or(found.id))?)
        else {
            return Ok(());
        };
        let date = peeled
            .map(|_| {
                commits
                    .reader()
                    .read_as(own, Kind::Tag)
                    .map(|tag| tagger_date(&tag).unwrap_or(0))
            })
            .transpose()?;
        if tags.get(&target).is_none_or(|earlier| earlier.date < date) {
            tags.insert(
                target,
                Tag {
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

/// Walks by date. A tag's distance is the number of commits met that it does not reach.
fn nearest<'t>(
    commits: &mut Commits<'_>,
    start: ObjectNumber,
    tags: &'t HashMap<ObjectNumber, Tag>,
) -> Result<Option<(&'t Tag, usize)>> {
    let mut candidates: Vec<(&Tag, usize)> = Vec::new();
    // For each commit, a bit for each candidate that reaches it.
    let mut reached_by = HashMap::from_iter([(start, 0u16)]);
    let mut queue = BinaryHeap::from([(0, Reverse(0), start)]);
    let mut met = 0;
    let mut chosen = None;
    while let Some((_, _, slot)) = queue.pop() {
        let best = || (0..candidates.len()).min_by_key(|&number| candidates[number].1);
        chosen = chosen
            .or_else(|| best().filter(|_| candidates.len() == MAX_CANDIDATES.min(tags.len())));
        let mut bits = reached_by[&slot];
        if let Some(tag) = tags.get(&slot).filter(|_| chosen.is_none()) {
            bits |= 1 << candidates.len();
            candidates.push((tag, met));
        }
        met += 1;
        for (number, (_, distance)) in candidates.iter_mut().enumerate() {
            *distance += usize::from(bits & 1 << number == 0);
        }
        // Once all that is left is reached by the nearest, nothing can change.
        let nearest =
            chosen.or_else(|| (0..candidates.len()).min_by_key(|&number| candidates[number].1));
        if nearest.is_some_and(|number| {
            bits & 1 << number != 0
                && queue
                    .iter()
                    .all(|(_, _, other)| reached_by[other] & 1 << number != 0)
                && (chosen.is_some() || queue.is_empty())
        }) {
            return Ok(nearest.map(|number| candidates[number]));
        }
        for &parent in commits.parents(slot)?.iter() {
            if !reached_by.contains_key(&parent) {
                queue.push((
                    commits.time(parent)?.unwrap_or(0),
                    Reverse(reached_by.len()),
                    parent,
                ));
            }
            *reached_by.entry(parent).or_default() |= bits;
        }
    }
    Ok(chosen
        .map(|number| candidates[number])
        .or(candidates.into_iter().min_by_key(|&(_, distance)| distance)))
}
