//! `packwire.strictWants`.

use crate::support::{Http, Push, RawPack, Repo, Run, Server, UNKNOWN, UPLOAD_ARCHIVE, ZERO, fetch};

const SECRET: &[u8] = b"a secret that only the hidden ref reaches\n";

struct Site {
    repo: Repo,
    commits: Vec<String>,
    /// A hidden commit, its tree and its blob.
    hidden: [String; 3],
}

/// Without bitmaps, and with one that covers the hidden ref too.
fn sites() -> [Site; 2] {
    ["repack -ad --no-write-bitmap-index", "repack -adb"].map(|repack| {
        let (repo, commits) = Repo::linear(3);
        let blob = repo.store("blob", SECRET);
        let tree = repo.feed("mktree", format!("100644 blob {blob}\tfile\n").as_bytes());
        let commit = repo.git(&format!("commit-tree -m hidden -p main {tree}"));
        for words in [
            &format!("update-ref refs/hidden/a {commit}"),
            repack,
            "config transfer.hideRefs refs/hidden",
            "config packwire.strictWants true",
        ] {
            repo.git(words);
        }
        Site { repo, commits, hidden: [commit, tree, blob] }
    })
}

#[test]
fn a_hidden_object_cannot_be_told_from_an_absent_one() {
    for Site { repo, commits, hidden } in sites() {
        for setting in ["uploadpack.allowAnySHA1InWant", "uploadpack.allowFilter", "transfer.advertiseObjectInfo"] {
            repo.git(&format!("config {setting} true"));
        }
        assert_eq!(fetch(&repo, &format!("want {}", commits[1])).ids(&repo), repo.objects(&commits[1]));
        assert_eq!(fetch(&repo, &format!("want {}", repo.id("main~2:file"))).ids(&repo).len(), 1);
        let tip = &commits[2];
        let answers = |id: &str| {
            let replies = [
                fetch(&repo, &format!("want {id}")),
                Server::ours(&repo).stateful_v0(&format!("want {id}\n0000\ndone")),
                Server::ours(&repo).call("fetch", &format!("want {tip}\nhave {id}")),
                Server::ours(&repo).stateless_v0(&format!("want {tip} multi_ack_detailed\n0000\nhave {id}\n0000")),
                fetch(&repo, &format!("no-progress\nwant {tip}\nshallow {id}\ndeepen 9")),
                fetch(&repo, &format!("no-progress\nthin-pack\nwant {tip}\nhave {id}")),
                fetch(&repo, &format!("want {tip}\nfilter sparse:oid={id}")),
                Server::ours(&repo).call("object-info", &format!("size\noid {id}")),
            ];
            replies.map(|reply| (reply.lines.join("\n").replace(id, "ID"), reply.pack))
        };
        assert!(answers(UNKNOWN)[0].0.contains("not our ref"));
        hidden.iter().for_each(|id| assert_eq!(answers(id), answers(UNKNOWN)));

        let unguarded = Server::ours(&repo).config("packwire.strictWants=false").fetch(&format!("want {}", hidden[2]));
        assert_eq!(unguarded.ids(&repo).len(), 1);
    }
}

#[test]
fn a_push_can_neither_point_at_nor_build_on_a_hidden_object() {
    for Site { repo, commits, hidden: [commit, tree, blob] } in sites() {
        let entry = |mode: &str, id: &str| [format!("{mode} x\0").as_bytes(), &crate::support::raw_id(id)].concat();
        let commit_of = |tree: &str, parent: &str| {
            format!("tree {tree}\nparent {parent}\nauthor a <a> 1 +0000\ncommitter a <a> 1 +0000\n\n")
        };
        let id_of = |kind: &str, data: &[u8]| repo.feed(&format!("hash-object --literally -t {kind} --stdin"), data);
        let whole = |kind: u8, data: &[u8]| RawPack::default().entry(kind, data.len() as u64, b"", data).finish();
        let push = |shallow: &str, tip: &str, pack: &[u8]| {
            let report = Push::ours(&repo).send(&format!("{shallow}{ZERO} {tip} refs/tags/new"), pack);
            format!("{:?} {}", report.lines, report.messages)
        };
        let attempts = |commit: &str, tree: &str, blob: &str| {
            let (on_parent, on_tree) = (commit_of(&repo.id("main^{tree}"), commit), commit_of(tree, &commits[2]));
            let (on_blob, wrong_kind) = (entry("100644", blob), entry("40000", blob));
            let child = id_of("commit", on_parent.as_bytes());
            let copy = [SECRET.len() as u8, 8, 0x90, 8];
            [
                push("", commit, &RawPack::empty()),
                push("", blob, &RawPack::empty()),
                push("", &child, &whole(1, on_parent.as_bytes())),
                push(&format!("shallow {child}\n"), &child, &whole(1, on_parent.as_bytes())),
                push("", &id_of("commit", on_tree.as_bytes()), &whole(1, on_tree.as_bytes())),
                push("", &id_of("tree", &on_blob), &whole(2, &on_blob)),
                push("", &id_of("tree", &wrong_kind), &whole(2, &wrong_kind)),
                push("", &id_of("blob", &SECRET[..8]), &RawPack::default().delta_on(blob, &copy).finish()),
            ]
        };
        let refused = attempts(&commit, &tree, &blob);
        assert!(refused.iter().all(|report| report.contains("ng refs/tags/new")), "{refused:?}");
        assert_eq!(refused, attempts(UNKNOWN, &UNKNOWN.replace('1', "a"), &UNKNOWN.replace('1', "b")));

        // What is visible can be built on, and what is hidden can be sent again.
        assert!(push("", &commits[0], &RawPack::empty()).contains("ok refs/tags/new"));
        let resent = Push::ours(&repo)
            .send(&format!("{} {commit} refs/heads/main", commits[2]), &repo.pack("refs/hidden/a ^main"));
        assert_eq!(resent.verdicts(), ["ok"]);
        repo.assert_sound();
    }
}

#[test]
fn archives_and_the_dumb_routes_are_no_way_round() {
    let [Site { repo, commits, hidden }, _] = sites();
    repo.git("config uploadArchive.allowUnreachable true");
    let archive = |name: &str| repo.command(&format!("archive --remote=. --exec={UPLOAD_ARCHIVE} {name}")).run(b"");
    archive(&commits[0]).ok();
    for name in ["refs/hidden/a", &hidden[0], &hidden[1], &hidden[0][..10]] {
        archive(name).fails_with("not a valid object name");
    }
    assert_eq!(Http::start(&repo, "--export-all").get("/server.git/objects/info/packs").status, 403);
}

#[test]
fn a_repository_cannot_turn_it_off_and_a_fork_is_not_told_of_its_parent() {
    let (parent, commits) = Repo::linear(2);
    let fork = parent.sibling("fork.git", "");
    fork.write("objects/info/alternates", "../../server.git/objects\n");
    fork.git("config packwire.strictWants false");
    parent.set_globally("packwire.strictWants", "true");
    fetch(&fork, &format!("want {}", commits[1])).refused("not our ref");
    parent.push_to(&fork, "main").run(b"").ok();
    assert_eq!(fetch(&fork, &format!("want {}", commits[1])).ids(&fork), parent.objects("main"));
}
