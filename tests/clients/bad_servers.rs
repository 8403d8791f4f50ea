//! Our clients against mock servers that lie, stall or disconnect.

use super::{advertisement, mock_server, side_band_packet};
use crate::support::{FETCH_PACK, RawPack, Repo, Run, SEND_PACK, UNKNOWN, pkt_lines};

/// Asserts that a fetch from a server that sends `answer` fails with `message`, and leaves no file
/// behind.
#[track_caller]
fn assert_fetch_fails(client: &Repo, flags: &str, answer: &[u8], message: &str) {
    let server = mock_server(client, answer);
    let before = client.files("");
    let finished = client
        .program(FETCH_PACK, &format!("{server} {flags} --all remote"))
        .run(b"");
    assert_eq!(finished.code, Some(128), "{}", finished.stderr);
    finished.fails_with(message);
    assert_eq!(client.files(""), before);
    client.assert_intact();
}

#[test]
fn a_bad_advertisement_is_reported() {
    let client = Repo::new();
    for (answer, message) in [
        (b"".to_vec(), "Could not read from remote repository"),
        (
            b"Welcome to this machine\n".to_vec(),
            "bad line length character: Welc",
        ),
        (
            pkt_lines("ERR access \x1b[2Jdenied"),
            "remote error: access \\u{1b}[2Jdenied",
        ),
        (pkt_lines("version 7\n0000"), "unknown protocol '7'"),
        (pkt_lines("hello\n0000"), "expected an id and a ref"),
        (pkt_lines(&format!("{UNKNOWN} refs/heads/main")), "hung up"),
        (
            advertisement(UNKNOWN, "object-format=sha256"),
            "mismatched algorithms",
        ),
    ] {
        assert_fetch_fails(&client, "", &answer, message);
        client
            .program(
                SEND_PACK,
                &format!("{} remote :x", mock_server(&client, &answer)),
            )
            .run(b"")
            .fails_with(message);
    }
}

#[test]
fn a_pack_that_is_not_what_was_asked_for_is_not_kept() {
    let (server, commits) = Repo::linear(2);
    let client = server.init_sibling("client.git", "");
    let whole = server.thin_pack("main");
    let mut flipped = whole.clone();
    *flipped.last_mut().unwrap() ^= 1;
    let band = |pack: &[u8]| [side_band_packet(1, pack), b"0000".to_vec()].concat();
    for (rest, message) in [
        (band(&flipped), "checksum mismatch"),
        (band(&whole[..whole.len() / 2]), "early EOF"),
        (side_band_packet(1, &whole[..40]), "hung up"),
        (
            [
                side_band_packet(1, &whole[..40]),
                side_band_packet(3, b"out of memory\n"),
            ]
            .concat(),
            "remote error: out of memory",
        ),
        (side_band_packet(9, b""), "bad band #9"),
        (
            band(&[&whole[..], b"more"].concat()),
            "more data than it should",
        ),
        (
            band(&RawPack::empty()),
            "did not send all necessary objects",
        ),
        (
            band(&server.thin_pack(&commits[0])),
            "did not send all necessary objects",
        ),
        (
            band(&RawPack::default().object(&server, "main").finish()),
            "did not send all necessary objects",
        ),
    ] {
        for flags in ["", "-k"] {
            assert_fetch_fails(
                &client,
                flags,
                &[
                    advertisement(&commits[1], "side-band-64k"),
                    pkt_lines("NAK"),
                    rest.clone(),
                ]
                .concat(),
                message,
            );
        }
    }
}

#[test]
fn false_claims_in_the_negotiation_are_refused() {
    let (client, commits) = Repo::linear(1);
    let start = advertisement(UNKNOWN, "multi_ack_detailed shallow");
    for (flags, lines, message) in [
        (
            "",
            format!("ACK {UNKNOWN} common"),
            "which we did not offer",
        ),
        ("", "hello".into(), "expected ACK/NAK"),
        (
            "--depth=1",
            format!("unshallow {}\n0000\nNAK\nNAK", commits[0]),
            "no shallow found",
        ),
        (
            "--shallow-exclude=x",
            "NAK".into(),
            "Server does not support --shallow-exclude",
        ),
    ] {
        assert_fetch_fails(
            &client,
            flags,
            &[start.clone(), pkt_lines(&lines)].concat(),
            message,
        );
    }
}

#[test]
fn bad_ref_names_are_never_printed() {
    let (client, commits) = Repo::linear(1);
    let id = &commits[0];
    let answer = pkt_lines(&format!(
        "{id} refs/heads/main\0ofs-delta\n{id} refs/../config\n{id} --option\n0000"
    ));
    assert_eq!(
        client
            .program(
                FETCH_PACK,
                &format!("{} --all remote", mock_server(&client, &answer))
            )
            .run(b"")
            .ok(),
        format!("{id} refs/heads/main")
    );
}

#[test]
fn a_report_may_come_a_byte_at_a_time_and_terminal_escapes_are_masked() {
    let (client, commits) = Repo::linear(2);
    let report = pkt_lines("unpack ok\nok refs/heads/main\noption refname refs/changes/1\n0000");
    let frames = report
        .iter()
        .flat_map(|&byte| side_band_packet(1, &[byte]))
        .collect();
    let words = side_band_packet(2, b"\x1b[1;31mred\x1b[m \x1b]0;title\x07 \xc2\x9b2J");
    let answer = [
        advertisement(&commits[0], "report-status-v2 side-band-64k"),
        frames,
        words,
        b"0000".to_vec(),
    ]
    .concat();
    let finished = client
        .program(
            SEND_PACK,
            &format!("{} remote main", mock_server(&client, &answer)),
        )
        .run(b"");
    assert!(
        finished
            .stderr
            .contains("remote: \x1b[1;31mred\x1b[m ^[]0;title^G \\xc2\\x9b2J"),
        "{}",
        finished.stderr
    );
    assert!(
        finished.stderr.contains("main -> refs/changes/1"),
        "{}",
        finished.stderr
    );
    finished.ok();
}

#[test]
fn a_push_without_a_good_report_is_a_failure() {
    let (client, commits) = Repo::linear(2);
    for (report, message) in [
        ("", "hung up"),
        ("unpack ok\n0000", "remote failed to report status"),
        (
            "unpack disk full\nng refs/heads/main unpacker error\n0000",
            "remote unpack failed: disk full",
        ),
        (
            "unpack ok\nok refs/heads/other\n0000",
            "a ref that was pushed",
        ),
        ("ok refs/heads/main\n0000", "expected the unpack status"),
    ] {
        let server = mock_server(
            &client,
            &[
                advertisement(&commits[0], "report-status"),
                pkt_lines(report),
            ]
            .concat(),
        );
        client
            .program(SEND_PACK, &format!("{server} remote main"))
            .run(b"")
            .fails_with(message);
    }
    let server = mock_server(&client, &advertisement(&commits[0], "push-cert=\"quoted\""));
    client
        .program(SEND_PACK, &format!("{server} --signed remote main"))
        .run(b"")
        .fails_with("invalid nonce");
}

#[test]
fn a_stalled_server_causes_a_timeout() {
    let client = Repo::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let blob = client.write_object(
        "blob",
        &std::iter::repeat_with(|| rng.u8(..))
            .take(1 << 20)
            .collect::<Vec<_>>(),
    );
    client.git("config packwire.stallTimeout 1");
    let file = client.at_home().write(
        "advertisement",
        advertisement(UNKNOWN, "report-status side-band-64k"),
    );
    let server = client.at_home().write_script(
        "stall",
        &format!("cat '{}'\nexec sleep 20 2>&-", file.display()),
    );
    for (program, words) in [
        (FETCH_PACK, "--all remote".to_owned()),
        (SEND_PACK, format!("remote {blob}:refs/blobs/big")),
    ] {
        let mut command = client.program(program, &words);
        command
            .arg(format!("--exec=exec '{}'", server.display()))
            .run(b"")
            .fails_with("timed out after 1 s");
    }
    client.assert_intact();
}
