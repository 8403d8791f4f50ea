//! Ref updates in both storage formats: old values, name conflicts, symbolic refs, reflogs and
//! locks.

use fastrand::Rng;

use super::{FORMATS, server_with_history};
use crate::support::{RawPack, ReceivePack, Repo, Run, UNKNOWN, ZERO};

#[test]
fn each_failure_has_gits_reason_and_spares_the_other_commands() {
    for format in FORMATS {
        let (server, commits) = server_with_history(format);
        let [a, b] = &commits[..] else { unreachable!() };
        server.git_with_input(
            "update-ref --stdin",
            format!("create refs/heads/packed {a}\ncreate refs/heads/in/directory {a}\n")
                .as_bytes(),
        );
        server.git("pack-refs --all");
        server.git_with_input(
            "update-ref --stdin",
            format!("create refs/heads/loose {a}\ncreate refs/heads/too/deep {a}\n").as_bytes(),
        );
        let before = server.refs();
        for (command, reason) in [
            (
                format!("{b} {a} refs/heads/packed"),
                "incorrect old value provided",
            ),
            (
                format!("{b} {ZERO} refs/heads/loose"),
                "incorrect old value provided",
            ),
            (
                format!("{UNKNOWN} {ZERO} refs/heads/loose"),
                "incorrect old value provided",
            ),
            (
                format!("{ZERO} {ZERO} refs/heads/loose"),
                "reference already exists",
            ),
            (
                format!("{ZERO} {b} refs/heads/packed"),
                "reference already exists",
            ),
            (
                format!("{a} {b} refs/heads/absent"),
                "reference does not exist",
            ),
            (
                format!("{a} {ZERO} refs/heads/absent"),
                "reference does not exist",
            ),
            (format!("{ZERO} {a} refs/heads/in"), "refname conflict"),
            (format!("{ZERO} {a} refs/heads/too"), "refname conflict"),
            (
                format!("{ZERO} {a} refs/heads/packed/x/y"),
                "refname conflict",
            ),
            (
                format!("{ZERO} {a} refs/heads/loose/x/y"),
                "refname conflict",
            ),
            (
                format!("{ZERO} {} refs/heads/tree", server.id("main^{tree}")),
                "invalid new value provided",
            ),
            (format!("{ZERO} {a} refs/one-level"), "funny refname"),
            (format!("{ZERO} {a} HEAD"), "funny refname"),
            (
                format!("{ZERO} {a} refs/heads/../../config"),
                "funny refname",
            ),
            (format!("{ZERO} {a} refs/heads/x.lock"), "funny refname"),
        ] {
            let commands = format!("{ZERO} {a} refs/tags/bystander\n{command}");
            let all_or_nothing = ReceivePack::ours(&server)
                .with_capabilities("atomic")
                .send(&commands, &RawPack::empty());
            assert!(
                !all_or_nothing.ref_statuses().contains(&"ok") && server.refs() == before,
                "{format} {command}"
            );
            assert_eq!(
                ReceivePack::ours(&server)
                    .send(&commands, &RawPack::empty())
                    .ref_statuses(),
                ["ok", reason],
                "{format} {command}"
            );
            server.git("tag -d bystander");
            assert_eq!(server.refs(), before);
        }
        server.assert_intact();
    }
}

#[test]
fn random_pushes_leave_the_refs_and_reflogs_that_git_leaves() {
    const NAMES: [&str; 7] = [
        "heads/a",
        "heads/b",
        "heads/b/c",
        "heads/b/c/d",
        "heads/e/f",
        "tags/t",
        "notes/n",
    ];
    for format in FORMATS {
        let servers = [(); 2].map(|()| server_with_history(format).0);
        let mut rng = Rng::with_seed(5);
        let commits = [servers[0].id("main"), servers[0].id("main~1")];
        for server in &servers {
            server.git("config core.logAllRefUpdates true");
            server.git("config receive.denyDeleteCurrent ignore");
            server.git("symbolic-ref HEAD refs/heads/a");
        }
        for round in 0..40 {
            let name = format!("refs/{}", NAMES[rng.usize(..NAMES.len())]);
            let old = servers[0]
                .git_command(&format!("rev-parse -q --verify {name}"))
                .run(b"")
                .stdout;
            let old = if old.is_empty() {
                ZERO
            } else {
                str::from_utf8(&old).unwrap().trim()
            };
            let new = if old != ZERO && rng.bool() {
                ZERO
            } else if old == commits[0] {
                &commits[1]
            } else {
                &commits[0]
            };
            let command = format!("{old} {new} {name}");
            let accepted = [
                ReceivePack::ours(&servers[0]),
                ReceivePack::git(&servers[1]),
            ]
            .map(|mut push| {
                push.command.env(
                    "GIT_COMMITTER_DATE",
                    format!("{} -0130", 1_700_000_000 + round),
                );
                push.send(&command, &RawPack::empty()).ref_statuses() == ["ok"]
            });
            let state = |server: &Repo| {
                (
                    server.refs(),
                    server.git("log --walk-reflogs --branches --glob=refs/notes --date=raw --format=%H%gD%gn%ge%gs"),
                    server.git("reflog list"),
                )
            };
            assert_eq!(
                (accepted[0], state(&servers[0])),
                (accepted[1], state(&servers[1])),
                "{format} {command}"
            );
            if round % 9 == 0 {
                for server in &servers {
                    server.git("pack-refs --all");
                }
            }
        }
        servers[0].assert_intact();
    }
}

#[test]
fn a_deletion_needs_no_pack_frees_its_name_and_accepts_a_one_level_ref() {
    for format in FORMATS {
        let (server, commits) = server_with_history(format);
        let a = &commits[0];
        server.git("tag -a -m kept kept main");
        server.git_with_input(
            "update-ref --stdin",
            format!("create refs/odd {a}\ncreate refs/heads/x {a}\ncreate refs/heads/y/z {a}\n")
                .as_bytes(),
        );
        server.git("pack-refs --all");
        assert_eq!(
            ReceivePack::ours(&server)
                .send(&format!("{a} {ZERO} refs/odd"), b"")
                .lines,
            ["unpack ok", "ok refs/odd"]
        );
        let swap = format!(
            "{ZERO} {a} refs/heads/x/y\n{a} {ZERO} refs/heads/x\n{ZERO} {a} refs/heads/y\n{a} {ZERO} refs/heads/y/z"
        );
        assert_eq!(
            ReceivePack::ours(&server)
                .send(&swap, &RawPack::empty())
                .ref_statuses(),
            ["ok"; 4]
        );
        let names = server
            .git("show-ref --dereference")
            .lines()
            .map(|line| line[41..].to_owned())
            .collect::<Vec<_>>();
        assert_eq!(
            names,
            [
                "refs/heads/main",
                "refs/heads/x/y",
                "refs/heads/y",
                "refs/tags/kept",
                "refs/tags/kept^{}"
            ]
        );
    }
}

#[test]
fn commands_of_one_push_may_not_contradict_each_other() {
    for format in FORMATS {
        let (server, commits) = server_with_history(format);
        let [a, b] = &commits[..] else { unreachable!() };
        server.git("symbolic-ref refs/heads/alias refs/heads/main");
        let send = |commands: String| ReceivePack::ours(&server).send(&commands, &RawPack::empty());
        assert_eq!(
            send(format!("{ZERO} {a} refs/heads/n\n{ZERO} {b} refs/heads/n")).ref_statuses(),
            ["failed to update refs"; 2]
        );
        assert_eq!(
            send(format!(
                "{ZERO} {a} refs/heads/m\n{ZERO} {a} refs/heads/m/n"
            ))
            .ref_statuses(),
            ["refname conflict", "ok"]
        );
        assert_eq!(
            send(format!("{b} {a} refs/heads/alias\n{b} {b} refs/heads/main")).ref_statuses(),
            ["inconsistent aliased update"; 2]
        );
        assert_eq!(
            send(format!("{a} {b} refs/heads/alias\n{a} {b} refs/heads/main")).ref_statuses(),
            ["incorrect old value provided"; 2]
        );
        assert_eq!(
            send(format!("{b} {a} refs/heads/alias\n{b} {a} refs/heads/main")).ref_statuses(),
            ["ok"; 2]
        );
        assert_eq!(
            send(format!("{a} {b} refs/heads/alias")).ref_statuses(),
            ["ok"]
        );
        assert_eq!(
            (
                &server.id("main"),
                server.git("symbolic-ref refs/heads/alias").as_str()
            ),
            (b, "refs/heads/main")
        );
    }
}

#[test]
fn someone_elses_lock_is_named_and_left_alone() {
    for (format, lock) in [
        (FORMATS[0], "refs/heads/x.lock"),
        (FORMATS[0], "packed-refs.lock"),
        (FORMATS[1], "reftable/tables.list.lock"),
    ] {
        let (server, commits) = server_with_history(format);
        server.git("branch x main");
        let path = server.write(lock, "");
        let report = ReceivePack::ours(&server)
            .config("core.packedRefsTimeout=0")
            .send(&format!("{} {ZERO} refs/heads/x", commits[1]), b"");
        assert!(
            report.ref_statuses() == ["failed to update refs"] && report.messages.contains(lock),
            "{}",
            report.messages
        );
        assert_eq!(
            (server.files(".lock"), &server.id("x")),
            (vec![path], &commits[1])
        );
    }
}

#[test]
fn a_push_may_hold_more_locks_than_descriptors() {
    for format in FORMATS {
        let (server, commits) = server_with_history(format);
        for (old, new, left) in [(ZERO, &commits[0][..], 501), (&commits[0], ZERO, 1)] {
            let commands: String = (0..500)
                .map(|number| format!("{old} {new} refs/tags/{}/{number}\n", number % 9))
                .collect();
            assert_eq!(
                ReceivePack::ours_after_shell(&server, "ulimit -n 32")
                    .with_capabilities("atomic")
                    .send(&commands, &RawPack::empty())
                    .ref_statuses(),
                ["ok"; 500]
            );
            assert_eq!(server.refs().lines().count(), left);
        }
        assert!(!server.path.join("refs/tags/0").exists());
    }
}

#[test]
fn a_corrupt_ref_can_be_deleted_but_not_overwritten() {
    let (server, commits) = server_with_history("");
    server.write("refs/heads/damaged", "garbage\n");
    assert_eq!(
        ReceivePack::ours(&server)
            .send(
                &format!("{ZERO} {} refs/heads/damaged", commits[0]),
                &RawPack::empty()
            )
            .ref_statuses(),
        ["failed to update refs"]
    );
    assert_eq!(
        ReceivePack::ours(&server)
            .send(&format!("{ZERO} {ZERO} refs/heads/damaged"), b"")
            .ref_statuses(),
        ["ok"]
    );
    server.assert_intact();
}

#[test]
fn under_strict_wants_a_name_conflict_does_not_name_a_hidden_ref() {
    for format in FORMATS {
        let (server, commits) = server_with_history(format);
        server.git("update-ref refs/heads/embargo/secret main");
        server.git("config transfer.hideRefs refs/heads/embargo/secret");
        server.git("config packwire.strictWants true");
        for capabilities in ["", "atomic"] {
            let command = format!("{ZERO} {} refs/heads/embargo", commits[0]);
            let report = ReceivePack::ours(&server)
                .with_capabilities(capabilities)
                .send(&command, &RawPack::empty());
            assert!(
                report.messages.contains("conflicts with another ref"),
                "{}",
                report.messages
            );
            assert!(!report.messages.contains("secret"), "{}", report.messages);
        }
    }
}
