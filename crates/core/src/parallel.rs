//! Running jobs on scoped threads.
//!
//! The calling thread always takes part. So the work still gets done when no thread can be started,
//! as happens at the process limit.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::thread;

use crate::error::Result;

/// Runs the jobs numbered `0..count` on up to `threads` threads, including the caller's, and
/// returns each thread's state. Once a job fails, no further job is started.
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
            if let Err(error) = job(&mut state, number) {
                next.store(count, Ordering::Relaxed);
                return Err(error);
            }
        }
    };

    thread::scope(|scope| {
        let mut workers = Vec::new();
        for _ in 1..threads.min(count) {
            if let Ok(worker) = thread::Builder::new().spawn_scoped(scope, work) {
                workers.push(worker);
            }
        }

        let mut states = vec![work()?];
        for worker in workers {
            states.push(join(worker)?);
        }
        Ok(states)
    })
}

/// Runs `own` on this thread, and returns its result and that of `other`. If `is_worth_a_thread`,
/// `other` runs at the same time on a new thread. Otherwise it runs after `own`.
pub(crate) fn both<A, B: Send>(
    is_worth_a_thread: bool,
    own: impl FnOnce() -> A,
    other: impl FnOnce() -> B + Send,
) -> (A, B) {
    // A failed spawn drops its closure, so the job is kept where either thread can take it.
    let other = Mutex::new(Some(other));
    let run_other = || lock(&other).take().map(|job| job());

    thread::scope(|scope| {
        let worker = if is_worth_a_thread {
            thread::Builder::new().spawn_scoped(scope, run_other).ok()
        } else {
            None
        };

        let own_result = own();
        let other_result = match worker {
            Some(worker) => join(worker),
            None => run_other(),
        };
        (own_result, other_result.expect("the job is taken once"))
    })
}

/// Waits for a thread and returns its result. If the thread panicked, the panic resumes here.
pub(crate) fn join<T>(worker: thread::ScopedJoinHandle<'_, T>) -> T {
    worker
        .join()
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Locks a mutex and ignores poisoning, because a panic is passed on when its thread is joined.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
