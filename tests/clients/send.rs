//! Our `git-send-pack` compared with git's, against both our server and git's.

use std::fs;
use std::process::Command;

use crate::support::{RECEIVE_PACK, Repo, RepoLayout, Run, SEND_PACK, random_repo};

const SERVERS: [&str; 2] = ["git-receive-pack", RECEIVE_PACK];

/// Runs each of `steps` with our client and with git's, each on a new server that `prepare` has set
/// up. The exit codes, the status tables and the servers' refs must be the same.
#[track_caller]
fn compare(client: &Repo, program: &str, prepare: impl Fn(&Repo), steps: &[&str]) {
    let format = format!(
        "--object-format={}",
        client.git("rev-parse --show-object-format")
    );
    let run_all = |command: &dyn Fn(&str) -> Command| {
        let _ = fs::remove_dir_all(client.at("target.git").path);
        let server = client.init_sibling("target.git", &format);
        prepare(&server);
        let run = |step: &&str| {
            let finished =
                command(&format!("--receive-pack={program} ../target.git {step}")).run(b"");
            let is_table = |line: &&str| {
                [" ", "To ", "Everything", "remote: hook"]
                    .iter()
                    .any(|start| line.starts_with(start))
            };
            let table: Vec<_> = finished
                .stderr
                .lines()
                .filter(is_table)
                .map(str::to_owned)
                .collect();
            // git's advice on a bad refspec is indented too, but is not a status table.
            let table =
                if table.iter().any(|line| line.starts_with("To ")) || finished.code == Some(0) {
                    table
                } else {
                    Vec::new()
                };
            // Older versions of git end a refused push with 255.
            let code = finished.code.map(|code| {
                if code == 255 && (!table.is_empty() || !finished.stdout.is_empty()) {
                    1
                } else {
                    code
                }
            });
            (
                step.to_string(),
                code,
                String::from_utf8(finished.stdout).unwrap(),
                table,
                server.refs(),
            )
        };
        let results: Vec<_> = steps.iter().map(run).collect();
        server.assert_intact();
        results
    };
    let ours = run_all(&|words| client.program(SEND_PACK, words));
    for (ours, gits) in ours.iter().zip(run_all(&|words| {
        client.git_command(&format!("send-pack {words}"))
    })) {
        assert_eq!(*ours, gits);
    }
}

fn client_with_branches() -> Repo {
    let (client, commits) = Repo::linear(4);
    client.add_commits("other", 2);
    for words in [
        "branch both",
        "tag both",
        "tag -a -m note v1",
        "update-ref refs/remotes/origin/topic",
        "update-ref refs/notes/x",
    ] {
        client.git(&format!("{words} {}", commits[1]));
    }
    client
}

#[test]
fn every_pairing_pushes_the_same() {
    for (seed, layout) in [(3, RepoLayout::Bitmap), (4, RepoLayout::Sha256Reftable)] {
        let client = random_repo(seed, layout);
        for program in SERVERS {
            compare(
                &client,
                program,
                |_| (),
                &[
                    "main~3:refs/heads/main",
                    "--thin main",
                    "--thin --all",
                    "--mirror",
                    "-v --mirror",
                ],
            );
        }
    }
}

#[test]
fn refspecs_match_as_in_git() {
    let steps = [
        "nope",
        "both",
        "main^",
        "main^:short",
        "main:a..b",
        "refs/heads/*:refs/x",
        ":nope",
        "-n main",
        "HEAD",
        "@:again",
        "origin/topic",
        "origin/topic:topic",
        "v1",
        "v1^{}:refs/heads/peeled",
        "v1~0:refs/heads/zero",
        "main^{tree}:refs/trees/t",
        "main^:refs/trees/t",
        "main:again other:again",
        "heads/both tags/both",
        "main:both",
        "",
        ":",
        "refs/heads/*:refs/copy/* ^refs/copy/other",
        "+refs/heads/m*:refs/heads/a*",
        ":again :refs/heads/none",
        "--all main",
        "--mirror",
        "--helper-status main other:both main:refs/heads/new",
    ];
    compare(&client_with_branches(), SERVERS[0], |_| (), &steps);
}

#[test]
fn two_sources_for_a_new_ref_and_a_lease_on_nothing_are_refused() {
    let client = client_with_branches();
    let server = client.init_sibling("target.git", "");
    let push = |words: &str| {
        client
            .program(SEND_PACK, &format!("../target.git {words}"))
            .run(b"")
    };
    push("main main").ok();
    for (words, message) in [
        ("main:twice other:twice", "multiple updates"),
        ("--force-with-lease other:main", "stale info"),
    ] {
        let finished = push(words);
        assert_eq!(finished.code, Some(1));
        finished.fails_with(message);
    }
    assert_eq!(
        server.refs(),
        format!("{} refs/heads/main", client.id("main"))
    );
}

#[test]
fn only_a_forced_update_may_lose_commits() {
    let client = client_with_branches();
    let abbreviated = format!("-f {}:main", &client.id("main~2")[..9]);
    let steps = [
        "main v1",
        "main^:main",
        "other:main other",
        "+main^:main",
        "--force other:main",
        "main:v1",
        "-f main:v1",
        "--atomic main main:refs/heads/new",
        "--force-with-lease=main:main main",
        "--force-with-lease=main:other main",
        "--force-with-lease=main: other:main",
        "--force-with-lease=fresh: other:fresh",
        &abbreviated,
        "main:theirs",
        "--helper-status other:main main:theirs other:v1",
        "--mirror",
    ];
    for program in SERVERS {
        compare(
            &client,
            program,
            |server| {
                server.add_commits("theirs", 1);
            },
            &steps,
        );
    }
}

#[test]
fn refusals_and_options_reach_the_user() {
    let prepare = |server: &Repo| {
        server.git("config receive.advertisePushOptions true");
        server.write_script(
            "hooks/pre-receive",
            "echo hook $GIT_PUSH_OPTION_COUNT $GIT_PUSH_OPTION_1",
        );
        server.write_script("hooks/update", "test $1 != refs/heads/other");
    };
    let steps = [
        "--atomic main other",
        "--push-option=a --push-option b main other",
        "--helper-status other",
        "--signed v1",
        "--signed=if-asked v1",
    ];
    compare(&client_with_branches(), SERVERS[0], prepare, &steps);
}

#[test]
fn a_shallow_clone_can_push() {
    let (origin, _) = Repo::linear(5);
    let client = origin.clone_to("shallow.git", "--depth=1");
    client.add_commits("main", 2);
    for program in SERVERS {
        compare(&client, program, |_| (), &["main"]);
        compare(
            &client,
            program,
            |server| {
                server.git("fetch ../server.git main:main");
            },
            &["--thin main"],
        );
    }
}

#[test]
fn a_remotes_tracking_refs_are_leases_and_follow_the_push() {
    for format in ["--ref-format=files", "--ref-format=reftable"] {
        let client = Repo::init(format);
        let commits = client.add_commits("main", 3);
        let server = client.init_sibling("target.git", "");
        client.git("config core.logAllRefUpdates true");
        client.git("remote add origin ../target.git");
        let push = |words: &str| {
            client
                .program(SEND_PACK, &format!("--remote=origin ../target.git {words}"))
                .run(b"")
        };
        push("main").ok();
        assert_eq!(client.id("origin/main"), commits[2]);

        client.git(&format!("branch rewound {}", commits[0]));
        push("--force-with-lease --force-if-includes rewound:main")
            .fails_with("remote ref updated since checkout");
        // This puts the remote's tip into the branch's reflog.
        for number in [2, 1] {
            client.git(&format!("branch -f rewound {}", commits[number]));
        }
        push("--force-with-lease --force-if-includes rewound:main").ok();
        assert_eq!(
            (server.id("main"), client.id("origin/main")),
            (commits[1].clone(), commits[1].clone())
        );

        server.add_commits("main", 2);
        let stale = push("--force-with-lease main");
        assert_eq!(stale.code, Some(1));
        stale.fails_with("stale info");
        client
            .program(SEND_PACK, "--remote=origin ../elsewhere.git main")
            .run(b"")
            .fails_with("is not a uri for origin");
    }
}

#[test]
fn a_damaged_repository_changes_nothing_on_its_mirror() {
    let client = Repo::new();
    let blob = client.write_object("blob", b"content");
    let commit = client.commit_tree(
        &client.git_with_input("mktree", format!("100644 blob {blob}\tfile\n").as_bytes()),
    );
    let server = client.init_sibling("target.git", "");
    let mirror = || client.program(SEND_PACK, "--mirror ../target.git").run(b"");
    let content = fs::read(client.loose_path(&blob)).unwrap();
    client.write(client.loose_path(&blob), &content[..content.len() - 6]);
    mirror().fails_with(&blob);
    assert_eq!(server.refs(), "");
    client.write(client.loose_path(&blob), content);
    mirror().ok();
    client.write("refs/heads/main", "garbage");
    mirror().fails_with("'refs/heads/main' is broken");
    assert_eq!(server.id("main"), commit);
    server.assert_intact();
}

#[test]
fn progress_shows_objects_bytes_and_rate() {
    let (client, _) = Repo::linear(2);
    client.init_sibling("target.git", "");
    let stderr = client
        .program(SEND_PACK, "--progress ../target.git main")
        .run(b"")
        .stderr;
    let line = stderr
        .lines()
        .find(|line| line.contains("Writing objects: 100% (10/10), "))
        .expect(&stderr);
    assert!(
        line.contains(" bytes | ") && line.trim_end().ends_with("/s, done."),
        "{line}"
    );
}
