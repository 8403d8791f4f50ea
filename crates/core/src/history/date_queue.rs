//! The priority queue of the walks that visit the newest commit first.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::store::ObjectNumber;

/// Commits to visit, by falling committer date. Commits with the same date come in pack order.
#[derive(Default)]
pub(super) struct DateQueue(BinaryHeap<(u64, Reverse<ObjectNumber>)>);

impl DateQueue {
    pub(super) fn push(&mut self, time: u64, commit: ObjectNumber) {
        self.0.push((time, Reverse(commit)));
    }

    pub(super) fn pop(&mut self) -> Option<(u64, ObjectNumber)> {
        self.0.pop().map(|(time, Reverse(commit))| (time, commit))
    }

    pub(super) fn newest_time(&self) -> Option<u64> {
        self.0.peek().map(|&(time, _)| time)
    }
}
