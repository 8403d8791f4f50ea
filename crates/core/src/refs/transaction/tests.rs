//! Each cause of failure has its own kind, in both formats.

use std::fs;

use tempfile::TempDir;

use super::*;
use crate::hash::HashKind;
use crate::refs::{Directories, RefFormat};

const MAIN: &str = "refs/heads/main";

/// The id whose bytes are all `byte`.
fn id(byte: u8) -> ObjectId {
    ObjectId::from_bytes(&[byte; 20])
}

/// A ref store in which `MAIN` is at `id(1)`.
struct TestRefs {
    directory: TempDir,
    refs: RefStore,
    config: Config,
    environment: Environment,
}

impl TestRefs {
    fn new(format: RefFormat) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("config");
        let settings =
            "[core]\nfilesRefLockTimeout=0\npackedRefsTimeout=0\n[reftable]\nlockTimeout=0\n";
        fs::write(&path, settings).unwrap();
        let directories = Directories {
            common: directory.path().to_owned(),
            worktree: None,
        };
        let mut environment = Environment::of_process();
        environment.remove("GIT_QUARANTINE_PATH");
        let store = Self {
            directory,
            refs: RefStore::new(format, directories, HashKind::Sha1),
            config: Config::of_file(&path).unwrap(),
            environment,
        };

        let created = store.prepare(&[(MAIN, 0, 1)]).unwrap().commit();
        assert_eq!(created[0].failure_kind(), None);
        store
    }

    fn prepare(&self, updates: &[(&str, u8, u8)]) -> Result<Transaction<'_>> {
        let updates = updates
            .iter()
            .map(|&(name, old, new)| Update::new(name.into(), Some(id(old)), id(new)))
            .collect();
        TransactionContext::new(&self.refs, &self.config, &self.environment, true, "test")?
            .prepare(updates)
    }

    /// The failure of the first of `updates`.
    fn failure(&self, updates: &[(&str, u8, u8)]) -> Option<(FailureKind, &'static str)> {
        let transaction = self.prepare(updates).unwrap();
        let update = &transaction.updates()[0];
        Some((update.failure_kind()?, update.failure.as_ref()?.reason))
    }

    fn write(&self, name: &str, content: &str) {
        fs::write(self.directory.path().join(name), content).unwrap();
    }
}

#[test]
fn each_failure_has_its_kind_and_gits_reason() {
    use FailureKind::*;
    const DEEP: &str = "refs/heads/a/b/c/d/e/f/g/h/i";

    for format in [RefFormat::Files, RefFormat::Reftable] {
        let store = TestRefs::new(format);
        for (name, old, kind, reason, is_stale) in [
            (
                MAIN,
                3,
                IncorrectOldValue,
                "incorrect old value provided",
                true,
            ),
            (MAIN, 0, AlreadyExists, "reference already exists", true),
            (
                "refs/heads/new",
                1,
                DoesNotExist,
                "reference does not exist",
                true,
            ),
            (DEEP, 1, DoesNotExist, "reference does not exist", true),
            (
                "refs/heads/main/a",
                0,
                NameConflict,
                "refname conflict",
                false,
            ),
            ("refs/heads", 0, NameConflict, "refname conflict", false),
            ("refs/heads/a..b", 0, InvalidName, "funny refname", false),
            ("ORIG_HEAD", 0, InvalidName, "funny refname", false),
        ] {
            assert_eq!(
                store.failure(&[(name, old, 2)]),
                Some((kind, reason)),
                "{format:?} {name}"
            );
            assert_eq!(kind.is_stale(), is_stale, "{kind:?}");
        }
        assert_eq!(store.failure(&[(MAIN, 1, 2)]), None);
        let pair = [("refs/tags/a", 0, 2), ("refs/tags/a/b", 0, 2)];
        assert_eq!(
            store.failure(&pair),
            Some((NameConflict, "refname conflict"))
        );
    }
}

#[test]
fn a_held_ref_lock_fails_only_its_update() {
    let store = TestRefs::new(RefFormat::Files);
    store.write("refs/heads/main.lock", "");
    let updates = store
        .prepare(&[(MAIN, 1, 2), ("refs/heads/new", 0, 2)])
        .unwrap()
        .commit();
    assert_eq!(updates[0].failure_kind(), Some(FailureKind::Locked));
    assert_eq!(updates[1].failure_kind(), None);
}

#[test]
fn a_held_shared_lock_fails_the_transaction() {
    for (format, lock) in [
        (RefFormat::Files, "packed-refs.lock"),
        (RefFormat::Reftable, "reftable/tables.list.lock"),
    ] {
        let store = TestRefs::new(format);
        store.write(lock, "");
        assert!(
            matches!(store.prepare(&[(MAIN, 1, 0)]), Err(Error::Locked(_))),
            "{lock}"
        );
    }
}

#[test]
fn a_corrupt_ref_is_not_an_unreadable_one() {
    let mut store = TestRefs::new(RefFormat::Files);
    store.refs.keep_quiet();
    store.write(MAIN, "nonsense\n");
    assert_eq!(
        store.failure(&[(MAIN, 1, 2)]),
        Some((FailureKind::Broken, GENERAL_FAILURE))
    );

    // A symbolic link to itself cannot be opened, even by root.
    std::os::unix::fs::symlink("loop", store.directory.path().join("refs/heads/loop")).unwrap();
    assert_eq!(
        store.failure(&[("refs/heads/loop", 1, 2)]),
        Some((FailureKind::Unreadable, GENERAL_FAILURE))
    );
}
