//! upload-pack as a program: flags, repository paths, exit codes, timeouts and traces.

use std::fs;
use std::io::{Read, Write};
use std::process::Stdio;

use crate::support::{
    Repo, RepoLayout, Run, UPLOAD_PACK, UploadPack, isolated, random_repo, v2_request,
};

#[test]
fn paths_are_completed_as_in_git() {
    let (repo, _) = Repo::linear(1);
    let home = repo.at_home();
    home.git("clone server.git work");
    home.git("init -b other work.git");
    home.git("init -b dotted dotted.git");
    home.write("pointer/.git", "gitdir: ../server.git\r\n");
    home.write("plain-file", "hello");
    fs::create_dir(repo.home().join("server")).unwrap();
    let paths = "server.git server server.git/// ~/server work work/.git work.git dotted pointer pointer/.git plain-file nowhere ~no-such-user/x";
    for path in paths.split(' ') {
        for flag in ["--strict", "--no-strict"] {
            let run = |mut command: std::process::Command| {
                let finished = command
                    .args([flag, "--advertise-refs", path])
                    .current_dir(repo.home())
                    .env("GIT_USER_AGENT", "same")
                    .run(b"");
                (finished.code, String::from_utf8(finished.stdout).unwrap())
            };
            assert_eq!(
                run(isolated(UPLOAD_PACK, repo.home())),
                run(home.git_command("upload-pack")),
                "{flag} {path}"
            );
        }
    }
}

#[test]
fn exit_codes_match_gits() {
    let repo = Repo::new();
    let run = |words: &str| {
        isolated(UPLOAD_PACK, repo.home())
            .args(words.split_whitespace())
            .current_dir(&repo.path)
            .run(b"0000")
    };
    for (words, code) in [
        ("", 129),
        (". .", 129),
        ("--bogus .", 129),
        ("--timeout=soon .", 129),
        ("-h", 129),
        ("--help", 0),
        ("nowhere", 128),
    ] {
        assert_eq!(run(words).code, Some(code), "{words}");
    }
    for words in [
        ".",
        "--timeout 1k .",
        ". --stateless --strict --no-strict --strict",
        "--http-backend-info-refs -- .",
    ] {
        run(words).ok();
    }
    assert_eq!(
        run("--version").ok(),
        concat!("git-upload-pack (packwire) ", env!("CARGO_PKG_VERSION"))
    );
    repo.git("init --bare ./-dash");
    run("-- -dash").fails_with("strange pathname '-dash' blocked");
}

#[test]
fn a_silent_client_is_timed_out_in_every_version() {
    let repo = Repo::new();
    let start = |version| {
        UploadPack::ours(&repo)
            .into_command(version, "--timeout=1")
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap()
    };
    for mut server in [0, 2].map(start) {
        let _kept_open = server.stdin.take();
        let output = server.wait_with_output().unwrap();
        assert_eq!(
            (output.status.code(), &output.stderr[..]),
            (
                Some(128),
                &b"fatal: timed out after 1 s without activity\n"[..]
            )
        );
    }
}

#[test]
fn a_client_that_stops_reading_or_hangs_up_ends_the_server() {
    let repo = Repo::new();
    let mut noise = vec![0; 4 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let tree = repo.git_with_input(
        "mktree",
        format!("100644 blob {}\tnoise\n", repo.write_object("blob", &noise)).as_bytes(),
    );
    let request = v2_request(
        &repo,
        "fetch",
        &format!("want {}\nofs-delta\ndone", repo.commit_tree(&tree)),
    );
    for step in ["count-objects", "repack -ad"] {
        repo.git(step);
        for (hangs_up, message) in [(true, "hung up unexpectedly"), (false, "timed out")] {
            let mut command =
                UploadPack::ours(&repo).into_command(2, "--stateless-rpc --timeout=1");
            let mut server = command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap();
            server.stdin.take().unwrap().write_all(&request).unwrap();
            let mut output = server.stdout.take().unwrap();
            output.read_exact(&mut [0; 1000]).unwrap();
            if hangs_up {
                drop(output);
            }
            let finished = server.wait_with_output().unwrap();
            assert!(
                finished.status.code() == Some(128)
                    && String::from_utf8_lossy(&finished.stderr).contains(message),
                "{finished:?}"
            );
        }
    }
}

#[test]
fn the_repository_is_never_written() {
    let repo = random_repo(3, RepoLayout::Mixed);
    let snapshot = || {
        repo.files("")
            .into_iter()
            .map(|path| (path.metadata().unwrap().modified().unwrap(), path))
            .collect::<Vec<_>>()
    };
    let before = snapshot();
    repo.clone_to("full.git", "");
    repo.clone_to("part.git", "--depth=2 --filter=blob:none");
    assert_eq!(snapshot(), before);
}

#[test]
fn packets_and_events_can_be_traced() {
    let (repo, commits) = Repo::linear(1);
    let packet_log = repo.home().join("packets");
    let event_log = repo.home().join("events");
    let server = UploadPack::ours(&repo)
        .env("GIT_TRACE_PACKET", &packet_log)
        .env("GIT_TRACE_BARE", "1")
        .env("GIT_TRACE2_EVENT", &event_log);
    server
        .config("transfer.advertiseSID")
        .stateless_v0(&format!(
            "want {} session-id=a\"\x1b\n0000\ndone",
            commits[0]
        ))
        .ok();
    let expected = [
        format!("< want {} session-id=a\"\\33", commits[0]),
        "< 0000".into(),
        "< done".into(),
        "> NAK".into(),
        "> PACK ...".into(),
    ];
    assert_eq!(
        fs::read_to_string(packet_log).unwrap(),
        expected
            .map(|line| format!("packet:  upload-pack{line}\n"))
            .concat()
    );
    let events = fs::read_to_string(event_log).unwrap();
    let events: Vec<serde_json::Value> = events
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        (&events[1]["key"], &events[1]["value"]),
        (&"client-sid".into(), &"a\"\\u{1b}".into())
    );
    assert_eq!(events[2]["value"]["wants"], 1);
}
