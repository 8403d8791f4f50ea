//! The advertisement of receive-pack, and requests that break the protocol.

use super::server_with_history;
use crate::support::{RawPack, ReceivePack, Repo, RepoLayout, ZERO, pkt_lines, random_repo};

#[test]
fn the_advertisement_matches_gits() {
    for repo in [
        Repo::new(),
        random_repo(1, RepoLayout::Mixed),
        random_repo(2, RepoLayout::Sha256Reftable),
    ] {
        for settings in [
            "",
            "receive.advertisePushOptions receive.advertiseAtomic=false repack.useDeltaBaseOffset=false receive.hideRefs=refs/tags",
        ] {
            for version in ["version=0", "version=1", "version=2"] {
                let lines = |push: ReceivePack<'_>| {
                    let mut push = push.config(settings);
                    push.command.env("GIT_PROTOCOL", version);
                    push.send_raw("", b"0000").ok().lines
                };
                assert_eq!(
                    lines(ReceivePack::ours(&repo)),
                    lines(ReceivePack::git(&repo))
                );
            }
        }
    }
}

#[test]
fn a_probe_gets_no_answer_and_changes_nothing() {
    let server = Repo::new();
    let before = server.files("");
    assert!(
        ReceivePack::ours(&server)
            .send_raw("--stateless-rpc", b"0000")
            .ok()
            .lines
            .is_empty()
    );
    assert_eq!(server.files(""), before);
}

#[test]
fn without_a_side_band_messages_go_to_standard_error_and_the_report_is_optional() {
    let (server, commits) = server_with_history("");
    server.write_script("hooks/post-receive", "echo hello");
    for (name, capabilities, expected) in [
        (
            "a",
            "\0from-the-future report-status",
            &["unpack ok", "ok refs/heads/a", "0000"][..],
        ),
        ("b", "", &[]),
    ] {
        let request = [
            pkt_lines(&format!(
                "{ZERO} {} refs/heads/{name}{capabilities}\n0000",
                commits[0].to_uppercase()
            )),
            RawPack::empty(),
        ]
        .concat();
        let reply = ReceivePack::ours(&server)
            .send_raw("--stateless-rpc", &request)
            .ok();
        assert!(
            reply.lines == expected && reply.stderr == "hello\n" && server.id(name) == commits[0]
        );
    }
}

#[test]
fn bad_requests_are_refused_before_anything_is_stored() {
    let (server, commits) = server_with_history("");
    let command = format!("{ZERO} {} refs/heads/new", commits[0]);
    let before = server.files("");
    for (lines, reason) in [
        ("hello\n0000".to_owned(), "expected old/new/ref"),
        (format!("{ZERO} {ZERO}\n0000"), "expected old/new/ref"),
        ("shallow 123\n0000".to_owned(), "expected shallow sha"),
        (
            format!("{command}\0object-format=sha256\n0000"),
            "unsupported object format 'sha256'",
        ),
        (
            format!("{command}\0push-options\n0000"),
            "capability 'push-options' was not advertised",
        ),
        (format!("{command}\n0001"), "expected flush"),
        (
            "push-cert\nno empty line\npush-cert-end\n0000".to_owned(),
            "malformed push certificate",
        ),
        ("push-cert\nx\n0000".to_owned(), "has no end"),
    ] {
        ReceivePack::ours(&server)
            .send_raw("--stateless-rpc", &pkt_lines(&lines))
            .assert_refused(reason);
    }
    let options = pkt_lines(&format!(
        "{command}\0push-options\n0000\n{}",
        "option\n".repeat(20_000)
    ));
    ReceivePack::ours(&server)
        .config("receive.advertisePushOptions")
        .send_raw("--stateless-rpc", &options)
        .assert_refused("at most 16384 options");
    let truncated = ReceivePack::ours(&server).send_raw("--stateless-rpc", &pkt_lines(&command));
    assert_eq!(
        (truncated.code, truncated.stderr.as_str()),
        (Some(128), "fatal: the remote end hung up unexpectedly\n")
    );
    assert_eq!(server.files(""), before);
}
