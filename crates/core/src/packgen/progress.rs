//! The progress lines of pack generation.

use std::sync::Mutex;

use crate::parallel::lock;

/// Counts work, and words it for whoever shows it.
pub struct Progress<'r> {
    report: Option<&'r (dyn Fn(&str) + Sync)>,
    phase: Mutex<Phase>,
}

enum Phase {
    Enumerating { found: usize },
    Compressing { done: usize, total: usize },
    Quiet,
}

impl<'r> Progress<'r> {
    /// `report` gets each line with its CR or LF.
    pub fn new(report: Option<&'r (dyn Fn(&str) + Sync)>) -> Self {
        Self {
            report,
            phase: Mutex::new(Phase::Enumerating { found: 0 }),
        }
    }

    /// Reports how far the current phase has come. Call it now and then from another thread.
    pub fn tick(&self) {
        self.show(&lock(&self.phase), "\r");
    }

    fn show(&self, phase: &Phase, end: &str) {
        let Some(report) = self.report else { return };
        match *phase {
            Phase::Enumerating { found } => report(&format!("Enumerating objects: {found}{end}")),
            Phase::Compressing { done, total } => report(&format!(
                "Compressing objects: {:3}% ({done}/{total}){end}",
                done * 100 / total.max(1)
            )),
            Phase::Quiet => {}
        }
    }

    pub(super) fn advance(&self, steps: usize) {
        if let Phase::Enumerating { found: count } | Phase::Compressing { done: count, .. } =
            &mut *lock(&self.phase)
        {
            *count += steps;
        }
    }

    pub(super) fn finish_counting(&self, found: usize) {
        *lock(&self.phase) = Phase::Enumerating { found };
        self.finish();
    }

    /// For a pack that another process makes.
    pub(super) fn silence(&self) {
        *lock(&self.phase) = Phase::Quiet;
    }

    pub(super) fn start_compressing(&self, total: usize) {
        *lock(&self.phase) = Phase::Compressing { done: 0, total };
    }

    pub(super) fn finish(&self) {
        self.show(
            &std::mem::replace(&mut lock(&self.phase), Phase::Quiet),
            ", done.\n",
        );
    }
}
