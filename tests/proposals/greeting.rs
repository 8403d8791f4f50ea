//! The greeting protocol: `git-daemon --greet`, the clients' `git+greet://` URLs, and the remote
//! helper.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use sha1::Digest;

use super::{put_under_policy, scripted_server};
use crate::fronts::{Pause, start_daemon};
use crate::support::{
    DAEMON, FETCH_PACK, Repo, RepoLayout, Run, SEND_PACK, ServerProcess, pkt_lines, random_repo,
};

/// Encodes `texts` as the protocol's strings. Unlike a pkt-line's, the length does not count its
/// own four digits.
fn strings(texts: &[&str]) -> String {
    texts
        .iter()
        .map(|text| format!("{:04x}{text}", text.len()))
        .collect()
}

fn read_string(connection: &mut TcpStream) -> String {
    let mut take = |len| {
        let mut text = String::new();
        Read::take(&mut *connection, len)
            .read_to_string(&mut text)
            .unwrap();
        text
    };
    let len = u64::from_str_radix(&take(4), 16).unwrap();
    take(len)
}

/// The command that answers the challenge `seed`.
fn response(seed: &str) -> String {
    sha1::Sha1::digest(seed)
        .iter()
        .fold("response ".to_owned(), |text, byte| {
            format!("{text}{byte:02x}")
        })
}

/// Connects and checks the greeting. Returns the connection, and the command that answers its
/// challenge.
fn greet(daemon: &ServerProcess) -> (TcpStream, String) {
    let mut connection = daemon.connect(b"");
    let [first, challenge, offer, timeout, end] = [(); 5].map(|()| read_string(&mut connection));
    assert_eq!(
        first,
        format!("git 1.0 {}", nix::unistd::gethostname().unwrap().display())
    );
    assert!(offer == "O fetch-pack" && timeout.starts_with("I timeout ") && end.is_empty());
    (
        connection,
        response(challenge.strip_prefix("R challenge ").unwrap()),
    )
}

/// Sends `input` after the greeting, and returns all replies. `RESPONSE` in `input` stands for the
/// right response to the challenge.
fn replies(daemon: &ServerProcess, input: &str) -> String {
    let (mut connection, response) = greet(daemon);
    connection
        .write_all(input.replace("RESPONSE", &strings(&[&response])).as_bytes())
        .unwrap();
    connection.shutdown(Shutdown::Write).unwrap();
    let mut answer = String::new();
    connection.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn every_reply_has_its_cause_byte_for_byte() {
    let (repo, commits) = Repo::linear(1);
    repo.init_sibling("broken.git", "")
        .write("packed-refs", "not a ref");
    repo.init_sibling("hollow.git", "")
        .write("refs/heads/main", format!("{}\n", commits[0]));
    let daemon = start_daemon(&repo, "--greet --export-all");
    let after_response = |command: &str| format!("RESPONSE{}", strings(&[command]));
    for (input, expected) in [
        (strings(&["response 00"]), "0017C5.2.1 Invalid response"),
        (strings(&["unable no such option"]), "000eC5.1.1 Too bad"),
        (
            strings(&["fetch-pack /server"]),
            "001fC5.2 Answer the challenge first",
        ),
        ("000Aunknown".into(), "000fC5.1 Bad length"),
        ("+004".into(), "000fC5.1 Bad length"),
        ("0009cut".into(), "0013C5.1 Unexpected end"),
        (
            after_response("pull /server"),
            "00062.0 OK0014C5.1 Unknown command",
        ),
        (
            after_response("fetch-pack /absent"),
            "00062.0 OK0038C5.3.1 access denied or repository not exported: /absent",
        ),
        (
            after_response("send-pack /server"),
            "00062.0 OK0038C5.3.1 access denied or repository not exported: /server",
        ),
        (
            after_response("fetch-pack /broken"),
            "00062.0 OK0024C5.4.1 Invalid or corrupt repository",
        ),
        (
            after_response("fetch-pack /hollow"),
            "00062.0 OK0024C5.4.1 Invalid or corrupt repository",
        ),
    ] {
        assert_eq!(replies(&daemon, &input), expected, "{input}");
    }
    let begun = replies(
        &daemon,
        &format!("{}0000", after_response("fetch-pack /server")),
    );
    assert_eq!(
        begun.strip_prefix("00062.0 OK000b3.1.1 Begin").unwrap()[4..49],
        format!("{} HEAD", commits[0])
    );
    assert_ne!(greet(&daemon).1, greet(&daemon).1);
    assert!(daemon.log().contains("unable no such option"));

    let (mut silent, _) = greet(&start_daemon(&repo, "--greet --init-timeout=1"));
    assert_eq!(read_string(&mut silent), "C4 Timed out");
}

#[test]
fn the_load_is_too_high_when_connections_or_job_slots_run_out() {
    let repo = Repo::new();
    let tip = repo.add_random_files(1, 10);
    let pause = Pause::new(&repo);
    repo.set_global_config("uploadpack.packObjectsHook", &pause.script);
    for (key, value) in [("maxJobs", "1"), ("maxQueue", "0"), ("slotFile", "~/slots")] {
        repo.set_global_config(&format!("packwire.{key}"), value);
    }
    let single = start_daemon(&repo, "--greet --export-all --max-connections=1");
    let other = start_daemon(&repo, "--greet --export-all");
    let (mut holder, response) = greet(&single);
    holder
        .write_all(
            &[
                strings(&[&response, "fetch-pack /server"]).into_bytes(),
                pkt_lines(&format!("want {tip}\n0000\ndone")),
            ]
            .concat(),
        )
        .unwrap();
    pause.await_arrivals(1);

    assert_eq!(
        replies(
            &other,
            &format!("RESPONSE{}", strings(&["fetch-pack /server"]))
        ),
        "00062.0 OK0014C4.1.1 Load too high"
    );
    let turned_away = repo
        .program(
            FETCH_PACK,
            &format!("--all git+greet://127.0.0.1:{}/server", single.port),
        )
        .run(b"");
    turned_away.fails_with("the load is too high; try again later (4.1.1 Load too high)");
}

#[test]
fn the_client_follows_the_rules_for_versions_options_and_codes() {
    let (repo, _) = Repo::linear(1);
    let challenge = "R challenge any \u{1}seed";
    let answer = response("any \u{1}seed");
    let asked = strings(&[&answer, "send-pack /a"]);
    for (script, heard, complaint) in [
        (vec!["git 2.0 host", ""], String::new(), "revision 2.0"),
        (vec!["SSH-2.0"], String::new(), "is not git's"),
        (
            vec!["git 1.0", "R magic 1", "", "C5.1.1 Too bad"],
            strings(&["unable the required option 'magic' is not supported"]),
            "'magic' is not supported",
        ),
        (
            vec![
                "git 1.7",
                "O magic",
                "I note",
                challenge,
                "",
                "2.0.9 fine",
                "XC5.3.1.6 no",
            ],
            asked.clone(),
            "access to the repository is denied (5.3.1.6 no)",
        ),
        (
            vec!["git 1.0", challenge, "", "Z2 OK", "5.3.7"],
            asked.clone(),
            "a permission error (5.3.7)",
        ),
        (
            vec!["git 1.0", challenge, "", "2.0 OK", "4.12 later"],
            asked.clone(),
            "a transient error; try again later",
        ),
        (
            vec!["git 1.0", challenge, "", "2.0 OK", "9 what"],
            asked.clone(),
            "unexpected reply '9 what'",
        ),
        (
            vec!["git 1.0", challenge, "", "2.0 OK", "C3.1.1 Begin"],
            asked.clone(),
            "unexpected reply",
        ),
        (
            vec!["git 1.0", challenge, "", "2.0 OK", "Q3.1.1.6 go"],
            asked.clone(),
            "Could not read from remote repository",
        ),
    ] {
        let (port, server) = scripted_server(strings(&script));
        repo.program(SEND_PACK, &format!("git+greet://127.0.0.1:{port}/a main"))
            .run(b"")
            .fails_with(complaint);
        assert_eq!(server.join().unwrap(), heard);
    }
    let (port, _) = scripted_server(strings(&["git 1.0", ""]));
    repo.program(FETCH_PACK, &format!("--all git+greet://127.0.0.1:{port}/a"))
        .run(b"")
        .fails_with("does not offer fetch-pack");
}

#[test]
fn our_clients_and_stock_git_fetch_and_push() {
    let source = random_repo(4, RepoLayout::Mixed);
    let server = source.init_sibling("target.git", "");
    let copy = source.init_sibling("copy.git", "");
    let daemon = start_daemon(&source, "--greet --export-all --enable=receive-pack");
    let url = format!("git+greet://127.0.0.1:{}/target", daemon.port);
    source
        .program(SEND_PACK, &format!("--mirror {url}"))
        .run(b"")
        .ok();
    assert!(
        copy.program(FETCH_PACK, &format!("--all {url}"))
            .run(b"")
            .ok()
            .ends_with(&source.refs())
    );
    assert_eq!(
        copy.objects(&source.git("rev-parse --all")),
        source.objects("--all")
    );
    copy.program(FETCH_PACK, &format!("--all {url}"))
        .env("GIT_ALLOW_PROTOCOL", "git")
        .run(b"")
        .fails_with("not allowed");

    std::os::unix::fs::symlink(
        env!("CARGO_BIN_EXE_git-remote-greet"),
        source.home().join("git-remote-git+greet"),
    )
    .unwrap();
    let path = format!(
        "{}:{}",
        source.home().display(),
        std::env::var("PATH").unwrap()
    );
    let git = |directory: &str, words: String| {
        source
            .at(directory)
            .git_command(&words)
            .env("PATH", &path)
            .run(b"")
    };
    assert!(
        git("", format!("ls-remote {url} main"))
            .ok()
            .starts_with(&source.id("main"))
    );
    git("", format!("clone --bare {url} clone")).ok();
    let tip = source.at("clone").add_random_files(2, 1 << 20);
    git("clone", "push origin main".into()).ok();
    assert_eq!(server.id("main"), tip);
    git("", format!("ls-remote {url}-absent")).fails_with("5.3.1");
    server.assert_intact();
}

#[test]
fn the_policy_hooks_and_audit_log_apply_in_inetd_mode() {
    let (source, _) = Repo::linear(1);
    let server = source.init_sibling("target.git", "");
    let log = source.enable_audit_log();
    put_under_policy(&source);
    let push = |user: &str| {
        let line = format!(
            "exec {DAEMON} --greet --inetd --log-destination=none --export-all --enable=receive-pack --base-path=$HOME {user}"
        );
        source
            .program(SEND_PACK, "git+greet://host/target main")
            .env(
                "GIT_PROXY_COMMAND",
                source.at_home().write_script("proxy", &line),
            )
            .run(b"")
    };
    push("").fails_with("5.3.1 access denied");
    push("--client-name bob").fails_with("5.3.1 bob may not write 'target'");
    let hook = server.write_script("hooks/update", "exit 1");
    push("--client-name ann").fails_with("hook declined");
    assert_eq!(server.refs(), "");
    std::fs::remove_file(hook).unwrap();
    push("--client-name ann").ok();
    let line = log().pop().unwrap();
    assert_eq!(
        [&line["transport"], &line["user"], &line["outcome"]],
        ["greet", "ann", "ok"]
    );
}
