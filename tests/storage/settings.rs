//! git's settings that affect a write: `core.fsync`, and the reflogs of linked work trees.

use crate::support::{RawPack, ReceivePack, Repo};

#[test]
fn core_fsync_takes_and_refuses_the_words_that_git_does() {
    let (repo, commits) = Repo::linear(1);
    let command = format!("{0} {0} refs/heads/main", commits[0]);
    for (value, is_known) in [
        ("ref,loose,-derived", true),
        ("reference,none", true),
        ("none,reference", false),
    ] {
        let push = ReceivePack::ours(&repo).config(&format!("core.fsync={value}"));
        let request = push.request(&command, &RawPack::empty());
        let reply = push.send_raw("--stateless-rpc", &request).ok();
        assert_eq!(
            !reply.stderr.contains("unknown core.fsync component"),
            is_known,
            "{value}"
        );
    }
}

#[test]
fn a_linked_work_trees_head_logs_a_push_to_its_branch() {
    for format in ["files", "reftable"] {
        let (repo, commits) = super::repo_in(format);
        repo.git("-c core.logAllRefUpdates=true worktree add -b side ../linked main~1");
        let linked = repo.at("linked");
        let main_log = repo.git("reflog show HEAD");
        let push = |old: &str, new: &str| {
            let push = ReceivePack::ours(&linked).config("receive.denyCurrentBranch=ignore");
            push.send(&format!("{old} {new} refs/heads/side"), &RawPack::empty())
                .ref_statuses()
                .join(" ")
        };
        assert_eq!(push(&commits[0], &commits[1]), "ok");
        assert_eq!(
            push(&commits[0], &commits[1]),
            "incorrect old value provided"
        );
        assert_eq!(push(&commits[1], &commits[0]), "ok");
        let log = linked.git("reflog show --format=%H%x20%gs HEAD");
        let pushes: Vec<_> = log
            .lines()
            .filter_map(|line| line.strip_suffix(" push"))
            .collect();
        assert_eq!(pushes, commits);
        assert_eq!(repo.git("reflog show HEAD"), main_log);
        repo.assert_intact();
    }
}
