//! Whether some commits lead to another, as a fast-forward must.
//!
//! Every answer is exact. "Yes" needs a path of parents. "No" needs every path from the tips to
//! have ended, or to have reached an ancestor of the target, from which there is no way back up.
//! Paths that enter the commit-graph are left to a [`GraphWalk`], which goes by generation numbers.
//! Dates only choose which commit is read next, so a wrong clock costs time and nothing else.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::{HashMap, HashSet};

use super::Commits;
use super::graph_walk::GraphWalk;
use crate::error::Result;
use crate::store::{ObjectMap, ObjectNumber, ObjectSet};

/// A bit for each of the questions that share a walk.
pub(super) type Questions = u128;
const QUESTIONS_PER_WALK: usize = Questions::BITS as usize;

/// After so many steps on one side the other gets a turn, whatever the dates say.
const MAX_STEPS_IN_A_ROW: u32 = 8;

/// Looking at this many queued commits costs a small part of what reading one does.
const REVIEWED_PER_STEP: usize = 32;

/// For more targets than this, one walk of all history is cheaper than many walks that may stop early.
const MAX_TARGETS_TO_RULE_OUT: usize = 8 * QUESTIONS_PER_WALK;

/// Whether `target` is one of `tips`, or an ancestor of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AncestryQuestion {
    tips: Vec<ObjectNumber>,
    target: ObjectNumber,
}

impl AncestryQuestion {
    pub fn new(tips: Vec<ObjectNumber>, target: ObjectNumber) -> Self {
        Self { tips, target }
    }
}

/// The answer to each of `questions`. Ask them all at once: they share the walk.
pub fn are_ancestors(
    commits: &mut Commits<'_>,
    questions: &[AncestryQuestion],
) -> Result<Vec<bool>> {
    let mut distinct = Vec::new();
    let mut places = HashMap::default();
    for question in questions {
        if !places.contains_key(question) {
            places.insert(question, distinct.len());
            distinct.push(question);
        }
    }
    commits.expect_short_walks(distinct.len());
    let mut answers = Vec::new();
    for group in distinct.chunks(QUESTIONS_PER_WALK) {
        let targets: Vec<_> = group.iter().map(|question| question.target).collect();
        let mut tips = Vec::new();
        for (number, question) in group.iter().enumerate() {
            tips.extend(question.tips.iter().map(|&tip| (tip, 1 << number)));
        }
        answers.extend(with_fallback(|walk| {
            Search::new(commits, &targets, Damage::Fails, walk).run(&tips)
        })?);
    }
    Ok(questions
        .iter()
        .map(|question| answers[places[question]])
        .collect())
}

/// Those of `targets` that none of `tips` reaches. A wrong clock cannot change the answer.
///
/// A commit that is lost or corrupt vouches for nothing below it, and is no error.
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
            answers.extend(with_fallback(|walk| sweep(commits, tips, rest, walk))?);
        } else {
            let group = &rest[..rest.len().min(QUESTIONS_PER_WALK)];
            answers.extend(with_fallback(|walk| {
                Search::new(commits, group, Damage::EndsPath, walk).run(&marked_tips)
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

/// Whether each target is reached. `None` if that was left to generation numbers that cannot be used.
type Answers = Option<Vec<bool>>;

/// Runs `search` with the commit-graph's generation numbers, and if need be once more without.
fn with_fallback(mut search: impl FnMut(GraphWalk) -> Result<Answers>) -> Result<Vec<bool>> {
    if let Some(answers) = search(GraphWalk::new(true))? {
        return Ok(answers);
    }
    Ok(search(GraphWalk::new(false))?.expect("nothing was left to the graph"))
}

/// Walks down from `tips` alone, until all `targets` are found or history runs out.
fn sweep(
    commits: &mut Commits<'_>,
    tips: &[ObjectNumber],
    targets: &[ObjectNumber],
    mut graph_walk: GraphWalk,
) -> Result<Answers> {
    let mut unfound: HashSet<ObjectNumber> = targets.iter().copied().collect();
    let seen = ObjectSet::new(commits.store());
    let mut queue = Queue::default();
    let mut met = tips.to_vec();
    while !unfound.is_empty() {
        for slot in met.drain(..) {
            if !seen.insert(slot) {
                continue;
            }
            unfound.remove(&slot);
            if !graph_walk.enter(commits, slot, 1)
                && let Some(commit) = commits.get_if_sound(slot)?
            {
                queue.push(commit.time, slot);
            }
        }
        let Some(slot) = queue.pop() else { break };
        met.extend_from_slice(&commits.get(slot)?.parents);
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
    for number in reached {
        answers[number] = true;
    }
    Ok(Some(answers))
}

/// What a corrupt commit below the tips does.
#[derive(Clone, Copy)]
enum Damage {
    Fails,
    EndsPath,
}

/// What is known of one commit.
#[derive(Default)]
struct Marks {
    /// The questions whose tips reach it.
    reached: Questions,
    /// The questions whose target descends from it. For those it is a dead end.
    ruled_out: Questions,
    is_in_tips_queue: bool,
    is_in_targets_queue: bool,
}

fn marks_of(all: &mut ObjectMap<Marks>, slot: ObjectNumber) -> &mut Marks {
    if !all.contains(slot) {
        all.add(slot, Marks::default());
    }
    all.get_mut(slot).expect("it has just been added")
}

/// Newest first. Commits of one date go in the order met, so that no line of history runs far ahead.
#[derive(Default)]
struct Queue {
    heap: BinaryHeap<(u64, Reverse<usize>, ObjectNumber)>,
    pushed: usize,
}

impl Queue {
    fn push(&mut self, time: u64, slot: ObjectNumber) {
        self.heap.push((time, Reverse(self.pushed), slot));
        self.pushed += 1;
    }

    fn pop(&mut self) -> Option<ObjectNumber> {
        self.heap.pop().map(|(_, _, slot)| slot)
    }

    fn newest_time(&self) -> Option<u64> {
        self.heap.peek().map(|&(time, ..)| time)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Tips,
    Targets,
}

/// Walks down from the tips to find the targets, and down from the targets to find dead ends.
struct Search<'w, 's> {
    commits: &'w mut Commits<'s>,
    targets: &'w [ObjectNumber],
    /// For each target, the questions about it.
    asked: HashMap<ObjectNumber, Questions>,
    marks: ObjectMap<Marks>,
    damage: Damage,
    graph_walk: GraphWalk,
    /// The commits whose parents have yet to get their `reached` marks.
    tips_queue: Queue,
    /// The same for the `ruled_out` marks.
    targets_queue: Queue,
    /// The questions that may yet find their target outside the commit-graph.
    open: Questions,
    /// The questions whose answer is yes.
    found: Questions,
}

impl<'w, 's> Search<'w, 's> {
    fn new(
        commits: &'w mut Commits<'s>,
        targets: &'w [ObjectNumber],
        damage: Damage,
        graph_walk: GraphWalk,
    ) -> Self {
        let mut asked = HashMap::<ObjectNumber, Questions>::default();
        let mut open = 0;
        for (number, &target) in targets.iter().enumerate() {
            *asked.entry(target).or_default() |= 1 << number;
            open |= 1 << number;
        }
        Self {
            commits,
            targets,
            asked,
            marks: ObjectMap::new(),
            damage,
            graph_walk,
            tips_queue: Queue::default(),
            targets_queue: Queue::default(),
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
        for (number, &target) in self.targets.iter().enumerate() {
            unfound.push((target, 1 << number & !found));
        }
        let Some(reached) = self.graph_walk.finish(self.commits, &unfound) else {
            return Ok(None);
        };
        for number in reached {
            found |= 1 << number;
        }
        Ok(Some(
            (0..self.targets.len())
                .map(|number| found & 1 << number != 0)
                .collect(),
        ))
    }

    fn walk_both_sides(&mut self) -> Result<()> {
        for (number, &target) in self.targets.iter().enumerate() {
            self.rule_out_parents(target, 1 << number);
        }
        let mut side = Side::Targets;
        let mut steps_in_a_row = 0;
        let mut steps_to_review = 0;
        loop {
            // A review looks at the whole queue, so the longer that is, the more seldom it comes.
            if steps_to_review == 0 || self.tips_queue.heap.is_empty() {
                self.close_hopeless();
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
                Side::Tips => self.step_below_tips()?,
                Side::Targets => self.step_below_targets(),
            }
            steps_to_review -= 1;
        }
    }

    /// The side with the newer commit goes first, so that the two meet where their histories do.
    fn next_side(&self, last: Side, steps_in_a_row: u32) -> Side {
        let (Some(tips), Some(targets)) = (
            self.tips_queue.newest_time(),
            self.targets_queue.newest_time(),
        ) else {
            return Side::Tips;
        };
        if tips == targets || steps_in_a_row >= MAX_STEPS_IN_A_ROW {
            return if last == Side::Tips {
                Side::Targets
            } else {
                Side::Tips
            };
        }
        if tips > targets {
            Side::Tips
        } else {
            Side::Targets
        }
    }

    /// Closes the questions that have only dead ends left.
    fn close_hopeless(&mut self) {
        let mut hopeful = 0;
        for &(_, _, slot) in &self.tips_queue.heap {
            let marks = marks_of(&mut self.marks, slot);
            hopeful |= marks.reached & !marks.ruled_out;
        }
        self.open &= hopeful;
    }

    fn step_below_tips(&mut self) -> Result<()> {
        let Some(slot) = self.tips_queue.pop() else {
            return Ok(());
        };
        let marks = marks_of(&mut self.marks, slot);
        marks.is_in_tips_queue = false;
        let questions = marks.reached & !marks.ruled_out & self.open;
        for &parent in self.commits.get(slot)?.parents.iter() {
            self.reach(parent, questions)?;
        }
        Ok(())
    }

    fn reach(&mut self, slot: ObjectNumber, questions: Questions) -> Result<()> {
        if let Some(&asked) = self.asked.get(&slot) {
            self.found |= asked & questions;
            self.open &= !self.found;
        }
        let marks = marks_of(&mut self.marks, slot);
        let news = questions & self.open & !marks.reached & !marks.ruled_out;
        marks.reached |= news;
        if news == 0 || marks.is_in_tips_queue || self.graph_walk.enter(self.commits, slot, news) {
            return Ok(());
        }
        let commit = match self.damage {
            Damage::Fails => self.commits.get_if_present(slot)?,
            Damage::EndsPath => self.commits.get_if_sound(slot)?,
        };
        if let Some(commit) = commit {
            marks.is_in_tips_queue = true;
            self.tips_queue.push(commit.time, slot);
        }
        Ok(())
    }

    fn step_below_targets(&mut self) {
        let Some(slot) = self.targets_queue.pop() else {
            return;
        };
        let marks = marks_of(&mut self.marks, slot);
        marks.is_in_targets_queue = false;
        let questions = marks.ruled_out;
        self.rule_out_parents(slot, questions);
    }

    /// This side only saves work, so a commit that cannot be read just ends it. So does the
    /// commit-graph, whose generation numbers rule out all that this would.
    fn rule_out_parents(&mut self, child: ObjectNumber, questions: Questions) {
        let mut pending = Vec::new();
        let mut next = Some((child, questions));
        while let Some((child, questions)) = next {
            if !self.graph_walk.covers(self.commits, child)
                && let Ok(child) = self.commits.get(child)
            {
                for &parent in child.parents.iter() {
                    pending.extend(self.rule_out(parent, questions));
                }
            }
            next = pending.pop();
        }
    }

    /// Returns the commit and its new marks if its parents must get them at once: the walk from
    /// the tips has passed here already, and at the same pace it would never be caught.
    fn rule_out(
        &mut self,
        slot: ObjectNumber,
        questions: Questions,
    ) -> Option<(ObjectNumber, Questions)> {
        let marks = marks_of(&mut self.marks, slot);
        let news = questions & self.open & !marks.ruled_out;
        marks.ruled_out |= news;
        if news & marks.reached != 0 && !marks.is_in_tips_queue {
            return Some((slot, news));
        }
        if news != 0
            && !marks.is_in_targets_queue
            && let Ok(commit) = self.commits.get(slot)
        {
            marks.is_in_targets_queue = true;
            self.targets_queue.push(commit.time, slot);
        }
        None
    }
}
