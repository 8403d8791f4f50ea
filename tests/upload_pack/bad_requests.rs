//! Requests that break the protocol must end in a clear error, never in a pack or a panic.

use fastrand::Rng;

use crate::support::{Repo, UNKNOWN, UploadPack, fetch, pkt_lines, v2_request};

#[test]
fn bad_framing_is_refused() {
    let repo = Repo::new();
    for version in [0, 2] {
        for (bytes, reason) in [
            ("+00aabcdef", "bad line length character: +00a"),
            ("0003", "bad line length 3"),
            ("ffff", "bad line length 65535"),
            ("GET / HTTP/1.1", "bad line length character: GET"),
        ] {
            UploadPack::ours(&repo)
                .send_raw(version, "--stateless-rpc", bytes.as_bytes())
                .assert_refused(reason);
        }
    }
}

#[test]
fn a_request_truncated_anywhere_fails_without_a_pack() {
    let (repo, commits) = Repo::linear(2);
    let lines = format!("want {}\nhave {}\ndone", commits[1], commits[0]);
    for (version, request) in [
        (0, pkt_lines(&lines.replacen('\n', "\n0000\n", 1))),
        (2, v2_request(&repo, "fetch", &lines)),
    ] {
        for len in (1..request.len()).step_by(3) {
            let reply = UploadPack::ours(&repo).send_raw(version, "", &request[..len]);
            assert_eq!(
                (reply.code, reply.stderr.as_str(), reply.pack.len()),
                (Some(128), "fatal: the remote end hung up unexpectedly\n", 0),
                "{len}"
            );
        }
    }
}

#[test]
fn bad_version_0_lines_are_refused() {
    let (repo, commits) = Repo::linear(1);
    let want = format!("want {}", commits[0]);
    for (lines, reason) in [
        (
            "want 1234\n0000".to_owned(),
            "expected to get object ID, not '1234'",
        ),
        (format!("{want}00\n0000"), "expected to get object ID"),
        (format!("have {UNKNOWN}\n0000"), "expected to get object ID"),
        (format!("{want}\n0001"), "expected flush after the wants"),
        (
            format!("{want} filter\nfilter blob:none\n0000"),
            "filtering capability not negotiated",
        ),
        (
            format!("{want}\n0000\nhave nothing\ndone"),
            "expected to get object ID",
        ),
        (format!("{want}\n0000\n{want}"), "expected SHA1 list"),
    ] {
        UploadPack::ours(&repo)
            .stateless_v0(&lines)
            .assert_refused(reason);
    }
}

#[test]
fn bad_version_2_requests_and_features_not_advertised_are_refused() {
    let (repo, _) = Repo::linear(1);
    for (lines, reason) in [
        ("agent=x\n0000", "no command requested"),
        (
            "command=fetch\ncommand=ls-refs\n0000",
            "after already requesting command 'fetch'",
        ),
        (
            "command=ls-refs\nsession-id=x\n0000",
            "unknown capability 'session-id=x'",
        ),
        (
            "command=ls-refs\npromisor-remote=x\n0000",
            "unknown capability",
        ),
        (
            "command=ls-refs\nobject-format=sha256\n0000",
            "mismatched object format: server sha1; client sha256",
        ),
        (
            "command=ls-refs\nobject-format=md5\n0000",
            "unknown object format 'md5'",
        ),
        (
            "command=ls-refs\n0001\n0001",
            "expected flush after ls-refs arguments",
        ),
        ("command=ls-refs\n0002", "unexpected response end packet"),
    ] {
        UploadPack::ours(&repo)
            .send_raw(2, "--stateless-rpc", &pkt_lines(lines))
            .assert_refused(reason);
    }
    for line in [
        "filter blob:none",
        "want-ref HEAD",
        "sideband-all",
        "packfile-uris https",
    ] {
        fetch(&repo, line).assert_refused(&format!("unexpected line: '{line}'"));
    }
    for command in ["object-info", "bundle-uri", "agent", "push"] {
        let reply = UploadPack::ours(&repo).call_v2(command, "");
        assert_eq!(
            (reply.code, reply.stderr),
            (Some(128), format!("fatal: invalid command '{command}'\n"))
        );
    }
}

#[test]
fn text_from_the_client_cannot_forge_log_lines_or_drive_a_terminal() {
    let request = b"0012command=fetch\n00010012\x1b[2J\nfatal: x\n0000";
    let reply = UploadPack::ours(&Repo::new()).send_raw(2, "--stateless-rpc", request);
    assert_eq!(
        reply.stderr,
        "fatal: unexpected line: '\\u{1b}[2J\\nfatal: x'\n"
    );
}

#[test]
fn long_lists_fit_in_little_memory() {
    let (repo, commits) = Repo::linear(2);
    let server = || UploadPack::ours_after_shell(&repo, "ulimit -d 32768");
    let repeated = format!(
        "want {}\nhave {}\nshallow {}\n",
        commits[1], commits[0], commits[0]
    )
    .repeat(20_000);
    assert_eq!(
        server().fetch(&repeated).sent_objects(&repo),
        repo.objects("main~1..main")
    );
    let prefixes = format!("ref-prefix {}\n", "x".repeat(60_000)).repeat(1000);
    assert_eq!(server().call_v2("ls-refs", &prefixes).ok().lines.len(), 3);
}

#[test]
fn mangled_requests_end_in_an_answer_or_an_error() {
    let (repo, commits) = Repo::linear(3);
    let lines = format!(
        "want {} filter\nshallow {}\ndeepen 2\nfilter combine:tree:1+sparse:oid=main%7e1:file\n",
        commits[2], commits[1]
    );
    let requests = [
        (
            0,
            pkt_lines(&format!("{lines}0000\nhave {}\ndone", commits[1])),
        ),
        (
            2,
            v2_request(&repo, "fetch", &(lines.replace(" filter", "") + "done")),
        ),
    ];
    let mut rng = Rng::with_seed(1);
    for (version, request) in requests {
        let ask = |request: &[u8]| {
            UploadPack::ours(&repo)
                .config("uploadpack.allowFilter")
                .send_raw(version, "--stateless-rpc", request)
        };
        ask(&request).ok();
        for _ in 0..150 {
            let mut mangled = request.clone();
            mangled[rng.usize(..request.len())] = if rng.bool() {
                rng.u8(..)
            } else {
                rng.u8(b'0'..=b'9')
            };
            let reply = ask(&mangled);
            assert!(
                reply.code == Some(0)
                    || (reply.code == Some(128) && reply.stderr.starts_with("fatal: ")),
                "{}",
                mangled.escape_ascii()
            );
        }
    }
}
