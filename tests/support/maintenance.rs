//! Running git's maintenance commands while pushes change the same repository.

use super::{Finished, Repo, Run};

/// Runs the maintenance command `git WORDS` in `repo`. It may fail because a concurrent push holds
/// a lock, or has just held the lock of a reftable stack. Any other failure fails the test, with
/// git's message.
#[track_caller]
pub(crate) fn run_maintenance(repo: &Repo, words: &str) {
    let finished = repo.git_command(words).run(b"");
    print!("git {words}: {:?}\n{}", finished.code, finished.stderr);
    if finished.code == Some(0) {
        return;
    }

    let uses_reftable = repo.path.join("reftable").is_dir();
    if uses_reftable && found_reftable_stack_outdated(&finished) {
        return;
    }

    let was_killed = finished.code.is_none();
    assert!(
        !was_killed && reports_only_held_locks(&finished.stderr),
        "git {words} failed with code {:?}, and not because of a held lock:\n{}",
        finished.code,
        finished.stderr
    );
}

/// Whether `git pack-refs` gave up because another writer took the lock first and changed the
/// reftable stack. git 2.47 has no message for this, and does the same beside its own writers.
fn found_reftable_stack_outdated(finished: &Finished) -> bool {
    // `git pack-refs` exits with the reftable library's code for an outdated stack, which is -12.
    const OUTDATED: i32 = 244;
    match finished.code {
        Some(OUTDATED) => finished.stderr.is_empty(),
        // `git gc` does not pass the code on, but would show any message of `git pack-refs`.
        Some(128) => finished.stderr == "fatal: failed to run pack-refs\n",
        _ => false,
    }
}

/// Whether git's standard error reports a held lock, and no other error.
fn reports_only_held_locks(stderr: &str) -> bool {
    let mut found_lock = false;
    for line in stderr.lines() {
        let is_error = line.starts_with("error: ") || line.starts_with("fatal: ");
        // `git gc` adds this line after the message of the step that failed.
        let is_summary = line.starts_with("fatal: failed to run ");
        if is_held_lock(line) {
            found_lock = true;
        } else if is_error && !is_summary {
            return false;
        }
    }
    found_lock
}

/// Whether `line` is one of git's messages for a lock that another process holds.
fn is_held_lock(line: &str) -> bool {
    // The first is for loose refs and packed-refs, and the others are for reftables.
    [
        ".lock': File exists",
        "data is locked",
        "cannot lock references",
    ]
    .iter()
    .any(|message| line.contains(message))
}

#[test]
fn only_a_held_lock_excuses_a_failure() {
    let lock = "error: Unable to create '/a/packed-refs.lock': File exists.\n";
    let summary = "fatal: failed to run pack-refs\n";
    let corrupt = "fatal: bad object refs/heads/a\n";
    for (lines, expected) in [
        (&[lock][..], true),
        (&[lock, summary], true),
        (&["error: unable to compact stack: data is locked\n"], true),
        (&[], false),
        (&[summary], false),
        (&[corrupt, summary], false),
        (&[lock, corrupt], false),
        (
            &["error: Unable to create '/a/b.lock': Permission denied\n"],
            false,
        ),
    ] {
        assert_eq!(
            reports_only_held_locks(&lines.concat()),
            expected,
            "{lines:?}"
        );
    }
}
