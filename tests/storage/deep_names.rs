//! Ref names with very many components must cost little, and leave no empty directories behind.

use std::fs;

use super::repo_in;
use crate::support::{RawPack, ReceivePack, Repo, UploadPack, ZERO};

const LIMITS: &str = "ulimit -d 200000 && ulimit -t 10";

/// A branch name with `depth` directories below `top`.
fn deep_name(top: &str, depth: usize) -> String {
    format!("refs/heads/{top}/{}end", "a/".repeat(depth))
}

#[track_caller]
fn assert_no_directories_left(repo: &Repo) {
    for directory in ["refs/heads", "logs/refs/heads"] {
        for entry in fs::read_dir(repo.path.join(directory))
            .into_iter()
            .flatten()
        {
            let entry = entry.unwrap();
            assert!(!entry.path().is_dir(), "{:?} is left", entry.file_name());
        }
    }
}

#[test]
fn names_too_long_to_store_cost_little() {
    for format in ["files", "reftable"] {
        let (repo, commits) = repo_in(format);
        repo.git("pack-refs --all");
        let before = repo.refs();
        let tip = &commits[1];
        for (old, new) in [(ZERO, tip.as_str()), (tip, ZERO), (ZERO, ZERO)] {
            let commands: String = (0..10)
                .map(|top| format!("{old} {new} {}\n", deep_name(&top.to_string(), 30_000)))
                .collect();
            let report =
                ReceivePack::ours_after_shell(&repo, LIMITS).send(&commands, &RawPack::empty());
            assert!(new == ZERO || !report.ref_statuses().contains(&"ok"));
        }
        let prefix = format!("ref-prefix {}", deep_name("0", 30_000));
        assert_eq!(
            UploadPack::ours_after_shell(&repo, LIMITS)
                .call_v2("ls-refs", &prefix)
                .ok()
                .lines,
            ["0000"]
        );
        assert_eq!(repo.refs(), before);
        assert_no_directories_left(&repo);
    }
}

#[test]
fn a_deep_name_is_stored_checked_for_conflicts_and_deleted() {
    for (format, is_packed) in [("files", false), ("files", true), ("reftable", false)] {
        let (repo, commits) = repo_in(format);
        repo.git("config core.logAllRefUpdates true");
        let tip = &commits[1];
        let push = |old: &str, new: &str, name: &str| {
            ReceivePack::ours_after_shell(&repo, LIMITS)
                .send(&format!("{old} {new} {name}"), &RawPack::empty())
                .ref_statuses()
                .join(" ")
        };
        let name = deep_name("top", 200);
        // These names sort between `name` and its leading directories.
        let neighbours = [
            format!("{name}-1"),
            deep_name("top", 100).replace("/end", "-1"),
        ];
        for name in neighbours.iter().chain([&name]) {
            assert_eq!(push(ZERO, tip, name), "ok");
        }
        if is_packed {
            repo.git("pack-refs --all");
        }
        assert_eq!(repo.id(&name), *tip);
        assert_eq!(
            push(ZERO, tip, &format!("{name}/b/c/d")),
            "refname conflict"
        );
        assert_eq!(push(ZERO, tip, "refs/heads/top/a"), "refname conflict");
        assert_eq!(push(ZERO, tip, "refs/heads/main/a/b"), "refname conflict");
        for name in neighbours.iter().chain([&name]) {
            assert_eq!(push(tip, ZERO, name), "ok");
        }
        assert_eq!(repo.refs(), format!("{tip} refs/heads/main"));
        assert_no_directories_left(&repo);
    }
}

#[test]
fn a_failed_update_leaves_no_directories() {
    let (repo, commits) = Repo::linear(2);
    let commands = format!(
        "{ZERO} {0} {1}\n{0} {0} refs/heads/main",
        commits[0],
        deep_name("top", 20)
    );
    let report = ReceivePack::ours(&repo)
        .with_capabilities("atomic")
        .send(&commands, &RawPack::empty());
    assert_eq!(report.ref_statuses(), ["atomic transaction failed"; 2]);
    assert_no_directories_left(&repo);

    let overlong_component = format!(
        "{ZERO} {} refs/heads/top/a/{}/end",
        commits[0],
        "x".repeat(300)
    );
    assert_ne!(
        ReceivePack::ours(&repo)
            .send(&overlong_component, &RawPack::empty())
            .ref_statuses(),
        ["ok"]
    );
    assert_no_directories_left(&repo);
}
