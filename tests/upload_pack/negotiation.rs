//! Negotiation: the haves, ACKs and NAKs between the wants and the pack, in every protocol version.

use std::io::{Read, Write};
use std::process::Stdio;

use fastrand::Rng;

use crate::support::{
    Repo, RepoLayout, Run, ServerOutput, UNKNOWN, UploadPack, pkt_lines, random_repo,
};

#[test]
fn every_ack_mode_answers_as_git_does() {
    let repo = random_repo(7, RepoLayout::Bitmap);
    let commits = repo.git("rev-list --all");
    let mut rng = Rng::with_seed(7);
    let commits: Vec<_> = commits.lines().collect();
    for trial in 0..48 {
        let mode = [
            "",
            "multi_ack",
            "multi_ack_detailed",
            "multi_ack_detailed no-done",
        ][trial % 4];
        let mut request = format!(
            "want {} {mode} side-band-64k\nwant {}\n0000\n",
            repo.id("main"),
            repo.id("topic/a")
        );
        for _ in 0..rng.usize(..9) {
            request += &match rng.u8(..6) {
                0 => "0000\n".to_owned(),
                1 | 2 => format!("have {UNKNOWN}\n"),
                _ => format!("have {}\n", commits[rng.usize(..commits.len())]),
            };
        }
        request += "done";
        let ask = |server: UploadPack<'_>| {
            if trial % 8 < 4 {
                server.stateless_v0(&request)
            } else {
                server.stateful_v0(&request)
            }
        };
        let ours = ask(UploadPack::ours(&repo)).ok();
        let gits = ask(UploadPack::git(&repo)).ok();
        assert_eq!(
            (ours.lines, ours.pack.is_empty()),
            (gits.lines, gits.pack.is_empty()),
            "{request}"
        );
    }
}

#[test]
fn an_unknown_have_and_done_get_one_nak_and_the_pack() {
    let (repo, commits) = Repo::linear(2);
    let reply = UploadPack::ours(&repo)
        .stateless_v0(&format!("want {}\n0000\nhave {UNKNOWN}\ndone", commits[1]));
    assert_eq!(reply.lines, ["NAK"]);
    assert_eq!(reply.sent_objects(&repo), repo.objects("main"));
}

#[test]
fn no_pack_comes_before_done_unless_ready_and_no_done() {
    let (repo, commits) = Repo::linear(3);
    let private: String = (0..100)
        .map(|number| format!("have {number:040x}\n"))
        .collect();
    let ask = |capabilities: &str, haves: &str| {
        UploadPack::ours(&repo)
            .stateless_v0(&format!(
                "want {} {capabilities}\n0000\n{haves}\n0000",
                commits[2]
            ))
            .ok()
    };
    let reply = ask("multi_ack_detailed no-done", &private);
    assert!(reply.lines == ["NAK"] && reply.pack.is_empty());

    let have = format!("have {}", commits[1]);
    let ack = format!("ACK {}", commits[1]);
    let reply = ask("multi_ack_detailed", &have);
    assert!(
        reply.lines
            == [
                format!("{ack} common"),
                format!("{ack} ready"),
                "NAK".into()
            ]
            && reply.pack.is_empty()
    );
    let reply = ask("multi_ack_detailed no-done", &have);
    assert_eq!(reply.lines.last(), Some(&ack));
    assert_eq!(reply.sent_objects(&repo), repo.objects("main~1..main"));
}

#[test]
fn version_2_says_ready_only_when_every_want_reaches_a_common_commit() {
    let (repo, main) = Repo::linear(3);
    let other = repo.add_commits("other", 2);
    let ask = |rest: String| {
        UploadPack::ours(&repo)
            .call_v2(
                "fetch",
                &format!("want {}\nwant {}\n{rest}", main[2], other[1]),
            )
            .ok()
            .lines
    };
    assert_eq!(
        ask(format!("have {UNKNOWN}")),
        ["acknowledgments", "NAK", "0000"]
    );
    assert_eq!(
        ask(format!("have {}", main[0])),
        ["acknowledgments", &format!("ACK {}", main[0]), "0000"]
    );
    let both = format!("have {}\nhave {}", main[0], other[0]);
    assert_eq!(
        ask(both.clone())[3..],
        ["ready", "0001", "packfile", "0000"]
    );
    assert_eq!(ask(both + "\nwait-for-done")[3..], ["0000"]);
}

#[test]
fn odd_capabilities_upper_case_ids_and_lines_without_lf_are_understood() {
    let (repo, commits) = Repo::linear(2);
    let want = format!(
        "want {} from-the-future side-band-64k  side-band ofs-delta side-band-64k agent=x",
        commits[1].to_uppercase()
    );
    let request = format!(
        "{:04x}{want}00000031have {}0008done",
        want.len() + 4,
        commits[0].to_uppercase()
    );
    let reply = UploadPack::ours(&repo).send_raw(0, "--stateless-rpc", request.as_bytes());
    assert_eq!(reply.lines, [format!("ACK {}", commits[0]), "0000".into()]);
    assert_eq!(reply.sent_objects(&repo), repo.objects("main~1..main"));
}

#[test]
fn a_probe_or_a_client_that_wants_nothing_gets_nothing() {
    let (repo, _) = Repo::linear(1);
    for version in [0, 2] {
        let reply = UploadPack::ours(&repo)
            .send_raw(version, "--stateless-rpc", b"0000")
            .ok();
        assert!(reply.lines.is_empty() && reply.pack.is_empty());
    }
}

#[test]
fn a_ref_that_moves_after_the_advertisement_is_still_served() {
    let (repo, commits) = Repo::linear(2);
    let expected = repo.objects("main");
    let mut server = UploadPack::ours(&repo)
        .into_command(0, "")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut output = server.stdout.take().unwrap();
    let mut answer = vec![0];
    output.read_exact(&mut answer).unwrap();

    repo.git(&format!("update-ref refs/heads/main {}", commits[0]));
    // The objects also move, from loose files into a pack that did not exist at the start.
    repo.git("repack -adk --no-write-bitmap-index");
    server
        .stdin
        .take()
        .unwrap()
        .write_all(&pkt_lines(&format!("want {}\n0000\ndone", commits[1])))
        .unwrap();
    output.read_to_end(&mut answer).unwrap();
    assert!(server.wait().unwrap().success());
    assert_eq!(
        repo.objects_in_pack(&ServerOutput::parse(&answer).pack, false),
        expected
    );
}

#[test]
fn stock_git_fetches_in_every_version_past_private_commits() {
    for version in 0..=2 {
        let (repo, _) = Repo::linear(5);
        let client = repo.clone_to("client.git", "");
        client.add_commits("private", 100);
        let tip = repo.add_commits("main", 5).pop().unwrap();
        client
            .git_with_our_upload_pack(
                &format!("-c protocol.version={version} fetch"),
                "origin main:main",
            )
            .run(b"")
            .ok();
        assert_eq!(client.id("main"), tip);
        client.git("fsck --full");
    }
}
