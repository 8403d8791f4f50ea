//! Requests that never end must be refused within fixed limits on memory and processor time.

use std::io::Write;
use std::process::Stdio;

use crate::support::{Repo, UNKNOWN, UploadPack, pkt_lines};

/// Sends `start`, and then repeats `line` until the server stops reading. Asserts that the server
/// fails for `reason`.
#[track_caller]
fn assert_refused(repo: &Repo, version: u8, start: &str, line: &str, reason: &str) {
    let mut command = UploadPack::ours_after_shell(repo, "ulimit -d 65536 && ulimit -t 60")
        .into_command(version, "");
    let mut server = command
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut input = server.stdin.take().unwrap();
    let lines = pkt_lines(line).repeat(100);
    input.write_all(&pkt_lines(start)).unwrap();
    while input.write_all(&lines).is_ok() {}
    let output = server.wait_with_output().unwrap();
    assert_eq!(
        String::from_utf8_lossy(&output.stderr),
        format!("fatal: a {reason}\n")
    );
    assert_eq!(output.status.code(), Some(128));
}

const TOO_LONG: &str = "message may have at most 4194304 lines, in 320 MiB";

#[test]
fn endless_lists_of_ids_are_refused() {
    let (repo, _) = Repo::linear(1);
    assert_refused(
        &repo,
        2,
        "command=fetch\n0001",
        &format!("have {UNKNOWN}"),
        TOO_LONG,
    );
}

#[test]
fn endless_lists_of_other_things_are_refused() {
    let (repo, commits) = Repo::linear(1);
    let want = format!("want {}", commits[0]);
    let at_most = |things| format!("request may have at most 16384 {things}");
    assert_refused(
        &repo,
        2,
        "command=ls-refs\n0001",
        &format!("ref-prefix {}", "x".repeat(60_000)),
        TOO_LONG,
    );
    assert_refused(
        &repo,
        0,
        "",
        &format!("{want} {}", "x".repeat(60_000)),
        TOO_LONG,
    );
    assert_refused(&repo, 2, "", "server-option=x", &at_most("capabilities"));
    assert_refused(
        &repo,
        0,
        "",
        &format!("{want} a b\n{want} b a"),
        &at_most("capabilities"),
    );
    assert_refused(
        &repo,
        2,
        "command=fetch\n0001",
        "deepen-not main",
        &at_most("deepen-not lines"),
    );
    assert_refused(
        &repo,
        0,
        &want,
        "0000",
        "request may have at most 262144 rounds of haves",
    );
}

#[test]
fn a_loose_object_is_still_found_after_many_unknown_ids() {
    let (repo, commits) = Repo::linear(3);
    assert_eq!(repo.files(".pack").len(), 0);
    let unknown: String = (0..3000)
        .map(|n| format!("have {:02x}{n:038}\nshallow {n:040}\n", n % 256))
        .collect();
    let request = format!("{unknown}want {}\nhave {}", commits[2], commits[1]);
    assert_eq!(
        UploadPack::ours(&repo).fetch(&request).sent_objects(&repo),
        repo.objects("main~1..main")
    );
}
