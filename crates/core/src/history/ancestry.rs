//! Whether some commits lead to another, as a fast-forward must.
//!
//! Every answer is exact. "Yes" needs a path of parents. "No" needs every path from the tips to
//! have ended, or to have reached an ancestor of the target, from which there is no way back up.
//! Nor is there from a commit whose generation number is no higher than the target's.
//! Dates only choose which commit is read next, so a wrong clock costs time and nothing else.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use super::{Commits, Descent};
use crate::error::Result;
use crate::format::commit_graph::Generation;
use crate::store::{Slot, SlotMap};

/// A bit for each of the questions that share a walk.
type Questions = u128;
const QUESTIONS_PER_WALK: usize = Questions::BITS as usize;

/// After so many steps on one side the other gets a turn, whatever the dates say.
const MAX_STEPS_IN_A_ROW: u32 = 8;

/// For more targets than this, one walk of all history is cheaper than many walks that may stop early.
const MAX_TARGETS_TO_RULE_OUT: usize = 8 * QUESTIONS_PER_WALK;

/// Whether `target` is one of `tips`, or an ancestor of one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct AncestryQuestion {
    tips: Vec<Slot>,
    target: Slot,
}

impl AncestryQuestion {
    pub fn new(tips: Vec<Slot>, target: Slot) -> Self {
        Self { tips, target }
    }
}

/// The answer to each of `questions`. Ask them all at once: they share the walk.
pub fn are_ancestors(commits: &mut Commits<'_>, questions: &[AncestryQuestion]) -> Result<Vec<bool>> {
    let mut distinct = Vec::new();
    let mut places = HashMap::default();
    for question in questions {
        if !places.contains_key(question) {
            places.insert(question, distinct.len());
            distinct.push(question);
        }
    }
    let mut answers = Vec::new();
    for group in distinct.chunks(QUESTIONS_PER_WALK) {
        let targets: Vec<_> = group.iter().map(|question| question.target).collect();
        let mut search = Search::new(commits, &targets);
        for (number, question) in group.iter().enumerate() {
            for &tip in &question.tips {
                search.reach(tip, 1 << number)?;
            }
        }
        answers.extend(search.finish()?);
    }
    Ok(questions.iter().map(|question| answers[places[question]]).collect())
}

/// Those of `targets` that none of `tips` reaches. A wrong clock cannot change the answer.
pub fn unreachable_from(commits: &mut Commits<'_>, tips: &[Slot], targets: &[Slot]) -> Result<Vec<Slot>> {
    let mut descent = Descent::new(commits.store(), tips);
    let sought: Vec<_> = targets.iter().copied().filter(|&target| !descent.has_reached(target)).collect();
    let mut unreachable = Vec::new();
    if sought.len() > MAX_TARGETS_TO_RULE_OUT {
        for target in sought {
            if !descent.seek(commits, target, usize::MAX)? {
                unreachable.push(target);
            }
        }
        return Ok(unreachable);
    }
    for group in sought.chunks(QUESTIONS_PER_WALK) {
        let mut search = Search::new(commits, group);
        for &tip in tips {
            search.reach(tip, Questions::MAX)?;
        }
        for (&target, is_reached) in group.iter().zip(search.finish()?) {
            if !is_reached {
                unreachable.push(target);
            }
        }
    }
    Ok(unreachable)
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

fn marks_of(all: &mut SlotMap<Marks>, slot: Slot) -> &mut Marks {
    if !all.contains(slot) {
        all.add(slot, Marks::default());
    }
    all.get_mut(slot).expect("it has just been added")
}

/// Newest first. Commits of one date go in the order met, so that no line of history runs far ahead.
#[derive(Default)]
struct Queue {
    heap: BinaryHeap<(u64, Reverse<usize>, Slot)>,
    pushed: usize,
}

impl Queue {
    fn push(&mut self, time: u64, slot: Slot) {
        self.heap.push((time, Reverse(self.pushed), slot));
        self.pushed += 1;
    }

    fn pop(&mut self) -> Option<Slot> {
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
    targets: &'w [Slot],
    /// For each target, the questions about it.
    asked: HashMap<Slot, Questions>,
    marks: SlotMap<Marks>,
    /// Those of the targets, once the commit-graph is in use.
    generations: Option<Vec<Option<Generation>>>,
    /// The commits whose parents have yet to get their `reached` marks.
    tips_queue: Queue,
    /// The same for the `ruled_out` marks.
    targets_queue: Queue,
    /// The questions that have no answer yet.
    open: Questions,
    /// The questions whose answer is yes.
    found: Questions,
}

impl<'w, 's> Search<'w, 's> {
    fn new(commits: &'w mut Commits<'s>, targets: &'w [Slot]) -> Self {
        let mut asked = HashMap::<Slot, Questions>::default();
        let mut open = 0;
        for (number, &target) in targets.iter().enumerate() {
            *asked.entry(target).or_default() |= 1 << number;
            open |= 1 << number;
        }
        Self {
            commits,
            targets,
            asked,
            marks: SlotMap::new(),
            generations: None,
            tips_queue: Queue::default(),
            targets_queue: Queue::default(),
            open,
            found: 0,
        }
    }

    /// Whether each target is reached.
    fn finish(mut self) -> Result<Vec<bool>> {
        for (number, &target) in self.targets.iter().enumerate() {
            self.rule_out_parents(target, 1 << number);
        }
        let mut side = Side::Targets;
        let mut steps_in_a_row = 0;
        let mut steps_to_review = 0;
        loop {
            // A review looks at the whole queue, so it comes only after as many steps.
            if steps_to_review == 0 || self.tips_queue.heap.is_empty() {
                self.close_hopeless();
                steps_to_review = self.tips_queue.heap.len();
            }
            if self.open == 0 {
                return Ok((0..self.targets.len()).map(|number| self.found & 1 << number != 0).collect());
            }
            let next = self.next_side(side, steps_in_a_row);
            steps_in_a_row = if next == side { steps_in_a_row.saturating_add(1) } else { 1 };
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
        let (Some(tips), Some(targets)) = (self.tips_queue.newest_time(), self.targets_queue.newest_time()) else {
            return Side::Tips;
        };
        if tips == targets || steps_in_a_row >= MAX_STEPS_IN_A_ROW {
            return if last == Side::Tips { Side::Targets } else { Side::Tips };
        }
        if tips > targets { Side::Tips } else { Side::Targets }
    }

    /// Answers no to the questions that have only dead ends left.
    fn close_hopeless(&mut self) {
        let mut hopeful = 0;
        for &(_, _, slot) in &self.tips_queue.heap {
            let marks = marks_of(&mut self.marks, slot);
            hopeful |= marks.reached & !marks.ruled_out;
        }
        self.open &= hopeful;
    }

    fn step_below_tips(&mut self) -> Result<()> {
        let Some(slot) = self.tips_queue.pop() else { return Ok(()) };
        let marks = marks_of(&mut self.marks, slot);
        marks.is_in_tips_queue = false;
        let questions = marks.reached & !marks.ruled_out;
        let questions = self.without_higher_targets(slot, questions & self.open);
        for &parent in self.commits.get(slot)?.parents.iter() {
            self.reach(parent, questions)?;
        }
        Ok(())
    }

    /// Leaves out the questions whose target cannot be below `slot`, by their generation numbers.
    fn without_higher_targets(&mut self, slot: Slot, mut questions: Questions) -> Questions {
        if questions == 0 || !self.commits.has_generations() {
            return questions;
        }
        let own = match self.commits.generation(slot) {
            None | Some(Generation::INFINITY) => return questions,
            Some(own) => own,
        };
        let of_targets = || self.targets.iter().map(|&target| self.commits.generation(target)).collect();
        let generations = self.generations.get_or_insert_with(of_targets);
        let mut unseen = questions;
        while unseen != 0 {
            let number = unseen.trailing_zeros();
            unseen &= !(1 << number);
            if generations[number as usize].is_some_and(|target| target >= own) {
                questions &= !(1 << number);
            }
        }
        questions
    }

    fn reach(&mut self, slot: Slot, questions: Questions) -> Result<()> {
        if let Some(&asked) = self.asked.get(&slot) {
            self.found |= asked & questions;
            self.open &= !self.found;
        }
        let marks = marks_of(&mut self.marks, slot);
        let news = questions & self.open & !marks.reached & !marks.ruled_out;
        marks.reached |= news;
        if news != 0
            && !marks.is_in_tips_queue
            && let Some(commit) = self.commits.get_if_present(slot)?
        {
            marks.is_in_tips_queue = true;
            self.tips_queue.push(commit.time, slot);
        }
        Ok(())
    }

    fn step_below_targets(&mut self) {
        let Some(slot) = self.targets_queue.pop() else { return };
        let marks = marks_of(&mut self.marks, slot);
        marks.is_in_targets_queue = false;
        let questions = marks.ruled_out;
        self.rule_out_parents(slot, questions);
    }

    /// This side only saves work, so a commit that cannot be read just ends it.
    fn rule_out_parents(&mut self, child: Slot, questions: Questions) {
        let mut pending = Vec::new();
        let mut next = Some((child, questions));
        while let Some((child, questions)) = next {
            if let Ok(child) = self.commits.get(child) {
                for &parent in child.parents.iter() {
                    pending.extend(self.rule_out(parent, questions));
                }
            }
            next = pending.pop();
        }
    }

    /// Returns the commit and its new marks if its parents must get them at once: the walk from
    /// the tips has passed here already, and at the same pace it would never be caught.
    fn rule_out(&mut self, slot: Slot, questions: Questions) -> Option<(Slot, Questions)> {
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
