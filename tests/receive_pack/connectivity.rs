//! The connectivity check: a push must never leave a ref that reaches a missing object.
//!
//! An object that exists in the repository is not known to be complete unless a ref reaches it.

use fastrand::Rng;

use super::client_and_server;
use crate::support::{
    RawPack, ReceivePack, Repo, RepoLayout, Run, UNKNOWN, ZERO, random_repo, raw_id,
};

const MISSING: &str = "missing necessary objects";

#[test]
fn a_push_that_lacks_any_one_object_is_refused() {
    let client = random_repo(21, RepoLayout::Bitmap);
    let mut rng = Rng::with_seed(21);
    let tip = client.id("main");
    // The server starts with none, a little or most of the history. The more it has, the more links
    // lead from the pack to objects outside it.
    for on_server in ["", "tag-10", "tag-80"] {
        let server = client.init_sibling(&format!("target-{on_server}.git"), "");
        if !on_server.is_empty() {
            client
                .push_to(&server, &format!("{on_server}^{{}}:refs/heads/other"))
                .run(b"")
                .ok();
        }
        let needed = Vec::from_iter(&client.objects("main") - &server.objects("--all"));
        let send = |ids: &[String]| {
            let pack = client
                .git_command("pack-objects --stdout")
                .run((ids.join("\n") + "\n").as_bytes())
                .stdout;
            ReceivePack::ours(&server).send(&format!("{ZERO} {tip} refs/heads/main"), &pack)
        };
        let before = server.files("");
        for _ in 0..12 {
            let mut ids = needed.clone();
            let left_out = ids.swap_remove(rng.usize(..ids.len()));
            assert_eq!(
                send(&ids).ref_statuses(),
                [MISSING],
                "{on_server} {left_out}"
            );
        }
        assert_eq!(server.files(""), before);
        assert_eq!(send(&needed).ref_statuses(), ["ok"]);
        server.assert_intact();
    }
}

#[test]
fn an_object_that_merely_exists_is_not_enough() {
    for (leftover, sent) in [
        ("main~1", "main~1..main"),
        ("main~1^{tree}", "main~1"),
        ("main~1:directory", "main~1"),
    ] {
        let (client, commits, server) = client_and_server(2, "");
        let kind = client.git(&format!("cat-file -t {leftover}"));
        let leftover_id = server.write_object(
            &kind,
            &client
                .git_command(&format!("cat-file {kind} {leftover}"))
                .run(b"")
                .stdout,
        );
        let ids = &client.objects(sent) - &client.objects(&leftover_id);
        let pack = ids
            .iter()
            .fold(RawPack::default(), |pack, id| pack.object(&client, id))
            .finish();
        let tip = if kind == "commit" {
            &commits[1]
        } else {
            &commits[0]
        };
        // Claiming the leftover as the ref's old value must not make it trusted.
        for old in [ZERO, &leftover_id] {
            assert_eq!(
                ReceivePack::ours(&server)
                    .send(&format!("{old} {tip} refs/heads/main"), &pack)
                    .ref_statuses(),
                [MISSING],
                "{leftover}"
            );
        }
        assert_eq!(
            ReceivePack::ours(&server)
                .send(
                    &format!("{ZERO} {leftover_id} refs/tags/stray"),
                    &RawPack::empty()
                )
                .ref_statuses(),
            [MISSING]
        );
    }
}

#[test]
fn what_a_tree_shares_with_an_incomplete_thin_base_is_checked_too() {
    let server = Repo::new();
    let entry =
        |name: &str, id: &str| [format!("100644 {name}\0").as_bytes(), &raw_id(id)].concat();
    let lacking = entry("a", UNKNOWN);
    let added = entry("b", &server.write_object("blob", b"here"));
    let base = server.write_object("tree", &lacking);
    let tree = server.git_with_input(
        "hash-object -t tree --stdin",
        &[&lacking[..], &added].concat(),
    );
    let delta = [&[29, 58, 0x90, 29, 29][..], &added].concat();
    // The filler blobs make the links that leave the pack few in relation to its size.
    let pack = (0..20u8)
        .fold(RawPack::default(), |pack, filler| {
            pack.entry(RawPack::BLOB, 1, b"", &[filler])
        })
        .ref_delta(&base, &delta)
        .finish();
    assert_eq!(
        ReceivePack::ours(&server)
            .send(&format!("{ZERO} {tree} refs/tags/tree"), &pack)
            .ref_statuses(),
        [MISSING]
    );
}

#[test]
fn a_link_to_the_wrong_object_type_is_refused() {
    let (client, _, server) = client_and_server(1, "");
    client.push_to(&server, "main").run(b"").ok();
    for (mode, target) in [
        ("100644", "main:directory"),
        ("40000", "main:file"),
        ("40000", "main"),
    ] {
        let tree = client.write_object(
            "tree",
            &[
                format!("{mode} x\0").as_bytes(),
                &raw_id(&client.id(target)),
            ]
            .concat(),
        );
        let pack = RawPack::default().object(&client, &tree).finish();
        ReceivePack::ours(&server)
            .send(&format!("{ZERO} {tree} refs/tags/tree"), &pack)
            .assert_unpack_failed(", not a ");
    }
}

#[test]
fn only_the_incomplete_ref_is_refused_unless_the_push_is_atomic_or_the_check_is_off() {
    let (client, commits, server) = client_and_server(1, "");
    let commands = format!(
        "{ZERO} {} refs/heads/good\n{ZERO} {UNKNOWN} refs/heads/bad",
        commits[0]
    );
    let pack = client.thin_pack("main");
    assert_eq!(
        ReceivePack::ours(&server)
            .with_capabilities("atomic")
            .send(&commands, &pack)
            .ref_statuses(),
        ["atomic push failure", MISSING]
    );
    assert_eq!(server.refs(), "");
    assert_eq!(
        ReceivePack::ours(&server)
            .send(&commands, &pack)
            .ref_statuses(),
        ["ok", MISSING]
    );

    let orphan = client.add_commits("main", 2).remove(1);
    let mut push = ReceivePack::ours(&server);
    push.command.arg("--skip-connectivity-check");
    assert_eq!(
        push.send(
            &format!("{ZERO} {orphan} refs/heads/orphan"),
            &client.thin_pack("main ^main~1")
        )
        .ref_statuses(),
        ["ok"]
    );
}

#[test]
fn a_shallow_client_may_push_but_makes_the_server_shallow_only_if_allowed() {
    let (origin, commits, server) = client_and_server(4, "");
    let shallow = origin.clone_to("shallow.git", "--depth=2");
    shallow.add_commits("main", 1);
    shallow
        .push_to(&origin, "main:refs/heads/more")
        .run(b"")
        .ok();
    assert!(!origin.path.join("shallow").exists());

    shallow
        .push_to(&server, "main")
        .run(b"")
        .fails_with("shallow update not allowed");
    server.git("config receive.shallowUpdate true");
    server.git("config receive.fsckObjects true");
    server.write_script(
        "hooks/pre-receive",
        "read old new name; test $(git rev-list --count $new) = 3",
    );
    shallow.push_to(&server, "main").run(b"").ok();
    assert_eq!(
        std::fs::read_to_string(server.path.join("shallow"))
            .unwrap()
            .trim(),
        commits[2]
    );
    server.assert_intact();
}

#[test]
fn the_history_of_an_alternate_is_advertised_and_need_not_be_sent() {
    let (alternate, commits, fork) = client_and_server(3, "");
    fork.write("objects/info/alternates", "../../server.git/objects\n");
    let advertised = |push: ReceivePack<'_>| push.send_raw("--advertise-refs", b"").ok().lines;
    assert_eq!(
        advertised(ReceivePack::ours(&fork)),
        advertised(ReceivePack::git(&fork))
    );
    assert!(
        advertised(ReceivePack::ours(&fork))[0].starts_with(&format!("{} .have\0", commits[2]))
    );
    assert_eq!(
        advertised(ReceivePack::ours(&fork).config("core.alternateRefsPrefixes=refs/tags")).len(),
        2
    );
    alternate.push_to(&fork, "main").run(b"").ok();
    assert_eq!(fork.git("count-objects"), "0 objects, 0 kilobytes");
}

#[test]
fn what_a_commit_shares_with_an_incomplete_parent_is_checked_too() {
    let server = Repo::new();
    let entry = |mode_and_name: &str, id: &str| {
        [format!("{mode_and_name}\0").as_bytes(), &raw_id(id)].concat()
    };
    let client = server.init_sibling("client.git", "");
    let blob = server.write_object("blob", b"here");
    let commit = |repo: &Repo, entries: &[u8], parent: &str| {
        let tree = repo.write_object("tree", entries);
        let person = "test <test@example.com> 1700000000 +0000";
        (
            repo.write_object(
                "commit",
                format!("tree {tree}\n{parent}author {person}\ncommitter {person}\n\n").as_bytes(),
            ),
            tree,
        )
    };
    for (shared, verdict) in [
        (entry("100644 a", UNKNOWN), MISSING),
        (entry("40000 a", &blob), MISSING),
        (entry("100644 a", &blob), "ok"),
    ] {
        let (parent, _) = commit(&server, &shared, "");
        let (tip, tree) = commit(
            &client,
            &[shared, entry("100644 b", &blob)].concat(),
            &format!("parent {parent}\n"),
        );
        let pack = RawPack::default()
            .object(&client, &tip)
            .object(&client, &tree)
            .finish();

        assert_eq!(
            ReceivePack::ours(&server)
                .send(&format!("{ZERO} {tip} refs/heads/main"), &pack)
                .ref_statuses(),
            [verdict]
        );
    }
}

#[test]
fn an_entry_shared_with_the_parent_must_have_the_same_object_type() {
    let (client, commits, server) = client_and_server(1, "");
    client.push_to(&server, "main").run(b"").ok();
    let tree = client.write_object(
        "tree",
        &[&b"40000 file\0"[..], &raw_id(&client.id("main:file"))].concat(),
    );
    let tip = client.git(&format!("commit-tree -m wrong -p main {tree}"));
    let pack = RawPack::default()
        .object(&client, &tip)
        .object(&client, &tree)
        .finish();
    ReceivePack::ours(&server)
        .send(&format!("{} {tip} refs/heads/main", commits[0]), &pack)
        .assert_unpack_failed("is a blob, not a tree");
}

#[test]
fn a_few_incomplete_tips_are_found_among_many() {
    let (client, commits, server) = client_and_server(1, "");
    let is_bad = |number: usize| [0, 17, 18, 40].contains(&number);
    let command = |number| {
        format!(
            "{ZERO} {} refs/heads/{number}\n",
            if is_bad(number) { UNKNOWN } else { &commits[0] }
        )
    };
    let report = ReceivePack::ours(&server).send(
        &(0..41).map(command).collect::<String>(),
        &client.thin_pack("main"),
    );
    assert_eq!(
        report.ref_statuses(),
        Vec::from_iter((0..41).map(|number| if is_bad(number) { MISSING } else { "ok" }))
    );
}

#[test]
fn each_tip_is_judged_by_its_own_contents() {
    let (client, commits, server) = client_and_server(1, "");
    client.push_to(&server, "main").run(b"").ok();
    let mut commands = String::new();
    for branch in ["whole", "no-blob", "no-tree", "also-whole"] {
        client.git(&format!("branch {branch} main"));
        commands += &format!(
            "{ZERO} {} refs/heads/{branch}\n",
            client.add_commits(branch, 2)[1]
        );
    }
    commands += &format!("{ZERO} {} refs/heads/old", commits[0]);
    let mut ids = client.objects("--all ^main");
    ids.remove(&client.id("no-blob~1:file"));
    ids.remove(&client.id("no-tree:directory"));
    let pack = ids
        .iter()
        .fold(RawPack::default(), |pack, id| pack.object(&client, id))
        .finish();

    let too_deep = ReceivePack::ours(&server)
        .config("core.maxTreeDepth=0")
        .send(&commands, &pack);
    assert_eq!(
        too_deep.ref_statuses(),
        [MISSING, MISSING, MISSING, MISSING, "ok"]
    );
    server.git("branch -D old");
    let report = ReceivePack::ours(&server)
        .config("core.maxTreeDepth=1")
        .send(&commands, &pack);
    assert_eq!(report.ref_statuses(), ["ok", MISSING, MISSING, "ok", "ok"]);
    assert!(
        report.messages.contains(&client.id("no-blob~1:file")),
        "{}",
        report.messages
    );
}

#[test]
fn only_the_shallow_commits_that_an_updated_ref_needs_are_recorded() {
    let (client, main, server) = client_and_server(2, "");
    client.push_to(&server, "main").run(b"").ok();
    let [taken, declined] = ["taken", "declined"].map(|branch| client.add_commits(branch, 3));
    let on_main = client.add_commits("main", 1).remove(0);
    server.write_script("hooks/update", "test $1 != refs/heads/declined");
    let mut ids = client.objects("--all");
    ids.remove(&taken[0]);
    ids.remove(&declined[0]);
    let pack = ids
        .iter()
        .fold(RawPack::default(), |pack, id| pack.object(&client, id))
        .finish();
    let commands = format!(
        "shallow {}\nshallow {}\nshallow {on_main}\n{ZERO} {} refs/heads/taken\n{ZERO} {} refs/heads/declined\n\
         {} {on_main} refs/heads/main",
        taken[1], declined[1], taken[2], declined[2], main[1]
    );
    let report = ReceivePack::ours(&server)
        .config("receive.shallowUpdate receive.denyNonFastForwards")
        .send(&commands, &pack);
    assert_eq!(report.ref_statuses(), ["ok", "hook declined", "ok"]);
    assert_eq!(
        std::fs::read_to_string(server.path.join("shallow"))
            .unwrap()
            .trim(),
        taken[1]
    );
}

#[test]
fn a_ref_whose_object_is_missing_does_not_prove_connectivity() {
    let (client, commits, server) = client_and_server(3, "");
    client.git("tag -a -m tag annotated main");
    client.push_to(&server, "main annotated").run(b"").ok();
    let fork = client.init_sibling("fork.git", "");
    fork.write("objects/info/alternates", "../../target.git/objects\n");
    let tip = &commits[2];
    // The child commit shares no tree or blob with its parent.
    let blob = client.write_object("blob", b"new");
    let tree = client.git_with_input("mktree", format!("100644 blob {blob}\tnew\n").as_bytes());
    let child_of = |parent: &str| {
        let child = client.git(&format!("commit-tree -m child -p {parent} {tree}"));
        let pack = [&child, &tree, &blob]
            .iter()
            .fold(RawPack::default(), |pack, id| pack.object(&client, id));
        (child, pack)
    };
    let assert_refused = |repo: &Repo, command: String, pack: RawPack| {
        assert_eq!(
            ReceivePack::ours(repo)
                .send(&command, &pack.finish())
                .ref_statuses(),
            [MISSING],
            "{command}"
        );
    };

    // An amended commit has the same parent as the ref's commit, and that parent is missing.
    std::fs::remove_file(server.loose_path(&commits[1])).unwrap();
    let (amended, pack) = child_of(&commits[1]);
    assert_refused(&server, format!("{tip} {amended} refs/heads/main"), pack);

    std::fs::remove_file(server.loose_path(tip)).unwrap();
    let (child, _) = child_of(tip);
    assert_refused(
        &server,
        format!("{tip} {child} refs/heads/main"),
        child_of(tip).1,
    );
    assert_refused(
        &server,
        format!("{ZERO} {child} refs/heads/other"),
        child_of(tip).1,
    );
    assert_refused(
        &fork,
        format!("{ZERO} {child} refs/heads/main"),
        child_of(tip).1,
    );
    assert_refused(
        &server,
        format!("{ZERO} {} refs/tags/copy", client.id("annotated")),
        RawPack::default(),
    );
    // Sending the tip again is not enough, because its parent is still missing.
    assert_refused(
        &server,
        format!("{tip} {child} refs/heads/main"),
        child_of(tip).1.object(&client, tip),
    );

    let mended = ReceivePack::ours(&server).send(
        &format!("{tip} {child} refs/heads/main"),
        &client.thin_pack(&child),
    );
    assert_eq!(mended.ref_statuses(), ["ok"]);
    server.assert_intact();
}

#[test]
fn a_corrupt_tip_that_is_sent_again_does_not_prove_connectivity() {
    for missing in ["main:file", "main^{tree}", "main~1"] {
        let (client, commits, server) = client_and_server(2, "");
        client.push_to(&server, "main").run(b"").ok();
        let tip = &commits[1];
        let child = client.git("commit-tree -m child -p main main^{tree}");
        let command = format!("{tip} {child} refs/heads/main");
        let pack = RawPack::default()
            .object(&client, tip)
            .object(&client, &child)
            .finish();
        std::fs::remove_file(server.loose_path(&client.id(missing))).unwrap();
        for damage in ["", "no zlib stream"] {
            server.write(server.loose_path(tip), damage);
            assert_eq!(
                ReceivePack::ours(&server)
                    .send(&command, &pack)
                    .ref_statuses(),
                [MISSING],
                "{missing}"
            );
        }
        assert_eq!(
            ReceivePack::ours(&server)
                .send(&command, &client.thin_pack(&child))
                .ref_statuses(),
            ["ok"]
        );
        server.assert_intact();
    }
}

#[test]
fn a_corrupt_commit_stops_only_the_pushes_that_depend_on_it() {
    let (client, commits, server) = client_and_server(4, "");
    let other = client.add_commits("other", 3);
    client.push_to(&server, "main other").run(b"").ok();
    let path = server.loose_path(&other[1]);
    let intact = std::fs::read(&path).unwrap();
    for len in [0, intact.len() - 10] {
        server.write(&path, &intact[..len]);
        for strict in [false, true] {
            let push = |tip: &str, pack: &[u8]| {
                let push =
                    ReceivePack::ours(&server).config(&format!("packwire.strictWants={strict}"));
                push.send(&format!("{ZERO} {tip} refs/heads/{tip}"), pack)
                    .ref_statuses()
                    .join(" ")
            };
            let push_child = |parent: &str| {
                let child = client.git(&format!(
                    "commit-tree -m {len}{strict} -p {parent} {parent}^{{tree}}"
                ));
                push(&child, &RawPack::default().object(&client, &child).finish())
            };
            assert_eq!(push_child(&commits[1]), "ok");
            assert_eq!(push(&other[1], &RawPack::empty()), MISSING);
            if len > 0 {
                assert_eq!(push_child(&other[1]), MISSING);
            }
        }
    }
}

#[test]
fn trees_that_are_nested_too_deeply_are_refused_however_they_are_packed() {
    const LEVELS: usize = 8;
    let client = Repo::new();
    let blob = client.write_object("blob", b"file");
    let file = [&b"100644 a\0"[..], &raw_id(&blob)].concat();
    let start = || RawPack::default().object(&client, &blob);
    let mut top = client.write_object("tree", &file);
    let mut whole = start().object(&client, &top);
    let mut inherited = start().object(&client, &top);
    let mut circular = start();
    for _ in 0..LEVELS {
        let directory = [&b"40000 d\0"[..], &raw_id(&top)].concat();
        let below = client
            .git_command(&format!("cat-file tree {top}"))
            .run(b"")
            .stdout;
        top = client.write_object("tree", &[&file[..], &directory].concat());
        whole = whole.object(&client, &top);
        // The subtree's entry is copied from a delta base that nothing reaches.
        let base = client.write_object("tree", &directory);
        let delta = [&[28, 57, 29][..], &file, &[0x90, 28]].concat();
        inherited = inherited.object(&client, &base).ref_delta(&base, &delta);
        // The subtree is a delta whose base is the tree that contains it.
        circular = circular.ref_delta(
            &top,
            &[&[57, below.len() as u8, below.len() as u8][..], &below].concat(),
        );
    }
    let commit = client.commit_tree(&top);
    for (number, pack) in [whole, inherited, circular.object(&client, &top)]
        .into_iter()
        .enumerate()
    {
        let server = client.init_sibling(&format!("{number}.git"), "");
        let pack = pack.object(&client, &commit).finish();
        for (limit, verdict) in [(LEVELS - 1, MISSING), (LEVELS, "ok")] {
            let push = ReceivePack::ours(&server).config(&format!("core.maxTreeDepth={limit}"));
            assert_eq!(
                push.send(&format!("{ZERO} {commit} refs/heads/main"), &pack)
                    .ref_statuses(),
                [verdict],
                "{number}"
            );
        }
    }
}
