//! The progress lines of pack generation, worded as `git pack-objects` words them.

use std::sync::Mutex;

use crate::parallel::lock;

/// Counts the work of making a pack, and turns the counts into progress lines.
pub struct Progress<'r> {
    report: Option<&'r (dyn Fn(&str) + Sync)>,
    phase: Mutex<ProgressPhase>,
}

enum ProgressPhase {
    Enumerating { found: usize },
    Compressing { done: usize, total: usize },
    Quiet,
}

impl<'r> Progress<'r> {
    /// `report` gets each line, which ends in CR while a phase goes on and in LF when it is done.
    /// With `None`, nothing is reported.
    pub fn new(report: Option<&'r (dyn Fn(&str) + Sync)>) -> Self {
        Self {
            report,
            phase: Mutex::new(ProgressPhase::Enumerating { found: 0 }),
        }
    }

    /// Reports how far the current phase has come. Call it now and then from another thread.
    pub fn tick(&self) {
        self.show(&lock(&self.phase), "\r");
    }

    fn show(&self, phase: &ProgressPhase, end: &str) {
        let Some(report) = self.report else { return };
        match *phase {
            ProgressPhase::Enumerating { found } => {
                report(&format!("Enumerating objects: {found}{end}"))
            }
            ProgressPhase::Compressing { done, total } => report(&format!(
                "Compressing objects: {:3}% ({done}/{total}){end}",
                done * 100 / total.max(1)
            )),
            ProgressPhase::Quiet => {}
        }
    }

    pub(super) fn advance(&self, steps: usize) {
        match &mut *lock(&self.phase) {
            ProgressPhase::Enumerating { found } => *found += steps,
            ProgressPhase::Compressing { done, .. } => *done += steps,
            ProgressPhase::Quiet => {}
        }
    }

    /// Ends the first phase, with the final number of objects.
    pub(super) fn finish_counting(&self, found: usize) {
        *lock(&self.phase) = ProgressPhase::Enumerating { found };
        self.finish();
    }

    /// Reports nothing more. This is for a pack that another process makes.
    pub(super) fn silence(&self) {
        *lock(&self.phase) = ProgressPhase::Quiet;
    }

    pub(super) fn start_compressing(&self, total: usize) {
        *lock(&self.phase) = ProgressPhase::Compressing { done: 0, total };
    }

    /// Reports that the current phase is done.
    pub(super) fn finish(&self) {
        let mut phase = lock(&self.phase);
        let finished = std::mem::replace(&mut *phase, ProgressPhase::Quiet);
        self.show(&finished, ", done.\n");
    }
}
