//! Sharing numbered jobs among scoped threads.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::error::Result;

/// Runs jobs `0..count` on up to `threads` threads, the caller's among them, and returns
/// each thread's state. The first error stops the rest.
pub(crate) fn run<State: Send>(
    threads: usize,
    count: usize,
    new_state: impl Fn() -> State + Sync,
    job: impl Fn(&mut State, usize) -> Result<()> + Sync,
) -> Result<Vec<State>> {
    let next = AtomicUsize::new(0);
    let work = || {
        let mut state = new_state();
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            if number >= count {
                return Ok(state);
            }
            job(&mut state, number).inspect_err(|_| next.store(count, Ordering::Relaxed))?;
        }
    };
    thread::scope(|scope| {
        // At the process limit there are fewer helpers, and the work is still done.
        let helpers: Vec<_> = (1..threads.min(count))
            .filter_map(|_| thread::Builder::new().spawn_scoped(scope, work).ok())
            .collect();
        let own = work();
        std::iter::once(own)
            .chain(helpers.into_iter().map(join))
            .collect()
    })
}

/// Runs two jobs, side by side if `is_worth_a_thread`.
pub(crate) fn both<A, B: Send>(
    is_worth_a_thread: bool,
    own: impl FnOnce() -> A,
    other: impl FnOnce() -> B + Send,
) -> (A, B) {
    let other = Mutex::new(Some(other));
    let run_other = || lock(&other).take().map(|job| job());
    thread::scope(|scope| {
        let helper = is_worth_a_thread
            .then(|| thread::Builder::new().spawn_scoped(scope, run_other).ok())
            .flatten();
        let first = own();
        (
            first,
            helper
                .map_or_else(run_other, join)
                .expect("the job is taken once"),
        )
    })
}

pub(crate) fn join<T>(helper: thread::ScopedJoinHandle<'_, T>) -> T {
    helper
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// A panic is passed on when its thread is joined, so poisoning adds nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
