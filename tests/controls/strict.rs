//! Strict wants (`packwire.strictWants`). No request may reveal whether an object exists unless a
//! visible ref reaches it. Most tests compare the answer for a hidden object with that for a
//! missing one.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::storage::restrictions::enforce_file_permissions;
use crate::support::{
    HttpServer, RawPack, ReceivePack, Repo, Run, UNKNOWN, UPLOAD_ARCHIVE, UploadPack, ZERO, fetch,
    raw_id,
};

const SECRET: &[u8] = b"a secret that only the hidden ref reaches\n";

/// A repository with strict wants turned on, and one commit that only `refs/hidden/a` reaches.
struct HiddenRefRepo {
    repo: Repo,
    /// The commits of `main`, oldest first.
    commits: Vec<String>,
    /// A hidden commit, its tree and its blob.
    hidden: [String; 3],
}

/// Creates one repository without a bitmap, and one whose bitmap covers the hidden ref too.
fn repos_with_hidden_ref() -> [HiddenRefRepo; 2] {
    ["repack -ad --no-write-bitmap-index", "repack -adb"].map(|repack| {
        let (repo, commits) = Repo::linear(3);
        let blob = repo.write_object("blob", SECRET);
        let tree = repo.git_with_input("mktree", format!("100644 blob {blob}\tfile\n").as_bytes());
        let commit = repo.git(&format!("commit-tree -m hidden -p main {tree}"));
        for words in [
            &format!("update-ref refs/hidden/a {commit}"),
            repack,
            "config transfer.hideRefs refs/hidden",
            "config packwire.strictWants true",
        ] {
            repo.git(words);
        }
        HiddenRefRepo {
            repo,
            commits,
            hidden: [commit, tree, blob],
        }
    })
}

#[test]
fn a_hidden_object_looks_like_a_missing_one() {
    for HiddenRefRepo {
        repo,
        commits,
        hidden,
    } in repos_with_hidden_ref()
    {
        for setting in [
            "uploadpack.allowAnySHA1InWant",
            "uploadpack.allowFilter",
            "transfer.advertiseObjectInfo",
        ] {
            repo.git(&format!("config {setting} true"));
        }
        assert_eq!(
            fetch(&repo, &format!("want {}", commits[1])).sent_objects(&repo),
            repo.objects(&commits[1])
        );
        assert_eq!(
            fetch(&repo, &format!("want {}", repo.id("main~2:file")))
                .sent_objects(&repo)
                .len(),
            1
        );
        let tip = &commits[2];
        let answers = |id: &str| {
            let replies = [
                fetch(&repo, &format!("want {id}")),
                UploadPack::ours(&repo).stateful_v0(&format!("want {id}\n0000\ndone")),
                UploadPack::ours(&repo).call_v2("fetch", &format!("want {tip}\nhave {id}")),
                UploadPack::ours(&repo).stateless_v0(&format!(
                    "want {tip} multi_ack_detailed\n0000\nhave {id}\n0000"
                )),
                fetch(
                    &repo,
                    &format!("no-progress\nwant {tip}\nshallow {id}\ndeepen 9"),
                ),
                fetch(
                    &repo,
                    &format!("no-progress\nthin-pack\nwant {tip}\nhave {id}"),
                ),
                fetch(&repo, &format!("want {tip}\nfilter sparse:oid={id}")),
                UploadPack::ours(&repo).call_v2("object-info", &format!("size\noid {id}")),
            ];
            replies.map(|reply| (reply.lines.join("\n").replace(id, "ID"), reply.pack))
        };
        assert!(answers(UNKNOWN)[0].0.contains("not our ref"));
        for id in &hidden {
            assert_eq!(answers(id), answers(UNKNOWN));
        }

        let unguarded = UploadPack::ours(&repo)
            .config("packwire.strictWants=false")
            .fetch(&format!("want {}", hidden[2]));
        assert_eq!(unguarded.sent_objects(&repo).len(), 1);
    }
}

#[test]
fn a_push_can_neither_point_at_nor_build_on_a_hidden_object() {
    for HiddenRefRepo {
        repo,
        commits,
        hidden: [commit, tree, blob],
    } in repos_with_hidden_ref()
    {
        let entry = |mode: &str, id: &str| [format!("{mode} x\0").as_bytes(), &raw_id(id)].concat();
        let commit_of = |tree: &str, parent: &str| {
            format!(
                "tree {tree}\nparent {parent}\nauthor a <a> 1 +0000\ncommitter a <a> 1 +0000\n\n"
            )
        };
        let id_of = |kind: &str, data: &[u8]| {
            repo.git_with_input(&format!("hash-object --literally -t {kind} --stdin"), data)
        };
        let pack_of = |kind: u8, data: &[u8]| {
            RawPack::default()
                .entry(kind, data.len() as u64, b"", data)
                .finish()
        };
        let push = |shallow: &str, tip: &str, pack: &[u8]| {
            let report = ReceivePack::ours(&repo)
                .send(&format!("{shallow}{ZERO} {tip} refs/tags/new"), pack);
            format!("{:?} {}", report.lines, report.messages)
        };
        let attempts = |commit: &str, tree: &str, blob: &str| {
            let on_parent = commit_of(&repo.id("main^{tree}"), commit);
            let on_tree = commit_of(tree, &commits[2]);
            let on_blob = entry("100644", blob);
            let wrong_type = entry("40000", blob);
            let child = id_of("commit", on_parent.as_bytes());
            // This delta copies the first eight bytes of its base.
            let copy = [SECRET.len() as u8, 8, 0x90, 8];
            [
                push("", commit, &RawPack::empty()),
                push("", blob, &RawPack::empty()),
                push("", &child, &pack_of(RawPack::COMMIT, on_parent.as_bytes())),
                push(
                    &format!("shallow {child}\n"),
                    &child,
                    &pack_of(RawPack::COMMIT, on_parent.as_bytes()),
                ),
                push(
                    "",
                    &id_of("commit", on_tree.as_bytes()),
                    &pack_of(RawPack::COMMIT, on_tree.as_bytes()),
                ),
                push(
                    "",
                    &id_of("tree", &on_blob),
                    &pack_of(RawPack::TREE, &on_blob),
                ),
                push(
                    "",
                    &id_of("tree", &wrong_type),
                    &pack_of(RawPack::TREE, &wrong_type),
                ),
                push(
                    "",
                    &id_of("blob", &SECRET[..8]),
                    &RawPack::default().ref_delta(blob, &copy).finish(),
                ),
            ]
        };
        let refused = attempts(&commit, &tree, &blob);
        assert!(
            refused
                .iter()
                .all(|report| report.contains("ng refs/tags/new")),
            "{refused:?}"
        );
        assert_eq!(
            refused,
            attempts(
                UNKNOWN,
                &UNKNOWN.replace('1', "a"),
                &UNKNOWN.replace('1', "b")
            )
        );

        // A push may refer to a visible object, and may send a hidden object again.
        assert!(push("", &commits[0], &RawPack::empty()).contains("ok refs/tags/new"));
        let resent = ReceivePack::ours(&repo).send(
            &format!("{} {commit} refs/heads/main", commits[2]),
            &repo.thin_pack("refs/hidden/a ^main"),
        );
        assert_eq!(resent.ref_statuses(), ["ok"]);
        repo.assert_intact();
    }
}

#[test]
fn archives_and_dumb_http_do_not_bypass_strict_wants() {
    let [
        HiddenRefRepo {
            repo,
            commits,
            hidden,
        },
        _,
    ] = repos_with_hidden_ref();
    repo.git("config uploadArchive.allowUnreachable true");
    let archive = |name: &str| {
        repo.git_command(&format!(
            "archive --remote=. --exec={UPLOAD_ARCHIVE} {name}"
        ))
        .run(b"")
    };
    archive(&commits[0]).ok();
    for name in ["refs/hidden/a", &hidden[0], &hidden[1], &hidden[0][..10]] {
        archive(name).fails_with("not a valid object name");
    }
    assert_eq!(
        HttpServer::start(&repo, "--export-all")
            .get("/server.git/objects/info/packs")
            .status,
        403
    );
}

#[test]
fn a_repository_cannot_turn_strict_wants_off_or_expose_its_alternate() {
    let (parent, commits) = Repo::linear(2);
    let fork = parent.init_sibling("fork.git", "");
    fork.write("objects/info/alternates", "../../server.git/objects\n");
    fork.git("config packwire.strictWants false");
    parent.set_global_config("packwire.strictWants", "true");
    fetch(&fork, &format!("want {}", commits[1])).assert_refused("not our ref");
    parent.push_to(&fork, "main").run(b"").ok();
    assert_eq!(
        fetch(&fork, &format!("want {}", commits[1])).sent_objects(&fork),
        parent.objects("main")
    );
}

#[test]
fn fsck_reads_no_hidden_file() {
    for HiddenRefRepo { repo, hidden, .. } in repos_with_hidden_ref() {
        let modules = repo.write_object("blob", b"[submodule \"x\"]\n\turl = -secret\n");
        let answer = |name: &str, id: &str| {
            // The entry is a gitlink, so only fsck looks at the object that it names.
            let tree = [format!("160000 {name}\0").as_bytes(), &raw_id(id)].concat();
            let tip = repo.git_with_input("hash-object --literally -t tree --stdin", &tree);
            let pack = RawPack::default()
                .entry(RawPack::TREE, tree.len() as u64, b"", &tree)
                .finish();
            let report = ReceivePack::ours(&repo)
                .config("receive.fsckObjects")
                .send(&format!("{ZERO} {tip} refs/tags/a"), &pack);
            format!("{:?} {}", report.lines, report.messages).replace(id, "ID")
        };
        for name in [".gitmodules", ".gitattributes"] {
            assert!(answer(name, UNKNOWN).contains("unable to read"));
            for id in hidden.iter().chain([&modules]) {
                assert_eq!(answer(name, id), answer(name, UNKNOWN));
            }
        }
        assert!(answer(".gitattributes", &repo.id("main:file")).contains("ok refs/tags/a"));
    }
}

#[test]
fn old_values_shallow_lines_and_corrupt_objects_reveal_nothing() {
    for HiddenRefRepo {
        repo,
        commits,
        hidden,
    } in repos_with_hidden_ref()
    {
        let damaged = repo.write_object("blob", b"damaged");
        repo.write(repo.loose_path(&damaged), "no zlib stream");
        let tip = &commits[2];
        let answers = |id: &str| {
            let tag = format!("object {id}\ntype blob\ntag a\n\n");
            let tag_id =
                repo.git_with_input("hash-object --literally -t tag --stdin", tag.as_bytes());
            let tag_pack = RawPack::default()
                .entry(RawPack::TAG, tag.len() as u64, b"", tag.as_bytes())
                .finish();
            let requests = [
                (format!("{id} {ZERO} refs/heads/absent"), Vec::new()),
                (
                    format!("{id} {ZERO} refs/heads/absent\n{tip} {tip} refs/heads/main"),
                    RawPack::empty(),
                ),
                (format!("{id} {tip} refs/heads/main"), RawPack::empty()),
                (
                    format!("shallow {id}\n{ZERO} {id} refs/heads/new"),
                    RawPack::empty(),
                ),
                (format!("{ZERO} {tag_id} refs/tags/new"), tag_pack),
                (
                    format!("{ZERO} {tip} refs/tags/new"),
                    RawPack::default().ref_delta(id, b"\x07\x01\x01x").finish(),
                ),
            ];
            requests.map(|(commands, pack)| {
                let push = ReceivePack::ours(&repo)
                    .config("receive.denyNonFastForwards receive.shallowUpdate");
                let report = push.send(&commands, &pack);
                format!("{:?} {}", report.lines, report.messages).replace(id, "ID")
            })
        };
        let absent = answers(UNKNOWN);
        assert!(
            absent[0].contains("deleting a non-existent ref"),
            "{absent:?}"
        );
        for id in hidden.iter().chain([&damaged]) {
            assert_eq!(answers(id), absent);
        }
    }
}

#[test]
fn old_history_is_not_read_unless_a_want_needs_it() {
    let repo = Repo::new();
    repo.git("config fastimport.unpackLimit 1000");
    let commits = repo.add_commits("main", 60);
    repo.git("config packwire.strictWants true");
    let want = |revision: &str| fetch(&repo, &format!("want {}\ndeepen 1", repo.id(revision)));
    assert_eq!(want("main~59:file").sent_objects(&repo).len(), 1);

    repo.write(repo.loose_path(&commits[3]), "damaged");
    assert_eq!(want("main~2:file").sent_objects(&repo).len(), 1);
    assert!(want("main~40").sent_objects(&repo).contains(&commits[19]));
}

#[test]
fn a_hidden_shallow_commit_excuses_no_missing_parent() {
    let [HiddenRefRepo { repo, .. }, _] = repos_with_hidden_ref();
    let text = format!("tree {}\nparent {UNKNOWN}\n\n", repo.id("main^{tree}"));
    let pack = RawPack::default()
        .entry(RawPack::COMMIT, text.len() as u64, b"", text.as_bytes())
        .finish();
    let id = repo.write_object("commit", text.as_bytes());
    repo.write("shallow", format!("{id}\n"));
    let report = ReceivePack::ours(&repo).send(&format!("{ZERO} {id} refs/heads/new"), &pack);
    assert_eq!(report.ref_statuses(), ["missing necessary objects"]);
}

#[test]
fn only_visible_shallow_commits_are_advertised() {
    let [
        HiddenRefRepo {
            repo,
            commits,
            hidden,
        },
        _,
    ] = repos_with_hidden_ref();
    repo.write("shallow", format!("{}\n{}\n", commits[1], hidden[0]));
    for reply in [
        ReceivePack::ours(&repo).send_raw("--advertise-refs", b""),
        UploadPack::ours(&repo).send_raw(0, "--advertise-refs", b""),
    ] {
        let shallow = Vec::from_iter(
            reply
                .ok()
                .lines
                .into_iter()
                .filter(|line| line.starts_with("shallow ")),
        );
        assert_eq!(shallow, [format!("shallow {}", commits[1])]);
    }
}

/// The answers to every kind of request that can name `id`, with `id` replaced by `ID`. `prepare`
/// is applied to the command of each server.
fn answers_about(repo: &Repo, tip: &str, id: &str, prepare: fn(&mut Command)) -> Vec<String> {
    let call = |command: &str, arguments: String| {
        let mut server = UploadPack::ours(repo)
            .config("uploadpack.allowFilter=true transfer.advertiseObjectInfo=true");
        prepare(&mut server.command);
        server.call_v2(command, &arguments).lines.join("\n")
    };
    let push = |command: String, pack: RawPack| {
        let mut push = ReceivePack::ours(repo);
        prepare(&mut push.command);
        let report = push.send(&command, &pack.finish());
        format!("{:?} {}", report.lines, report.messages)
    };
    let child = format!(
        "tree {}\nparent {id}\n\n",
        repo.id(&format!("{tip}^{{tree}}"))
    );
    let child_id = repo.git_with_input(
        "hash-object --literally -t commit --stdin",
        child.as_bytes(),
    );
    let answers = [
        call("fetch", format!("want {id}\ndone")),
        call("fetch", format!("want {tip}\nhave {id}")),
        call(
            "fetch",
            format!("no-progress\nwant {tip}\nshallow {id}\ndeepen 1\ndone"),
        ),
        call("fetch", format!("want {tip}\nfilter sparse:oid={id}\ndone")),
        call("object-info", format!("size\noid {id}")),
        push(format!("{id} {ZERO} refs/heads/absent"), RawPack::default()),
        push(
            format!("{ZERO} {tip} refs/tags/new"),
            RawPack::default().ref_delta(id, b"\x07\x01\x01x"),
        ),
        push(
            format!("{ZERO} {child_id} refs/tags/new"),
            RawPack::default().entry(RawPack::COMMIT, child.len() as u64, b"", child.as_bytes()),
        ),
    ];
    answers
        .iter()
        .map(|answer| answer.replace(id, "ID"))
        .collect()
}

#[test]
fn a_branch_that_cannot_be_walked_reveals_nothing_and_affects_no_other() {
    for damage in [
        "deep tree",
        "missing commit",
        "corrupt commit",
        "corrupt tree",
    ] {
        let [
            HiddenRefRepo {
                repo,
                commits,
                hidden,
            },
            _,
        ] = repos_with_hidden_ref();
        let other = repo.add_commits("other", 3);
        match damage {
            "deep tree" => {
                repo.git("config core.maxTreeDepth 2");
                let mut tree = repo.id("other^{tree}");
                for _ in 0..3 {
                    tree = repo
                        .git_with_input("mktree", format!("040000 tree {tree}\td\n").as_bytes());
                }
                repo.git(&format!(
                    "branch deep {}",
                    repo.git(&format!("commit-tree -m deep {tree}"))
                ));
            }
            "missing commit" => std::fs::remove_file(repo.loose_path(&other[1])).unwrap(),
            "corrupt commit" => {
                repo.write(repo.loose_path(&other[1]), "");
            }
            _ => {
                repo.write(repo.loose_path(&repo.id("other^{tree}")), "");
            }
        }
        let answers = |id: &str| answers_about(&repo, &commits[2], id, |_| ());
        let absent = answers(UNKNOWN);
        assert!(absent[0].contains("not our ref"), "{absent:?}");
        for id in &hidden {
            assert_eq!(answers(id), absent, "{damage}");
        }
        assert_eq!(
            fetch(&repo, &format!("want {}", commits[0])).sent_objects(&repo),
            repo.objects(&commits[0])
        );
        assert_eq!(
            fetch(&repo, &format!("want {}", repo.id("main~2:directory/main")))
                .sent_objects(&repo)
                .len(),
            1,
            "{damage}"
        );
    }
}

#[test]
fn a_pack_that_cannot_be_opened_reveals_nothing() {
    let [
        HiddenRefRepo {
            repo,
            commits,
            hidden,
        },
        _,
    ] = repos_with_hidden_ref();
    let name = repo.git_with_input(
        "index-pack --stdin",
        &RawPack::default()
            .entry(RawPack::BLOB, 9, b"", b"unrelated")
            .finish(),
    );
    let path = repo
        .files(&format!("{}.pack", &name["pack\t".len()..]))
        .remove(0);
    std::fs::set_permissions(path, Permissions::from_mode(0o000)).unwrap();
    let answers = |id: &str| answers_about(&repo, &commits[2], id, enforce_file_permissions);
    let absent = answers(UNKNOWN);
    assert!(absent[0].contains("Permission denied"), "{absent:?}");
    for id in &hidden {
        assert_eq!(answers(id), absent);
    }
}
