//! A crowd that pushes, deletes and clones through the daemon while git maintains the repository.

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

/// Three, or as many more as fill the seconds that a longer run asks for.
fn rounds() -> impl Iterator<Item = usize> {
    let seconds =
        std::env::var("PACKWIRE_TEST_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let start = Instant::now();
    (0..).take_while(move |&round| round < 3 || start.elapsed().as_secs() < seconds)
}

/// Returns the line for its branch that the server has last acknowledged.
fn client(server: &Repo, url: &str, number: u64) -> Option<String> {
    let own = server.sibling(&format!("{number}.git"), "");
    let branch = format!("refs/heads/crowd/{number}");
    let mut rng = Rng::with_seed(number);
    let mut acknowledged = None;
    for round in rounds() {
        let source = match rng.u8(..4) {
            0 => {
                let copy = server.sibling(&format!("{number}-{round}.git"), "");
                let listing = copy
                    .client(FETCH_PACK, &format!("--all -k {url}"))
                    .run(b"")
                    .ok();
                let mut refs = listing.lines().filter(|line| line.contains(" refs/"));
                copy.feed(
                    "rev-list --objects --stdin",
                    refs.clone()
                        .map(|line| format!("{}\n", &line[..40]))
                        .collect::<String>()
                        .as_bytes(),
                );
                assert_eq!(
                    refs.find(|line| line.ends_with(&format!(" {branch}"))),
                    acknowledged.as_deref()
                );
                fs::remove_dir_all(&copy.path).unwrap();
                println!("cloned");
                continue;
            }
            1 if acknowledged.is_some() => String::new(),
            // Both sides of the unpack limit.
            _ => own
                .extend(&number.to_string(), rng.usize(1..5))
                .pop()
                .unwrap(),
        };
        let push = own
            .client(SEND_PACK, &format!("--thin {url} {source}:{branch}"))
            .run(b"");
        println!(
            "{}",
            if push.code == Some(0) {
                "pushed"
            } else {
                "found a lock"
            }
        );
        if push.code == Some(0) {
            acknowledged = (!source.is_empty()).then(|| format!("{source} {branch}"));
        } else {
            push.fails_with("or one that crashed has left it");
        }
    }
    acknowledged
}

fn check(format: &str) {
    let server = Repo::with(format);
    let main = format!("{} refs/heads/main", server.extend("main", 50)[49]);
    server.git("config receive.unpackLimit 10");
    let daemon = start_daemon(
        &server,
        "--export-all --enable=receive-pack --max-connections=0",
    );
    let url = format!("git://127.0.0.1:{}/server.git", daemon.port);
    let id = daemon.child.id();
    let idle_descriptors = || {
        let is_idle = fs::read_to_string(format!("/proc/{id}/task/{id}/children"))
            .unwrap()
            .is_empty();
        is_idle.then(|| fs::read_dir(format!("/proc/{id}/fd")).unwrap().count())
    };
    server.git(&format!("ls-remote {url}"));
    let descriptors = eventually(idle_descriptors);

    let expected: BTreeSet<_> = thread::scope(|scope| {
        let server = &server;
        let url = &url;
        let clients: Vec<_> = (0..CLIENTS)
            .map(|number| scope.spawn(move || client(server, url, number)))
            .collect();
        for step in MAINTENANCE
            .iter()
            .cycle()
            .take_while(|_| !clients.iter().all(|client| client.is_finished()))
        {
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
    server.assert_sound();
}

#[test]
fn with_ref_files_nothing_is_lost_broken_or_leaked() {
    check("");
}

#[test]
fn with_a_reftable_nothing_is_lost_broken_or_leaked() {
    check("--ref-format=reftable");
}
