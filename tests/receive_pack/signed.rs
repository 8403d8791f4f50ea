//! Signed pushes, verified by real gpg and ssh-keygen.

use std::fs;
use std::process::Command;

use super::client_and_server;
use crate::support::{Push, RawPack, Repo, Report, Run, ZERO, isolated};

const SHOW: &str = "git cat-file blob $GIT_PUSH_CERT >../certificate; \
    echo \"$GIT_PUSH_CERT_STATUS|$GIT_PUSH_CERT_SIGNER|$GIT_PUSH_CERT_KEY|$GIT_PUSH_CERT_NONCE_STATUS|${GIT_PUSH_CERT_NONCE_SLOP:+slop}\" >../facts";

fn tool(repo: &Repo, program: &str, package: &str, words: &[&str]) -> String {
    assert!(Command::new(program).arg("-?").output().is_ok(), "this test needs {program}: install {package}");
    isolated(program, repo.home()).args(words).current_dir(repo.home()).run(b"").ok()
}

fn signed_server() -> (Repo, Vec<String>, Repo) {
    let (client, commits, server) = client_and_server(1, "");
    server.git("config receive.certNonceSeed secret");
    server.write_script("hooks/pre-receive", SHOW);
    (client, commits, server)
}

fn facts(server: &Repo) -> String {
    fs::read_to_string(server.home().join("facts")).unwrap().trim().to_owned()
}

/// Sends `certificate` as the request, and returns what the hook was told.
fn replay(push: Push<'_>, server: &Repo, certificate: &str) -> String {
    let packet = |line: &str| format!("{:04x}{line}", line.len() + 4);
    let lines = format!("push-cert\0report-status side-band-64k\n{certificate}push-cert-end\n");
    let request =
        [lines.split_inclusive('\n').map(packet).collect::<String>().as_bytes(), b"0000", &RawPack::empty()].concat();
    Report::of(push.raw("--stateless-rpc", &request));
    facts(server)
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
    let pushed = client.push_to(&server, "--signed main").run(b"");
    tool(&client, "gpgconf", "gnupg", &["--kill", "all"]);
    pushed.ok();
    assert_eq!(facts(&server), format!("G|test <test@example.com>|{key}|OK|"));
    let forged = last_certificate(&server).replace("refs/heads/main", "refs/heads/evil");
    assert!(replay(Push::ours(&server), &server, &forged).starts_with("B|"));
}

#[test]
fn an_ssh_signature_is_verified() {
    let (client, _, server) = signed_server();
    let keygen = |words: &[&str]| tool(&client, "ssh-keygen", "openssh-client", words);
    keygen(&["-q", "-t", "ed25519", "-N", "", "-f", "key"]);
    let fingerprint = keygen(&["-lf", "key"]).split(' ').nth(1).unwrap().to_owned();
    let public = fs::read_to_string(client.home().join("key.pub")).unwrap();
    server.write("signers", format!("test@example.com {public}"));
    client.git("config gpg.format ssh");
    client.git("config user.signingKey ../key");
    server.git("config gpg.ssh.allowedSignersFile signers");
    client.push_to(&server, "--signed main").run(b"").ok();
    assert_eq!(facts(&server), format!("G|test@example.com|{fingerprint}|OK|"));

    let certificate = last_certificate(&server);
    assert!(replay(Push::ours(&server), &server, &certificate.replace("heads/main", "heads/evil")).starts_with("B|"));
    server.write("revoked", &public);
    assert!(
        replay(Push::ours(&server).config("gpg.ssh.revocationFile=revoked"), &server, &certificate).starts_with("B|")
    );
    server.write("signers", "");
    assert!(replay(Push::ours(&server), &server, &certificate).starts_with(&format!("U||{fingerprint}|")));
}

#[test]
fn nonces_are_gits_and_are_judged_by_age() {
    let (client, commits, server) = signed_server();
    client.push_to(&server, "main").run(b"").ok();
    let issued = |push: Push<'_>| {
        push.raw("--advertise-refs", b"").lines[0]
            .split_once("push-cert=")
            .unwrap()
            .1
            .split(' ')
            .next()
            .unwrap()
            .to_owned()
    };
    let (gits, ours) = (issued(Push::git(&server)), issued(Push::ours(&server)));
    std::thread::sleep(std::time::Duration::from_millis(1100));
    let status = |push: Push<'_>, header: &str| {
        let certificate = format!(
            "certificate version 0.1\n{header}\n\n{ZERO} {} refs/heads/new\n-----BEGIN PGP SIGNATURE-----\n",
            commits[0]
        );
        replay(push, &server, &certificate).strip_prefix("N|||").unwrap().to_owned()
    };
    let patient = "receive.certNonceSlop=100000";
    assert_eq!(status(Push::ours(&server).config(patient), &format!("nonce {gits}")), "OK|");
    assert_eq!(status(Push::git(&server).config(patient), &format!("nonce {ours}")), "OK|");
    assert_eq!(status(Push::ours(&server), &format!("nonce {ours}")), "SLOP|slop");
    assert_eq!(
        status(Push::ours(&server).config(&format!("{patient} receive.certNonceSeed=other")), &format!("nonce {ours}")),
        "BAD|"
    );
    assert_eq!(status(Push::ours(&server), "pusher x"), "MISSING|");
    server.git("config --unset receive.certNonceSeed");
    assert_eq!(status(Push::ours(&server), &format!("nonce {ours}")), "UNSOLICITED|");
}
