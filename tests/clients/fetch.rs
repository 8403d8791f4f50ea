//! Our `git-fetch-pack` compared with git's, against both our server and git's.

use std::fs;
use std::process::Command;

use crate::receive_pack::ancestry::long_branch;
use crate::support::{FETCH_PACK, Repo, RepoLayout, Run, UPLOAD_PACK, random_repo};

const SERVERS: [&str; 2] = ["git-upload-pack", UPLOAD_PACK];

/// Lists every object in `repo`, reachable or not.
fn all_objects(repo: &Repo) -> String {
    repo.git("cat-file --batch-all-objects --batch-check=%(objectname)")
}

/// The shallow commits of `repo`, sorted.
fn shallow(repo: &Repo) -> Vec<String> {
    let mut lines: Vec<_> = fs::read_to_string(repo.path.join("shallow"))
        .unwrap_or_default()
        .lines()
        .map(str::to_owned)
        .collect();
    lines.sort();
    lines
}

/// Creates the refs that fetch-pack has printed in `listing`, since fetch-pack changes no ref
/// itself.
fn make_refs(repo: &Repo, listing: &str) {
    let updates = listing
        .lines()
        .filter_map(|line| line.split_once(' '))
        .filter(|(_, name)| name.starts_with("refs/"));
    repo.git_with_input(
        "update-ref --stdin",
        updates
            .map(|(id, name)| format!("update {name} {id}\n"))
            .collect::<String>()
            .as_bytes(),
    );
}

/// Runs each of `steps` with our client and with git's, against the server `program`. Both must
/// print and store the same. `URL` in a step stands for the server's. Returns our client's
/// repository.
#[track_caller]
fn compare(server: &Repo, version: u8, program: &str, steps: &[&str]) -> Repo {
    let format = format!(
        "--object-format={}",
        server.git("rev-parse --show-object-format")
    );
    let [ours, gits] = ["ours.git", "theirs.git"].map(|name| {
        let _ = fs::remove_dir_all(server.at(name).path);
        let client = server.init_sibling(name, &format);
        client.git(&format!("config protocol.version {version}"));
        client
    });
    for step in steps {
        let words = format!(
            "--upload-pack={program} --no-progress {}",
            step.replace("URL", &server.url())
        );
        let run = |repo: &Repo, mut command: Command| {
            let finished = command.run(b"");
            let printed = String::from_utf8(finished.stdout).unwrap();
            make_refs(repo, &printed);
            // The pack's name after the tab is dropped, because it depends on the order that the
            // server chose.
            let lines: Vec<_> = printed
                .lines()
                .map(|line| line.split('\t').next().unwrap().to_owned())
                .collect();
            (
                (finished.code, lines, all_objects(repo), shallow(repo)),
                finished.stderr,
            )
        };
        let (found, stderr) = run(&ours, ours.program(FETCH_PACK, &words));
        assert_eq!(
            found,
            run(&gits, gits.git_command(&format!("fetch-pack {words}"))).0,
            "v{version} {step}: {stderr}"
        );
    }
    ours
}

#[test]
fn every_pairing_fetches_the_same_objects() {
    for (seed, layout) in [(1, RepoLayout::Mixed), (2, RepoLayout::Sha256Reftable)] {
        let server = random_repo(seed, layout);
        for (version, program) in
            (0..3).flat_map(|version| SERVERS.map(|program| (version, program)))
        {
            let steps = [
                "URL refs/heads/topic/a",
                "--thin --include-tag URL refs/heads/main HEAD",
                "-k --thin --all URL",
                "--all URL",
            ];
            compare(&server, version, program, &steps).git("fsck --full");
        }
    }
}

#[test]
fn shallow_boundaries_match_gits() {
    let (server, commits) = Repo::linear(12);
    server.git(&format!("tag old {}", commits[2]));
    for (version, program) in [0, 2]
        .into_iter()
        .flat_map(|version| SERVERS.map(|program| (version, program)))
    {
        let steps = [
            "--depth=1",
            "--depth=3",
            "--depth=2 --deepen-relative",
            "--shallow-since=@1700000005",
            "--shallow-exclude=old",
        ];
        let steps = steps.map(|flags| format!("{flags} URL refs/heads/main"));
        let client = compare(
            &server,
            version,
            program,
            &steps.each_ref().map(String::as_str),
        );
        assert_eq!(shallow(&client), [commits[3].clone()]);
        client
            .program(
                FETCH_PACK,
                &format!("--depth=2147483647 {} HEAD", server.url()),
            )
            .run(b"")
            .ok();
        assert!(!client.path.join("shallow").exists());
        assert_eq!(client.objects("main"), server.objects("main"));
    }
}

#[test]
fn a_shallow_server_makes_us_shallow_only_with_update_shallow() {
    let (origin, commits) = Repo::linear(4);
    let server = origin.clone_to("shallow.git", "--depth=2");
    for version in [0, 2] {
        let client = origin.init_sibling(&format!("client{version}.git"), "");
        client.git(&format!("config protocol.version {version}"));
        client
            .program(FETCH_PACK, "../shallow.git HEAD")
            .run(b"")
            .fails_with("shallow roots are not allowed");
        assert_eq!(
            (all_objects(&client), shallow(&client)),
            (String::new(), vec![])
        );
        client
            .program(FETCH_PACK, "--update-shallow ../shallow.git HEAD")
            .run(b"")
            .ok();
        assert_eq!(shallow(&client), [commits[2].clone()]);
        assert_eq!(client.objects(&commits[3]), server.objects("main"));
    }
}

#[test]
fn a_shallow_server_never_hides_history_that_the_client_has() {
    let (origin, _) = Repo::linear(6);
    let server = origin.clone_to("shallow.git", "--depth=2");
    let new = server.add_commits("main", 3);
    for (version, flags, boundary) in [
        (0, "--update-shallow", &new[..0]),
        (2, "--update-shallow", &new[..0]),
        (0, "--depth=1", &new[2..]),
    ] {
        let client = origin.clone_to(&format!("client{version}{}.git", boundary.len()), "");
        client.git(&format!("config protocol.version {version}"));
        client
            .program(FETCH_PACK, &format!("{flags} ../shallow.git HEAD"))
            .run(b"")
            .ok();
        assert_eq!(shallow(&client), boundary);
        assert_eq!(client.objects("main"), origin.objects("main"));
    }
}

#[test]
fn unknown_names_and_ids_are_handled_as_in_git() {
    let (server, commits) = Repo::linear(3);
    let steps = [
        "URL",
        "URL main",
        "URL refs/heads/nope refs/heads/main",
        &format!("URL {}", commits[2]),
    ];
    for version in [0, 2] {
        compare(&server, version, SERVERS[0], &steps);
        compare(
            &server,
            version,
            SERVERS[0],
            &[&format!("URL {}", commits[1])],
        );
    }
}

#[test]
fn a_filtered_pack_can_be_marked_as_a_promisor_pack() {
    let (server, commits) = Repo::linear(3);
    server.git("config uploadpack.allowFilter true");
    for version in [0, 2] {
        let client = compare(
            &server,
            version,
            SERVERS[0],
            &["--filter=blob:none --from-promisor URL HEAD"],
        );
        let [notes] = &client.files(".promisor")[..] else {
            panic!("not one promisor file")
        };
        assert_eq!(
            fs::read_to_string(notes).unwrap(),
            format!("{} HEAD\n", commits[2])
        );
        assert_eq!(all_objects(&client).lines().count(), 9);
    }
}

#[test]
fn a_locked_pack_is_named_and_stays_locked() {
    let client = Repo::linear(40).0.init_sibling("client.git", "");
    let printed = client
        .program(
            FETCH_PACK,
            "--lock-pack --check-self-contained-and-connected ../server.git HEAD",
        )
        .run(b"")
        .ok();
    let keep = client.files(".keep")[0].canonicalize().unwrap();
    assert_eq!(
        printed.lines().take(2).collect::<Vec<_>>(),
        [&format!("lock {}", keep.display()), "connectivity-ok"]
    );
}

#[test]
fn each_negotiator_offers_what_it_should() {
    let (server, _) = Repo::linear(5);
    for (version, algorithm) in [0, 2]
        .into_iter()
        .flat_map(|version| ["consecutive", "skipping", "noop"].map(|name| (version, name)))
    {
        let client = server.clone_to(&format!("{algorithm}{version}.git"), "");
        client.git(&format!("config protocol.version {version}"));
        client.git(&format!("config fetch.negotiationAlgorithm {algorithm}"));
        client.git("branch private main");
        client.add_commits("private", 100);
        let tip = server.add_commits("main", 1).remove(0);
        let finished = client
            .program(FETCH_PACK, "-k ../server.git HEAD")
            .env("GIT_TRACE_PACKET", "1")
            .run(b"");
        let offered: std::collections::BTreeSet<_> = finished
            .stderr
            .lines()
            .filter_map(|line| line.split_once("fetch-pack> have "))
            .map(|(_, id)| id.to_owned())
            .collect();
        let name = finished.ok().lines().next().unwrap().replace("keep\t", "");
        let count = fs::read(client.path.join(format!("objects/pack/pack-{name}.pack"))).unwrap()
            [11] as usize;
        match algorithm {
            "consecutive" => assert!(
                offered.len() > 100 && count == 5,
                "{} {count}",
                offered.len()
            ),
            "skipping" => assert!((5..20).contains(&offered.len()), "{}", offered.len()),
            _ => assert_eq!((offered.len(), count), (0, server.objects("main").len())),
        }
        assert_eq!(client.objects(&tip), server.objects("main"));
    }
}

#[test]
fn the_search_for_more_common_commits_gives_up() {
    let client = Repo::new();
    client.add_commits("private", 1000);
    client.add_commits("main", 1);
    let server = client.clone_to("other.git", "--single-branch");
    // One want has no common commit, so the server never says `ready`.
    server.add_commits("unrelated", 1);
    for version in [0, 2] {
        client.git(&format!("config protocol.version {version}"));
        let finished = client
            .program(
                FETCH_PACK,
                "../other.git refs/heads/unrelated refs/heads/main",
            )
            .env("GIT_TRACE_PACKET", "1")
            .run(b"");
        let haves = finished.stderr.matches("fetch-pack> have ").count();
        assert!((256..600).contains(&haves), "{haves}");
        finished.ok();
    }
}

#[test]
fn fsck_settings_refuse_a_bad_object() {
    let server = Repo::new();
    let tree = server.write_object("tree", b"");
    let commit = server.write_object(
        "commit",
        format!("tree {tree}\nauthor nobody 1 +0000\ncommitter a <a@b> 1 +0000\n\n").as_bytes(),
    );
    server.git(&format!("update-ref refs/heads/main {commit}"));
    let client = server.init_sibling("client.git", "");
    client.git("config fetch.fsckObjects true");
    client
        .program(FETCH_PACK, "../server.git HEAD")
        .run(b"")
        .fails_with("missingEmail");
    assert_eq!(all_objects(&client), "");
    client.git("config fetch.fsck.missingEmail ignore");
    assert_eq!(
        client
            .program(FETCH_PACK, "../server.git HEAD")
            .run(b"")
            .ok(),
        format!("{commit} HEAD")
    );
}

#[test]
fn the_repository_is_found_from_a_subdirectory_and_nothing_is_said_without_a_terminal() {
    let (server, commits) = Repo::linear(2);
    server.at_home().git("init work");
    server.at("work").write("deep/file", "");
    let finished = server
        .at("work/deep")
        .program(FETCH_PACK, &format!("--stdin {}", server.url()))
        .run(b"HEAD\n");
    assert_eq!(finished.stderr, "");
    assert_eq!(finished.ok(), format!("{} HEAD", commits[1]));
    assert_eq!(
        server.at("work").objects(&commits[1]),
        server.objects("main")
    );
    let mut fenced = server.at("work/deep").program(FETCH_PACK, &server.url());
    fenced
        .env("GIT_CEILING_DIRECTORIES", server.at("work").path)
        .run(b"")
        .fails_with("not a git repository");
}

#[test]
fn a_terminal_is_shown_objects_bytes_and_rate() {
    let client = Repo::linear(2).0.init_sibling("client.git", "");
    let terminal = nix::pty::openpty(None, None).unwrap();
    assert!(
        client
            .program(FETCH_PACK, "../server.git HEAD")
            .stderr(terminal.slave)
            .output()
            .unwrap()
            .status
            .success()
    );
    let mut shown = Vec::new();
    // Reading a pseudo-terminal fails once its other side is closed, which here marks the end of
    // the output.
    let _ = std::io::Read::read_to_end(&mut fs::File::from(terminal.master), &mut shown);
    let shown = String::from_utf8(shown).unwrap();
    assert!(
        [
            "remote: ",
            "Receiving objects: 100% (10/10), ",
            " bytes | ",
            "/s, done."
        ]
        .iter()
        .all(|part| shown.contains(part)),
        "{shown}"
    );
}

#[test]
fn many_refs_of_a_shallow_server_share_one_walk() {
    let server = Repo::new();
    let commits = long_branch(&server, "main", 10_000, |number| 1000 + number);
    let tag = |(number, id)| format!("create refs/tags/{number} {id}\n");
    server.git_with_input(
        "update-ref --stdin",
        commits
            .iter()
            .rev()
            .take(400)
            .enumerate()
            .map(tag)
            .collect::<String>()
            .as_bytes(),
    );
    server.write("shallow", format!("{}\n", commits[1]));
    let client = server.init_sibling("client.git", "");
    let fetch = |flags: &str| {
        let mut command = client.program("/bin/sh", "-c");
        command
            .arg(format!(
                "ulimit -t 15 && exec \"$0\" --all {flags} ../server.git"
            ))
            .arg(FETCH_PACK)
            .run(b"")
    };
    assert_eq!(
        fetch("")
            .stderr
            .matches("because shallow roots are not allowed to be updated")
            .count(),
        402
    );
    assert_eq!(
        fetch("--update-shallow")
            .ok()
            .lines()
            .filter(|line| line.contains(" refs/"))
            .count(),
        401
    );
    assert_eq!(
        std::fs::read_to_string(client.path.join("shallow"))
            .unwrap()
            .trim(),
        commits[1]
    );
}

#[test]
fn a_tag_whose_commit_is_missing_is_fetched_again() {
    let (server, commits) = Repo::linear(1);
    server.git("tag -a -m tag annotated main");
    let client = server.init_sibling("client.git", "");
    client.git("fetch ../server.git tag annotated");
    std::fs::remove_file(client.loose_path(&commits[0])).unwrap();
    client
        .program(FETCH_PACK, "../server.git refs/tags/annotated")
        .run(b"")
        .ok();
    client.assert_intact();
}

#[test]
fn a_corrupt_copy_of_a_wanted_object_is_fetched_again() {
    let (server, _) = Repo::linear(2);
    server.git("tag -a -m tag annotated main~1");
    let client = server.init_sibling("client.git", "");
    let fetch = || {
        client
            .program(FETCH_PACK, "--all ../server.git")
            .run(b"")
            .ok()
    };
    fetch();
    for revision in ["main", "annotated", "main~1"] {
        let path = client.loose_path(&server.id(revision));
        let intact = fs::read(&path).unwrap();
        for len in [0, intact.len() - 10] {
            client.write(&path, &intact[..len]);
            fetch();
            client.assert_intact();
        }
    }
}
