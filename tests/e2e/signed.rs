//! Signed pushes, verified by real gpg and ssh-keygen.

use std::fs;

use super::tool;
use crate::support::{
    RECEIVE_PACK, RawPack, ReceivePack, Repo, Run, SEND_PACK, StatusReport, ZERO,
};

/// A pre-receive hook that saves the push certificate, and the variables that describe it.
const SHOW: &str = "git cat-file blob $GIT_PUSH_CERT >../certificate; \
    echo \"$GIT_PUSH_CERT_STATUS|$GIT_PUSH_CERT_SIGNER|$GIT_PUSH_CERT_KEY|$GIT_PUSH_CERT_NONCE_STATUS|${GIT_PUSH_CERT_NONCE_SLOP:+slop}\" >../facts";

fn signed_server() -> (Repo, Vec<String>, Repo) {
    let (client, commits) = Repo::linear(1);
    let server = client.init_sibling("target.git", "");
    server.git("config receive.certNonceSeed secret");
    server.write_script("hooks/pre-receive", SHOW);
    (client, commits, server)
}

/// The variables that the hook [`SHOW`] saved at the last push.
fn facts(server: &Repo) -> String {
    fs::read_to_string(server.home().join("facts"))
        .unwrap()
        .trim()
        .to_owned()
}

/// Sends `certificate` as the request, and returns what the hook was told.
fn replay(push: ReceivePack<'_>, server: &Repo, certificate: &str) -> String {
    let packet = |line: &str| format!("{:04x}{line}", line.len() + 4);
    let lines = format!("push-cert\0report-status side-band-64k\n{certificate}push-cert-end\n");
    let request = [
        lines
            .split_inclusive('\n')
            .map(packet)
            .collect::<String>()
            .as_bytes(),
        b"0000",
        &RawPack::empty(),
    ]
    .concat();
    StatusReport::from_output(push.send_raw("--stateless-rpc", &request));
    facts(server)
}

/// Repeats with our client the first push of `main`, which git's client has just made. Asserts that
/// the hook sees the same signature status and the same certificate header.
fn assert_our_client_signs_alike(client: &Repo, server: &Repo) {
    let is_date = |word: &str| word.parse::<i64>().is_ok();
    let heading = || {
        let certificate = last_certificate(server);
        let words = certificate
            .split("\nnonce ")
            .next()
            .unwrap()
            .split_whitespace();
        words
            .map(|word| if is_date(word) { "DATE" } else { word })
            .collect::<Vec<_>>()
            .join(" ")
    };
    let gits = (facts(server), heading());
    server.git("update-ref -d refs/heads/main");
    fs::remove_file(server.home().join("facts")).unwrap();
    client
        .program(
            SEND_PACK,
            &format!(
                "--signed --exec={RECEIVE_PACK} {} main",
                server.path.display()
            ),
        )
        .run(b"")
        .ok();
    assert_eq!((facts(server), heading()), gits);
}

fn last_certificate(server: &Repo) -> String {
    fs::read_to_string(server.home().join("certificate")).unwrap()
}

#[test]
fn a_gpg_signature_is_verified() {
    let (client, _, server) = signed_server();
    let gpg = |words: &[&str]| tool(&client, "gpg", "gnupg", words);
    gpg(&[
        "--batch",
        "--passphrase",
        "",
        "--quick-generate-key",
        "test <test@example.com>",
        "ed25519",
        "sign",
        "never",
    ]);
    let key = gpg(&["--list-keys", "--with-colons"])
        .lines()
        .find(|line| line.starts_with("pub:"))
        .unwrap()
        .split(':')
        .nth(4)
        .unwrap()
        .to_owned();
    client.push_to(&server, "--signed main").run(b"").ok();
    assert_our_client_signs_alike(&client, &server);
    tool(&client, "gpgconf", "gnupg", &["--kill", "all"]);
    assert_eq!(
        facts(&server),
        format!("G|test <test@example.com>|{key}|OK|")
    );
    let forged = last_certificate(&server).replace("refs/heads/main", "refs/heads/evil");
    assert!(replay(ReceivePack::ours(&server), &server, &forged).starts_with("B|"));
}

#[test]
fn an_ssh_signature_is_verified() {
    let (client, _, server) = signed_server();
    let keygen = |words: &[&str]| tool(&client, "ssh-keygen", "openssh-client", words);
    keygen(&["-q", "-t", "ed25519", "-N", "", "-f", "key"]);
    let fingerprint = keygen(&["-lf", "key"])
        .split(' ')
        .nth(1)
        .unwrap()
        .to_owned();
    let public = fs::read_to_string(client.home().join("key.pub")).unwrap();
    server.write("signers", format!("test@example.com {public}"));
    client.git("config gpg.format ssh");
    client.git("config user.signingKey ../key");
    server.git("config gpg.ssh.allowedSignersFile signers");
    client.push_to(&server, "--signed main").run(b"").ok();
    assert_eq!(
        facts(&server),
        format!("G|test@example.com|{fingerprint}|OK|")
    );
    assert_our_client_signs_alike(&client, &server);

    let certificate = last_certificate(&server);
    assert!(
        replay(
            ReceivePack::ours(&server),
            &server,
            &certificate.replace("heads/main", "heads/evil")
        )
        .starts_with("B|")
    );
    server.write("revoked", &public);
    assert!(
        replay(
            ReceivePack::ours(&server).config("gpg.ssh.revocationFile=revoked"),
            &server,
            &certificate
        )
        .starts_with("B|")
    );
    server.write("signers", "");
    assert!(
        replay(ReceivePack::ours(&server), &server, &certificate)
            .starts_with(&format!("U||{fingerprint}|"))
    );
}

#[test]
fn nonces_are_compatible_with_gits_and_expire() {
    let (client, commits, server) = signed_server();
    client.push_to(&server, "main").run(b"").ok();
    let issued = |push: ReceivePack<'_>| {
        push.send_raw("--advertise-refs", b"").lines[0]
            .split_once("push-cert=")
            .unwrap()
            .1
            .split(' ')
            .next()
            .unwrap()
            .to_owned()
    };
    let gits = issued(ReceivePack::git(&server));
    let ours = issued(ReceivePack::ours(&server));
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let status = |push: ReceivePack<'_>, header: &str| {
        let certificate = format!(
            "certificate version 0.1\n{header}\n\n{ZERO} {} refs/heads/new\n-----BEGIN PGP SIGNATURE-----\n",
            commits[0]
        );
        replay(push, &server, &certificate)
            .strip_prefix("N|||")
            .unwrap()
            .to_owned()
    };
    let large_slop = "receive.certNonceSlop=100000";
    assert_eq!(
        status(
            ReceivePack::ours(&server).config(large_slop),
            &format!("nonce {gits}")
        ),
        "OK|"
    );
    assert_eq!(
        status(
            ReceivePack::git(&server).config(large_slop),
            &format!("nonce {ours}")
        ),
        "OK|"
    );
    assert_eq!(
        status(ReceivePack::ours(&server), &format!("nonce {ours}")),
        "SLOP|slop"
    );
    assert_eq!(
        status(
            ReceivePack::ours(&server).config(&format!("{large_slop} receive.certNonceSeed=other")),
            &format!("nonce {ours}")
        ),
        "BAD|"
    );
    assert_eq!(status(ReceivePack::ours(&server), "pusher x"), "MISSING|");
    server.git("config --unset receive.certNonceSeed");
    assert_eq!(
        status(ReceivePack::ours(&server), &format!("nonce {ours}")),
        "UNSOLICITED|"
    );
}
