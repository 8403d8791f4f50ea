//! A crowd of clients pushes, deletes and clones through the daemon while git maintains the
//! repository.
//!
//! No acknowledged push may be lost, no clone may break, and the daemon may leak no process or
//! descriptor. A push or a maintenance command may fail only because a lock is held.

use std::collections::BTreeSet;
use std::time::Instant;
use std::{fs, thread};

use fastrand::Rng;

use super::start_daemon;
use crate::support::{FETCH_PACK, Repo, Run, SEND_PACK, eventually, run_maintenance};

const CLIENTS: u64 = 32;
const MAINTENANCE: [&str; 6] = [
    "gc",
    "pack-refs --all",
    "repack -d",
    "multi-pack-index write --bitmap",
    "repack -Adb",
    "commit-graph write --reachable --split",
];

/// The numbers of a client's rounds: three, and then more until `PACKWIRE_TEST_SECONDS` have
/// passed.
fn rounds() -> impl Iterator<Item = usize> {
    let seconds = match std::env::var("PACKWIRE_TEST_SECONDS") {
        Ok(seconds) => seconds.parse().unwrap(),
        Err(_) => 0,
    };
    let start = Instant::now();
    (0..).take_while(move |&round| round < 3 || start.elapsed().as_secs() < seconds)
}

/// Fetches everything into the empty repository `copy`, and checks its connectivity. Returns the
/// server's `ID NAME` line for `branch`, if that branch exists.
fn fetch_all(copy: &Repo, url: &str, branch: &str) -> Option<String> {
    let listing = copy
        .program(FETCH_PACK, &format!("--all -k {url}"))
        .run(b"")
        .ok();
    let refs: Vec<_> = listing
        .lines()
        .filter(|line| line.contains(" refs/"))
        .collect();

    let tips: String = refs
        .iter()
        .map(|line| format!("{}\n", &line[..40]))
        .collect();
    copy.git_with_input("rev-list --objects --stdin", tips.as_bytes());

    refs.into_iter()
        .find(|line| line.ends_with(&format!(" {branch}")))
        .map(str::to_owned)
}

/// Clones, deletes its own branch or pushes to it, at random. Returns the `ID NAME` line that the
/// server must have for that branch, going by the last push that it acknowledged.
fn run_client(server: &Repo, url: &str, number: u64) -> Option<String> {
    let own = server.init_sibling(&format!("{number}.git"), "");
    let branch = format!("refs/heads/crowd/{number}");
    let mut rng = Rng::with_seed(number);
    let mut acknowledged = None;
    for round in rounds() {
        let action = rng.u8(..4);
        if action == 0 {
            let copy = server.init_sibling(&format!("{number}-{round}.git"), "");
            assert_eq!(fetch_all(&copy, url, &branch), acknowledged);
            fs::remove_dir_all(&copy.path).unwrap();
            println!("cloned");
            continue;
        }

        let is_deletion = action == 1 && acknowledged.is_some();
        let source = if is_deletion {
            String::new()
        } else {
            // Some of these pushes are below `receive.unpackLimit`, and some above it.
            let commits = rng.usize(1..5);
            own.add_commits(&number.to_string(), commits).pop().unwrap()
        };
        let push = own
            .program(SEND_PACK, &format!("--thin {url} {source}:{branch}"))
            .run(b"");
        if push.code != Some(0) {
            push.fails_with("or one that crashed has left it");
            println!("found a lock");
            continue;
        }

        println!("pushed");
        acknowledged = if is_deletion {
            None
        } else {
            Some(format!("{source} {branch}"))
        };
    }
    acknowledged
}

/// Runs the crowd against a repository that `git init FORMAT` has made.
fn check(format: &str) {
    let server = Repo::init(format);
    let main = format!("{} refs/heads/main", server.add_commits("main", 50)[49]);
    server.git("config receive.unpackLimit 10");
    let daemon = start_daemon(
        &server,
        "--export-all --enable=receive-pack --max-connections=0",
    );
    let url = format!("git://127.0.0.1:{}/server.git", daemon.port);
    let id = daemon.child.id();
    // The number of the daemon's descriptors, or `None` while it still has children.
    let idle_descriptors = || {
        let children = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
        if !children.is_empty() {
            return None;
        }
        Some(fs::read_dir(format!("/proc/{id}/fd")).unwrap().count())
    };
    server.git(&format!("ls-remote {url}"));
    let descriptors = eventually(idle_descriptors);

    let expected: BTreeSet<_> = thread::scope(|scope| {
        let server = &server;
        let url = &url;
        let clients: Vec<_> = (0..CLIENTS)
            .map(|number| scope.spawn(move || run_client(server, url, number)))
            .collect();
        for step in MAINTENANCE.iter().cycle() {
            if clients.iter().all(|client| client.is_finished()) {
                break;
            }
            run_maintenance(server, step);
        }
        clients
            .into_iter()
            .filter_map(|client| client.join().unwrap())
            .chain([main])
            .collect()
    });
    assert!(expected.len() > 1);
    assert_eq!(
        server
            .refs()
            .lines()
            .map(str::to_owned)
            .collect::<BTreeSet<_>>(),
        expected
    );
    eventually(|| idle_descriptors().filter(|count| *count <= descriptors));
    server.assert_intact();
}

#[test]
fn with_ref_files_nothing_is_lost_broken_or_leaked() {
    check("");
}

#[test]
fn with_a_reftable_nothing_is_lost_broken_or_leaked() {
    check("--ref-format=reftable");
}

/// The listener forks without `exec`, so its children start from one state, random seeds included.
#[test]
fn pushes_through_one_listener_never_share_a_quarantine() {
    const PUSHES: usize = 8;
    let (client, _) = Repo::linear(1);
    let server = client.init_sibling("server.git", "");
    let log = server.write("quarantines", "");
    server.write_script(
        "hooks/pre-receive",
        "echo $GIT_QUARANTINE_PATH >>quarantines; sleep 0.1",
    );
    // With clients waiting, the listener makes a hash map, and thereby its seed.
    let daemon = start_daemon(
        &server,
        "--export-all --enable=receive-pack --max-connections=2",
    );

    thread::scope(|scope| {
        for number in 0..PUSHES {
            let words = format!(
                "push git://127.0.0.1:{}/server.git main:refs/heads/{number}",
                daemon.port
            );
            let mut push = client.git_command(&words);
            scope.spawn(move || push.run(b"").ok());
        }
    });

    let log = fs::read_to_string(log).unwrap();
    assert_eq!(log.lines().collect::<BTreeSet<_>>().len(), PUSHES, "{log}");
}
