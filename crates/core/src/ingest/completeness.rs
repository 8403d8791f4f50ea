//! The connectivity check with a result for each of many tips, and the shallow commits that each
//! of them needs.
//!
//! The cost is a few walks of the new history, whatever the number of tips and shallow commits.

use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::connectivity::Connectivity;
use super::tip_search::{SharedError, TipSearch};
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::store::ObjectNumber;

/// The result of [`Connectivity::check_each`]. The default says that every tip is complete.
#[derive(Debug, Default)]
pub struct Completeness {
    /// The incomplete tips, with the reason for each.
    errors: HashMap<ObjectId, SharedError>,
    /// The sender's shallow commits whose history really is missing here.
    needed_shallow: HashMap<ObjectNumber, ObjectId>,
    /// For each descendant of a needed shallow commit, the parents that lead to one. Listing the
    /// shallow commits for each tip instead could take quadratic space.
    parents_toward_shallow: HashMap<ObjectNumber, Vec<ObjectNumber>>,
    /// The tips that reach a needed shallow commit, with the commits that they peel to.
    shallow_tips: HashMap<ObjectId, ObjectNumber>,
}

impl Completeness {
    /// Why `tip` is incomplete even with all of the sender's shallow commits, if it is.
    pub fn error_for(&self, tip: &ObjectId) -> Option<&Error> {
        self.errors.get(tip).map(Arc::as_ref)
    }

    /// The former name of [`error_for`](Self::error_for).
    #[deprecated(note = "renamed to `error_for`")]
    pub fn flaw(&self, tip: &ObjectId) -> Option<&Error> {
        self.error_for(tip)
    }

    /// Whether `tip` is complete only if the repository takes on new shallow commits.
    pub fn needs_shallow_update(&self, tip: &ObjectId) -> bool {
        self.shallow_tips.contains_key(tip)
    }

    /// The former name of [`needs_shallow_update`](Self::needs_shallow_update).
    #[deprecated(note = "renamed to `needs_shallow_update`")]
    pub fn needs_cuts(&self, tip: &ObjectId) -> bool {
        self.needs_shallow_update(tip)
    }

    /// The commits that must become shallow before refs point at `tips`.
    pub fn shallow_commits_for(&self, tips: impl IntoIterator<Item = ObjectId>) -> Vec<ObjectId> {
        let mut pending: Vec<ObjectNumber> = tips
            .into_iter()
            .filter_map(|tip| self.shallow_tips.get(&tip).copied())
            .collect();
        let mut seen = HashSet::default();
        let mut shallow = Vec::new();
        while let Some(commit) = pending.pop() {
            if !seen.insert(commit) {
                continue;
            }
            if let Some(id) = self.needed_shallow.get(&commit) {
                shallow.push(*id);
            }
            if let Some(parents) = self.parents_toward_shallow.get(&commit) {
                pending.extend(parents);
            }
        }
        shallow
    }

    /// The former name of [`shallow_commits_for`](Self::shallow_commits_for).
    #[deprecated(note = "renamed to `shallow_commits_for`")]
    pub fn cuts_for(&self, tips: impl IntoIterator<Item = ObjectId>) -> Vec<ObjectId> {
        self.shallow_commits_for(tips)
    }

    /// Fills `parents_toward_shallow`, by walking up from the needed shallow commits.
    fn find_paths_to_shallow(&mut self, search: &mut TipSearch<'_>) -> Result<()> {
        let mut children: HashMap<ObjectNumber, Vec<ObjectNumber>> = HashMap::default();
        for &commit in &search.new_commits {
            for &parent in search.commits.get(commit)?.parents.iter() {
                children.entry(parent).or_default().push(commit);
            }
        }

        let mut pending: Vec<ObjectNumber> = self.needed_shallow.keys().copied().collect();
        while let Some(parent) = pending.pop() {
            for child in children.remove(&parent).unwrap_or_default() {
                self.parents_toward_shallow
                    .entry(child)
                    .or_default()
                    .push(parent);
                pending.push(child);
            }
        }
        Ok(())
    }

    fn reaches_needed_shallow(&self, commit: ObjectNumber) -> bool {
        self.needed_shallow.contains_key(&commit)
            || self.parents_toward_shallow.contains_key(&commit)
    }
}

impl Connectivity<'_> {
    /// As [`check`](Self::check), with a result for each of `tips`. The history may also end at the
    /// sender's `shallow` commits, and the result says which tips rely on that.
    pub fn check_each(&self, tips: &[ObjectId], shallow: &[ObjectId]) -> Result<Completeness> {
        // The plain check usually passes. But a shallow commit that came in the pack is almost
        // certain to be needed, so in that case the attempt would be wasted.
        let has_new_shallow = shallow.iter().any(|id| self.received.holds(id));
        if !has_new_shallow && self.check(tips).is_ok() {
            return Ok(Completeness::default());
        }

        let mut search = TipSearch::new(self, tips, shallow)?;
        let mut result = Completeness {
            errors: self.incomplete_tips(&mut search, tips, shallow)?,
            ..Completeness::default()
        };

        let store = &self.received.objects;
        let offered: HashSet<ObjectNumber> = shallow.iter().map(|id| store.number_of(id)).collect();
        let reached: Vec<_> = search
            .new_commits
            .iter()
            .filter(|commit| offered.contains(commit))
            .map(|&commit| store.id(commit))
            .collect();
        if reached.is_empty() {
            return Ok(result);
        }

        // Making a commit shallow would hide its history if we have that. So of the shallow commits
        // that the tips reach, only the incomplete ones are needed.
        let needed =
            self.incomplete_tips(&mut TipSearch::new(self, &reached, &[])?, &reached, &[])?;
        result.needed_shallow = needed
            .into_keys()
            .map(|id| (store.number_of(&id), id))
            .collect();
        result.find_paths_to_shallow(&mut search)?;

        for tip in tips {
            if !result.errors.contains_key(tip)
                && let [commit] = search.commits.reader.peel_to_commits(&[*tip])[..]
                && result.reaches_needed_shallow(commit)
            {
                result.shallow_tips.insert(*tip, commit);
            }
        }
        Ok(result)
    }

    /// As [`check`](Self::check), but the history may also end at the sender's `shallow` commits.
    /// Returns those of them that `tip` needs.
    ///
    /// For more than one tip, [`check_each`](Self::check_each) is far cheaper.
    pub fn check_with_shallow(
        &self,
        tip: &ObjectId,
        shallow: &[ObjectId],
    ) -> Result<Vec<ObjectId>> {
        let mut result = self.check_each(&[*tip], shallow)?;
        if let Some(error) = result.errors.remove(tip) {
            return match Arc::try_unwrap(error) {
                Ok(error) => Err(error),
                // An `Error` cannot be cloned, so only its text is passed on.
                Err(shared) => Err(Error::Request(shared.for_peer())),
            };
        }
        let needed: HashSet<_> = result.shallow_commits_for([*tip]).into_iter().collect();
        Ok(shallow
            .iter()
            .copied()
            .filter(|id| needed.contains(id))
            .collect())
    }

    /// The former name of [`check_with_shallow`](Self::check_with_shallow).
    #[deprecated(note = "renamed to `check_with_shallow`")]
    pub fn check_with_cuts(&self, tip: &ObjectId, shallow: &[ObjectId]) -> Result<Vec<ObjectId>> {
        self.check_with_shallow(tip, shallow)
    }

    /// The `tips` that are incomplete, each with its reason.
    fn incomplete_tips(
        &self,
        search: &mut TipSearch<'_>,
        tips: &[ObjectId],
        shallow: &[ObjectId],
    ) -> Result<HashMap<ObjectId, SharedError>> {
        // First look only at commits and tags.
        let mut errors = HashMap::default();
        let mut undecided = Vec::new();
        for tip in tips {
            if let Err(error) = search.check_tip(tip) {
                errors.insert(*tip, error);
            } else {
                undecided.push(*tip);
            }
        }

        // This walk covers trees and blobs on all cores, but has one answer for all of its tips.
        let Err(walk_error) = self.walk(undecided.clone(), shallow) else {
            return Ok(errors);
        };

        // Find out which of the tips made the walk fail.
        let mut has_found_cause = false;
        if undecided.len() > 1 {
            search.include_trees_and_blobs()?;
            for tip in &undecided {
                if let Err(error) = search.check_tip(tip) {
                    errors.insert(*tip, error);
                    has_found_cause = true;
                }
            }
        }
        if !has_found_cause {
            // Any of the tips could be the cause, so all are refused.
            let error = Arc::new(walk_error);
            for tip in undecided {
                errors.insert(tip, Arc::clone(&error));
            }
        }
        Ok(errors)
    }
}
