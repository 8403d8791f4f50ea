//! The verdict on each of many tips, and the shallow commits that each of them needs.
//!
//! The cost is a few walks of the new history, whatever the number of tips and of cuts.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::Connectivity;
use super::flaws::{Flaw, FlawSearch, commits_behind};
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::store::ObjectNumber;

/// What [`Connectivity::check_each`] has found. The default says that every tip is complete.
#[derive(Debug, Default)]
pub struct Completeness {
    flaws: HashMap<ObjectId, Flaw>,
    /// The cuts below which history really is lacking.
    cuts: HashMap<ObjectNumber, ObjectId>,
    /// For each commit above such a cut, the parents that lead to one. A list of cuts for each
    /// tip could take the square of this room.
    ways_down: HashMap<ObjectNumber, Vec<ObjectNumber>>,
    /// The tips that need a cut, with their commits.
    cut_tips: HashMap<ObjectId, ObjectNumber>,
}

impl Completeness {
    /// Why the tip is incomplete even with all the cuts, if it is.
    pub fn flaw(&self, tip: &ObjectId) -> Option<&Error> {
        self.flaws.get(tip).map(Arc::as_ref)
    }

    /// Whether the tip is complete only if history is cut.
    pub fn needs_cuts(&self, tip: &ObjectId) -> bool {
        self.cut_tips.contains_key(tip)
    }

    /// The commits that must become shallow before refs point at `tips`.
    pub fn cuts_for(&self, tips: impl IntoIterator<Item = ObjectId>) -> Vec<ObjectId> {
        let mut pending: Vec<ObjectNumber> = tips
            .into_iter()
            .filter_map(|tip| self.cut_tips.get(&tip).copied())
            .collect();
        let mut seen = HashSet::default();
        let mut cuts = Vec::new();
        while let Some(slot) = pending.pop() {
            if seen.insert(slot) {
                cuts.extend(self.cuts.get(&slot));
                pending.extend(self.ways_down.get(&slot).into_iter().flatten());
            }
        }
        cuts
    }

    /// Notes the ways from the new commits down to the cuts.
    fn trace_ways(&mut self, search: &mut FlawSearch<'_>) -> Result<()> {
        let mut children: HashMap<ObjectNumber, Vec<ObjectNumber>> = HashMap::default();
        for &slot in &search.new_commits {
            for &parent in search.commits.get(slot)?.parents.iter() {
                children.entry(parent).or_default().push(slot);
            }
        }
        let mut pending: Vec<ObjectNumber> = self.cuts.keys().copied().collect();
        while let Some(slot) = pending.pop() {
            for child in children.remove(&slot).unwrap_or_default() {
                self.ways_down.entry(child).or_default().push(slot);
                pending.push(child);
            }
        }
        Ok(())
    }
}

impl Connectivity<'_> {
    /// As [`check`](Self::check) for each of `tips` by itself, if the history may also end at `cuts`.
    pub fn check_each(&self, tips: &[ObjectId], cuts: &[ObjectId]) -> Result<Completeness> {
        // A cut that came in the pack is all but sure to be needed.
        if !cuts.iter().any(|cut| self.received.holds(cut)) && self.check(tips).is_ok() {
            return Ok(Completeness::default());
        }
        let mut search = FlawSearch::new(self, tips, cuts)?;
        let mut found = Completeness {
            flaws: self.flaws(&mut search, tips, cuts)?,
            ..Completeness::default()
        };

        let store = &self.received.objects;
        let offered: HashSet<ObjectNumber> = cuts.iter().map(|cut| store.number_of(cut)).collect();
        let met: Vec<_> = search
            .new_commits
            .iter()
            .filter(|slot| offered.contains(slot))
            .map(|&slot| store.id(slot))
            .collect();
        if met.is_empty() {
            return Ok(found);
        }
        // Cutting below a commit whose history we have would hide that history.
        let needed = self.flaws(&mut FlawSearch::new(self, &met, &[])?, &met, &[])?;
        found.cuts = needed
            .into_keys()
            .map(|cut| (store.number_of(&cut), cut))
            .collect();
        found.trace_ways(&mut search)?;
        for tip in tips.iter().filter(|tip| !found.flaws.contains_key(tip)) {
            if let [commit] = commits_behind(&mut search.commits, &[*tip])[..]
                && (found.cuts.contains_key(&commit) || found.ways_down.contains_key(&commit))
            {
                found.cut_tips.insert(*tip, commit);
            }
        }
        Ok(found)
    }

    /// As [`check`](Self::check) if the history may also end at `cuts`. Returns those that it does end at.
    /// For more than one tip, [`check_each`](Self::check_each) is far cheaper.
    pub fn check_with_cuts(&self, tip: &ObjectId, cuts: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let mut found = self.check_each(&[*tip], cuts)?;
        if let Some(flaw) = found.flaws.remove(tip) {
            return Err(
                Arc::try_unwrap(flaw).unwrap_or_else(|shared| Error::Request(shared.for_peer()))
            );
        }
        let needed: HashSet<_> = found.cuts_for([*tip]).into_iter().collect();
        Ok(cuts
            .iter()
            .copied()
            .filter(|cut| needed.contains(cut))
            .collect())
    }

    fn flaws(
        &self,
        search: &mut FlawSearch<'_>,
        tips: &[ObjectId],
        cuts: &[ObjectId],
    ) -> Result<HashMap<ObjectId, Flaw>> {
        let mut flaws = HashMap::default();
        let mut others = Vec::new();
        for tip in tips {
            match search.flaw_of(tip) {
                Some(flaw) => drop(flaws.insert(*tip, flaw)),
                None => others.push(*tip),
            }
        }
        // This walk uses all cores, but can only say whether all of its tips are complete.
        let Err(error) = self.walk(others.clone(), cuts) else {
            return Ok(flaws);
        };
        let mut culprits = Vec::new();
        if others.len() > 1 {
            search.include_contents()?;
            culprits.extend(
                others
                    .iter()
                    .filter_map(|tip| Some((*tip, search.flaw_of(tip)?))),
            );
        }
        if culprits.is_empty() {
            // Something is wrong, and none of them can be cleared.
            let flaw = Arc::new(error);
            culprits.extend(others.iter().map(|tip| (*tip, Arc::clone(&flaw))));
        }
        flaws.extend(culprits);
        Ok(flaws)
    }
}
