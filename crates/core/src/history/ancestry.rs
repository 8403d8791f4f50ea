//! Whether one commit is an ancestor of others, as in a fast-forward check.
//!
//! Every answer is exact. "Yes" needs a path of parents from a tip to the target. "No" needs every
//! path from the tips to have ended, or to have reached a proper ancestor of the target, from which
//! the target cannot be reached. Paths that enter the commit-graph are left to a [`GraphWalk`],
//! which uses generation numbers. Commit dates only choose which commit is read next, so a wrong
//! date costs time and nothing else.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::{HashMap, HashSet};

use super::Commits;
use super::damage::OnDamage;
use super::graph_walk::GraphWalk;
use crate::error::Result;
use crate::store::{ObjectMap, ObjectNumber, ObjectSet};

/// A bit for each of the questions that share a walk.
pub(super) type Questions = u128;
const QUESTIONS_PER_WALK: usize = Questions::BITS as usize;

/// After this many steps on one side of the search, the other side gets a turn whatever the dates
/// say.
const MAX_STEPS_IN_A_ROW: u32 = 8;

/// How many queued commits may be reviewed for each step of the search. Reviewing this many costs a
/// small part of what reading one commit does.
const REVIEWED_PER_STEP: usize = 32;

/// For more targets than this, one walk of all history is cheaper than many walks that may stop
/// early.
const MAX_TARGETS_TO_RULE_OUT: usize = 8 * QUESTIONS_PER_WALK;

/// The question whether a target commit is one of some tips, or an ancestor of one of them.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AncestryQuestion {
    tips: Vec<ObjectNumber>,
    target: ObjectNumber,
}

impl AncestryQuestion {
    /// Asks whether `target` is reachable from any of `tips`. All must be commits.
    pub fn new(tips: Vec<ObjectNumber>, target: ObjectNumber) -> Self {
        Self { tips, target }
    }
}

/// The answer to each of `questions`, in order. Ask them all at once, since they share walks.
///
/// A missing commit ends its path, but a corrupt commit on a path from the tips is an error.
pub fn are_ancestors(
    commits: &mut Commits<'_>,
    questions: &[AncestryQuestion],
) -> Result<Vec<bool>> {
    let mut distinct = Vec::new();
    let mut index_of = HashMap::default();
    for question in questions {
        if !index_of.contains_key(question) {
            index_of.insert(question, distinct.len());
            distinct.push(question);
        }
    }

    commits.expect_short_walks(distinct.len());
    let mut answers = Vec::new();
    for group in distinct.chunks(QUESTIONS_PER_WALK) {
        let targets: Vec<_> = group.iter().map(|question| question.target).collect();
        let mut tips = Vec::new();
        for (index, question) in group.iter().enumerate() {
            tips.extend(question.tips.iter().map(|&tip| (tip, 1 << index)));
        }
        answers.extend(with_fallback(|walk| {
            AncestrySearch::new(commits, &targets, OnDamage::Fail, walk).run(&tips)
        })?);
    }
    Ok(questions
        .iter()
        .map(|question| answers[index_of[question]])
        .collect())
}

/// Those of `targets` that none of `tips` reaches. Wrong commit dates cannot change the answer.
///
/// A missing or corrupt commit is not an error, but nothing counts as reachable through it.
pub fn unreachable_from(
    commits: &mut Commits<'_>,
    tips: &[ObjectNumber],
    targets: &[ObjectNumber],
) -> Result<Vec<ObjectNumber>> {
    let tip_set = ObjectSet::new(commits.store());
    tip_set.extend(tips.iter().copied());
    let sought: Vec<_> = targets
        .iter()
        .copied()
        .filter(|&target| !tip_set.contains(target))
        .collect();
    let marked_tips: Vec<_> = tips.iter().map(|&tip| (tip, Questions::MAX)).collect();

    let mut answers = Vec::new();
    while answers.len() < sought.len() {
        let rest = &sought[answers.len()..];
        // Inside the commit-graph, one walk serves any number of targets and still stops early.
        let max_targets = if commits.checked_graph().is_some() {
            QUESTIONS_PER_WALK
        } else {
            MAX_TARGETS_TO_RULE_OUT
        };
        if rest.len() > max_targets {
            answers.extend(with_fallback(|walk| {
                walk_from_tips(commits, tips, rest, walk)
            })?);
        } else {
            let group = &rest[..rest.len().min(QUESTIONS_PER_WALK)];
            answers.extend(with_fallback(|walk| {
                AncestrySearch::new(commits, group, OnDamage::Skip, walk).run(&marked_tips)
            })?);
        }
    }
    Ok(sought
        .into_iter()
        .zip(answers)
        .filter(|&(_, is_reached)| !is_reached)
        .map(|(target, _)| target)
        .collect())
}

/// Whether each target is reached, or `None` if the walk relied on generation numbers that turned
/// out to be unusable.
type Answers = Option<Vec<bool>>;

/// Runs `search` with the commit-graph's generation numbers, and if need be once more without.
fn with_fallback(mut search: impl FnMut(GraphWalk) -> Result<Answers>) -> Result<Vec<bool>> {
    if let Some(answers) = search(GraphWalk::new(true))? {
        return Ok(answers);
    }
    Ok(search(GraphWalk::new(false))?.expect("nothing was left to the graph"))
}

/// Walks down from `tips` alone, until all `targets` are found or history runs out.
fn walk_from_tips(
    commits: &mut Commits<'_>,
    tips: &[ObjectNumber],
    targets: &[ObjectNumber],
    mut graph_walk: GraphWalk,
) -> Result<Answers> {
    let mut unfound: HashSet<ObjectNumber> = targets.iter().copied().collect();
    let seen = ObjectSet::new(commits.store());
    let mut queue = StableDateQueue::default();
    let mut met = tips.to_vec();
    while !unfound.is_empty() {
        for commit in met.drain(..) {
            if !seen.insert(commit) {
                continue;
            }
            unfound.remove(&commit);
            if !graph_walk.enter(commits, commit, 1)
                && let Some(parsed) = commits.get_if_intact(commit)?
            {
                queue.push(parsed.time, commit);
            }
        }
        let Some(commit) = queue.pop() else { break };
        met.extend_from_slice(&commits.get(commit)?.parents);
    }

    let mut answers: Vec<_> = targets
        .iter()
        .map(|target| !unfound.contains(target))
        .collect();
    let asked: Vec<_> = targets
        .iter()
        .map(|&target| (target, Questions::from(unfound.contains(&target))))
        .collect();
    let Some(reached) = graph_walk.finish(commits, &asked) else {
        return Ok(None);
    };
    for index in reached {
        answers[index] = true;
    }
    Ok(Some(answers))
}

/// What the search knows about one commit.
#[derive(Default)]
struct AncestryMarks {
    /// The questions whose tips reach the commit.
    reached: Questions,
    /// The questions whose target descends from the commit. For these it is uninteresting.
    ruled_out: Questions,
    is_in_tips_queue: bool,
    is_in_targets_queue: bool,
}

fn marks_of(all: &mut ObjectMap<AncestryMarks>, commit: ObjectNumber) -> &mut AncestryMarks {
    if !all.contains(commit) {
        all.add(commit, AncestryMarks::default());
    }
    all.get_mut(commit).expect("it has just been added")
}

/// Commits to visit, newest first. Commits with the same date come in the order in which they were
/// pushed, so that no line of history runs far ahead of the others.
#[derive(Default)]
struct StableDateQueue {
    heap: BinaryHeap<(u64, Reverse<usize>, ObjectNumber)>,
    pushed: usize,
}

impl StableDateQueue {
    fn push(&mut self, time: u64, commit: ObjectNumber) {
        self.heap.push((time, Reverse(self.pushed), commit));
        self.pushed += 1;
    }

    fn pop(&mut self) -> Option<ObjectNumber> {
        self.heap.pop().map(|(_, _, commit)| commit)
    }

    fn newest_time(&self) -> Option<u64> {
        self.heap.peek().map(|&(time, ..)| time)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum WalkSide {
    Tips,
    Targets,
}

/// A search from two sides. It walks down from the tips to find the targets, and down from the
/// targets to mark the commits that cannot lead to them.
struct AncestrySearch<'w, 's> {
    commits: &'w mut Commits<'s>,
    targets: &'w [ObjectNumber],
    /// For each target, the questions about it.
    asked: HashMap<ObjectNumber, Questions>,
    marks: ObjectMap<AncestryMarks>,
    /// Applies to a corrupt commit below the tips. A missing commit is always skipped.
    on_damage: OnDamage,
    graph_walk: GraphWalk,
    /// The commits whose parents have yet to get their `reached` marks.
    tips_queue: StableDateQueue,
    /// The commits whose parents have yet to get their `ruled_out` marks.
    targets_queue: StableDateQueue,
    /// The questions that may yet find their target outside the commit-graph.
    open: Questions,
    /// The questions whose answer is yes.
    found: Questions,
}

impl<'w, 's> AncestrySearch<'w, 's> {
    fn new(
        commits: &'w mut Commits<'s>,
        targets: &'w [ObjectNumber],
        on_damage: OnDamage,
        graph_walk: GraphWalk,
    ) -> Self {
        let mut asked = HashMap::<ObjectNumber, Questions>::default();
        let mut open = 0;
        for (index, &target) in targets.iter().enumerate() {
            *asked.entry(target).or_default() |= 1 << index;
            open |= 1 << index;
        }
        Self {
            commits,
            targets,
            asked,
            marks: ObjectMap::new(),
            on_damage,
            graph_walk,
            tips_queue: StableDateQueue::default(),
            targets_queue: StableDateQueue::default(),
            open,
            found: 0,
        }
    }

    fn run(mut self, tips: &[(ObjectNumber, Questions)]) -> Result<Answers> {
        for &(tip, questions) in tips {
            self.reach(tip, questions)?;
        }
        self.walk_both_sides()?;

        let mut found = self.found;
        let mut unfound = Vec::new();
        for (index, &target) in self.targets.iter().enumerate() {
            unfound.push((target, (1 << index) & !found));
        }
        let Some(reached) = self.graph_walk.finish(self.commits, &unfound) else {
            return Ok(None);
        };
        for index in reached {
            found |= 1 << index;
        }
        Ok(Some(
            (0..self.targets.len())
                .map(|index| found & (1 << index) != 0)
                .collect(),
        ))
    }

    fn walk_both_sides(&mut self) -> Result<()> {
        for (index, &target) in self.targets.iter().enumerate() {
            self.rule_out_parents(target, 1 << index);
        }

        let mut side = WalkSide::Targets;
        let mut steps_in_a_row = 0;
        let mut steps_to_review = 0;
        loop {
            // A review reads the whole queue, so a longer queue is reviewed less often.
            if steps_to_review == 0 || self.tips_queue.heap.is_empty() {
                self.close_exhausted();
                steps_to_review = self.tips_queue.heap.len().div_ceil(REVIEWED_PER_STEP);
            }
            if self.open == 0 {
                return Ok(());
            }

            let next = self.next_side(side, steps_in_a_row);
            steps_in_a_row = if next == side {
                steps_in_a_row.saturating_add(1)
            } else {
                1
            };
            side = next;
            match side {
                WalkSide::Tips => self.step_below_tips()?,
                WalkSide::Targets => self.step_below_targets(),
            }
            steps_to_review -= 1;
        }
    }

    /// The side with the newer commit goes first, so that the two meet where their histories do.
    fn next_side(&self, last: WalkSide, steps_in_a_row: u32) -> WalkSide {
        let (Some(tips), Some(targets)) = (
            self.tips_queue.newest_time(),
            self.targets_queue.newest_time(),
        ) else {
            return WalkSide::Tips;
        };
        if tips == targets || steps_in_a_row >= MAX_STEPS_IN_A_ROW {
            return if last == WalkSide::Tips {
                WalkSide::Targets
            } else {
                WalkSide::Tips
            };
        }
        if tips > targets {
            WalkSide::Tips
        } else {
            WalkSide::Targets
        }
    }

    /// Reviews the queue, and closes each question for which it holds only uninteresting commits.
    fn close_exhausted(&mut self) {
        let mut still_possible = 0;
        for &(_, _, commit) in &self.tips_queue.heap {
            let marks = marks_of(&mut self.marks, commit);
            still_possible |= marks.reached & !marks.ruled_out;
        }
        self.open &= still_possible;
    }

    fn step_below_tips(&mut self) -> Result<()> {
        let Some(commit) = self.tips_queue.pop() else {
            return Ok(());
        };
        let marks = marks_of(&mut self.marks, commit);
        marks.is_in_tips_queue = false;
        let questions = marks.reached & !marks.ruled_out & self.open;
        for &parent in self.commits.get(commit)?.parents.iter() {
            self.reach(parent, questions)?;
        }
        Ok(())
    }

    /// Records that the tips of `questions` reach `commit`, and queues the commit if that is news.
    fn reach(&mut self, commit: ObjectNumber, questions: Questions) -> Result<()> {
        if let Some(&asked) = self.asked.get(&commit) {
            self.found |= asked & questions;
            self.open &= !self.found;
        }
        let marks = marks_of(&mut self.marks, commit);
        let new_questions = questions & self.open & !marks.reached & !marks.ruled_out;
        marks.reached |= new_questions;
        if new_questions == 0 || marks.is_in_tips_queue {
            return Ok(());
        }
        if self.graph_walk.enter(self.commits, commit, new_questions) {
            return Ok(());
        }

        let parsed = match self.on_damage {
            OnDamage::Fail => self.commits.get_if_present(commit)?,
            OnDamage::Skip => self.commits.get_if_intact(commit)?,
        };
        if let Some(parsed) = parsed {
            marks.is_in_tips_queue = true;
            self.tips_queue.push(parsed.time, commit);
        }
        Ok(())
    }

    fn step_below_targets(&mut self) {
        let Some(commit) = self.targets_queue.pop() else {
            return;
        };
        let marks = marks_of(&mut self.marks, commit);
        marks.is_in_targets_queue = false;
        let questions = marks.ruled_out;
        self.rule_out_parents(commit, questions);
    }

    /// Marks the parents of `child` as uninteresting for `questions`.
    ///
    /// This side of the search only saves work, so it simply stops at an unreadable commit. It also
    /// stops at the commit-graph, whose generation numbers rule out all that it would.
    fn rule_out_parents(&mut self, child: ObjectNumber, questions: Questions) {
        let mut pending = Vec::new();
        let mut next = Some((child, questions));
        while let Some((child, questions)) = next {
            if !self.graph_walk.covers(self.commits, child)
                && let Ok(child) = self.commits.get(child)
            {
                for &parent in child.parents.iter() {
                    if let Some(urgent) = self.rule_out(parent, questions) {
                        pending.push(urgent);
                    }
                }
            }
            next = pending.pop();
        }
    }

    /// Marks `commit` as uninteresting for `questions`.
    ///
    /// Returns the commit and its new marks if its parents must get those marks at once. That is so
    /// if the walk from the tips has already passed the commit, since marks that moved at the same
    /// speed as that walk would never catch up with it.
    fn rule_out(
        &mut self,
        commit: ObjectNumber,
        questions: Questions,
    ) -> Option<(ObjectNumber, Questions)> {
        let marks = marks_of(&mut self.marks, commit);
        let new_questions = questions & self.open & !marks.ruled_out;
        marks.ruled_out |= new_questions;
        if new_questions & marks.reached != 0 && !marks.is_in_tips_queue {
            return Some((commit, new_questions));
        }
        if new_questions != 0
            && !marks.is_in_targets_queue
            && let Ok(parsed) = self.commits.get(commit)
        {
            marks.is_in_targets_queue = true;
            self.targets_queue.push(parsed.time, commit);
        }
        None
    }
}
