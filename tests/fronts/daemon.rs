//! `git-daemon`: which requests it serves, its flags, its connection limit and its shutdown.

use std::io::Write;
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use super::{Pause, start_daemon};
use crate::support::{
    DAEMON, Repo, Run, ServerOutput, ServerProcess, eventually, pkt_lines, read_to_end, signal,
};

const DENIED: &str = "ERR access denied or repository not exported";

/// Encodes the first pkt-line of a `git://` connection, which has no LF.
fn request_line(text: &str) -> Vec<u8> {
    format!("{:04x}{text}", text.len() + 4).into_bytes()
}

/// Reduces a response to its `ERR` line up to the first colon, or else to `served`.
fn outcome(answer: &[u8]) -> String {
    let line = ServerOutput::parse(answer).lines.remove(0);
    if line.starts_with("ERR ") {
        line.split(':').next().unwrap().into()
    } else {
        "served".into()
    }
}

/// Sends `git-REQUEST` and a flush packet, and returns the [`outcome`].
fn ask(daemon: &ServerProcess, request: &str) -> String {
    outcome(&daemon.exchange(&[&request_line(&format!("git-{request}"))[..], b"0000"].concat()))
}

/// Like [`ask`], with a new daemon in inetd mode. `HOME` in `flags` and `request` stands for the
/// home directory.
fn ask_inetd(repo: &Repo, flags: &str, request: &str) -> String {
    let flags = format!(
        "--inetd --log-destination=stderr {}",
        flags.replace("HOME", repo.home().to_str().unwrap())
    );
    let request = request.replace("HOME", repo.home().to_str().unwrap());
    outcome(
        &repo
            .at_home()
            .program(DAEMON, &flags)
            .run(&[&request_line(&format!("git-{request}"))[..], b"0000"].concat())
            .stdout,
    )
}

#[test]
fn fetches_are_served_and_pushes_and_archives_only_when_enabled() {
    let (server, _) = Repo::linear(3);
    let daemon = start_daemon(&server, "--export-all --verbose");
    let url = format!("git://127.0.0.1:{}/server", daemon.port);
    for version in 0..3 {
        server.at_home().git(&format!(
            "-c protocol.version={version} clone --bare {url} {version}.git"
        ));
        assert_eq!(server.at(&format!("{version}.git")).refs(), server.refs());
    }
    assert!(
        daemon.log().contains("] Ready to rumble\n")
            && daemon.log().contains("Request upload-pack for '/server'")
    );
    let client = server.at("2.git");
    let tip = client.add_commits("main", 1).remove(0);
    client
        .git_command(&format!("push {url} main"))
        .run(b"")
        .fails_with("access denied");
    client
        .git_command(&format!("archive --remote={url} main"))
        .run(b"")
        .fails_with("access denied");

    server.git("config daemon.receivepack true");
    server.git("config daemon.uploadarch true");
    server.write_script("hooks/pre-receive", "echo from $REMOTE_ADDR");
    assert!(
        client
            .git_command(&format!("push {url} main"))
            .run(b"")
            .stderr
            .contains("remote: from 127.0.0.1")
    );
    assert_eq!(server.id("main"), tip);
    assert!(client.git(&format!("archive --remote={url} main")) == client.git("archive main"));
}

#[test]
fn what_is_missing_and_what_is_forbidden_look_the_same() {
    let (exported, _) = Repo::linear(1);
    exported.write("git-daemon-export-ok", "");
    exported.init_sibling("private.git", "");
    let plain = start_daemon(&exported, "");
    let informative = start_daemon(&exported, "--informative-errors");
    assert_eq!(ask(&plain, "upload-pack /server.git\0host=a\0"), "served");
    for (request, reason) in [
        ("upload-pack /absent.git", "no such repository"),
        ("upload-pack /private.git", "repository not exported"),
        ("receive-pack /server.git", "service not enabled"),
        (
            "upload-pack /private.git/../server.git",
            "no such repository",
        ),
        ("upload-pack //server.git", "no such repository"),
        ("upload-pack server.git", "no such repository"),
        ("upload-pack --help", "no such repository"),
        ("upload-pack ~root/server.git", "no such repository"),
        ("upload-pack /server\n.git", "no such repository"),
    ] {
        assert_eq!(
            [ask(&plain, request), ask(&informative, request)],
            [DENIED.to_owned(), format!("ERR {reason}")],
            "{request}"
        );
    }
    for request in [
        "upload-pack /server\0host=..",
        "upload-pack /server\0host=a/b",
        "upload-pack /server\0host=a\nb",
        "upload-pack /server\0host=a:../1",
    ] {
        assert_eq!(ask(&plain, request), "ERR Invalid request");
    }
    assert_eq!(ask(&plain, "config /server"), "ERR Protocol error");
    assert_eq!(
        outcome(&plain.exchange(b"GET / HTTP/1.1\r\n\r\n")),
        "ERR protocol error"
    );
    assert!(
        plain.log().lines().all(|line| line.starts_with('[')),
        "{}",
        plain.log()
    );
}

#[test]
fn paths_and_services_follow_the_flags() {
    let repo = Repo::new();
    repo.init_sibling("example.com/7/site.git", "");
    repo.init_sibling("off.git", "")
        .git("config daemon.uploadpack false");
    repo.init_sibling("public/own.git", "");
    for (flags, request, is_served) in [
        ("", "upload-pack HOME/server", true),
        ("HOME", "upload-pack HOME/server", true),
        ("HOME/serv HOME/public", "upload-pack HOME/server", false),
        (
            "--strict-paths HOME/server.git",
            "upload-pack HOME/server.git",
            true,
        ),
        (
            "--strict-paths HOME/server.git",
            "upload-pack HOME/server",
            false,
        ),
        ("--strict-paths HOME", "upload-pack HOME/server.git", false),
        ("--base-path=HOME/public", "upload-pack /own", true),
        ("--base-path=HOME/public", "upload-pack HOME/server", false),
        (
            "--base-path=HOME/public --base-path-relaxed",
            "upload-pack HOME/server",
            true,
        ),
        (
            "--interpolated-path=HOME/%H/%P%D",
            "upload-pack /site\0host=Example.COM.:7\0",
            true,
        ),
        (
            "--interpolated-path=HOME/%H/%P%D",
            "upload-pack /site\0host=other:7\0",
            false,
        ),
        ("", "upload-pack ~/server", false),
        ("--user-path", "upload-pack ~/server", true),
        ("--user-path=public", "upload-pack ~/own", true),
        ("--user-path=public", "upload-pack ~/server", false),
        ("", "upload-pack HOME/off", false),
        (
            "--forbid-override=upload-pack",
            "upload-pack HOME/off",
            true,
        ),
        (
            "--forbid-override=upload-pack --allow-override=upload-pack",
            "upload-pack HOME/off",
            false,
        ),
        (
            "--enable=receive-pack --disable=receive-pack",
            "receive-pack HOME/server",
            false,
        ),
        (
            "--disable=receive-pack --enable=receive-pack",
            "receive-pack HOME/server",
            true,
        ),
    ] {
        assert_eq!(
            ask_inetd(&repo, &format!("--export-all {flags}"), request),
            if is_served { "served" } else { DENIED },
            "{flags} {request}"
        );
    }
    for (flags, reason) in [
        ("--inetd --strict-paths", "requires '<directory>'"),
        ("--inetd --port=1", "incompatible with --inetd"),
        ("--inetd --enable=shell", "No such service shell"),
        ("--inetd --timeout=-3", "expecting a non-negative integer"),
        ("--listen=127.0.0.1 --group=root", "without --user"),
        ("--listen=127.0.0.1 --user=no-such-user", "user not found"),
    ] {
        repo.program(DAEMON, flags).run(b"").fails_with(reason);
    }
}

#[test]
fn privileges_are_dropped_or_nothing_is_served() {
    let repo = Repo::new();
    if !nix::unistd::geteuid().is_root() {
        let flags = format!(
            "--listen=127.0.0.1 --port={} --user=nobody",
            crate::support::free_port()
        );
        return repo
            .program(DAEMON, &flags)
            .run(b"")
            .fails_with("cannot drop privileges");
    }
    let nobody = nix::unistd::User::from_name("nobody").unwrap().unwrap();
    std::process::Command::new("chown")
        .args(["-R", "nobody"])
        .arg(repo.home())
        .run(b"")
        .ok();
    let hook = repo
        .at_home()
        .write_script("hook", "echo $(id -ru) $(id -u) $(id -G); exit 1");
    let flags = format!(
        "--export-all --user=nobody --informative-errors --access-hook={}",
        hook.display()
    );
    let uid = nobody.uid;
    let gid = nobody.gid;
    assert_eq!(
        ask(&start_daemon(&repo, &flags), "upload-pack /server\0"),
        format!("ERR {uid} {uid} {gid}")
    );
}

#[test]
fn the_access_hook_is_told_of_each_request_and_can_decline() {
    let repo = Repo::new();
    let hook = repo.at_home().write_script(
        "hook",
        "echo \"$@ $REMOTE_ADDR\" >~/asked; test $6 = 1 || { echo closed today; exit 1; }",
    );
    let daemon = start_daemon(
        &repo,
        &format!(
            "--export-all --informative-errors --access-hook={}",
            hook.display()
        ),
    );
    assert_eq!(
        ask(&daemon, "upload-pack /server\0host=127.0.0.1:1\0"),
        "served"
    );
    let asked = std::fs::read_to_string(repo.home().join("asked")).unwrap();
    assert_eq!(
        asked,
        format!(
            "upload-pack {} 127.0.0.1 127.0.0.1 127.0.0.1 1 127.0.0.1\n",
            repo.path.display()
        )
    );
    assert_eq!(
        ask(&daemon, "upload-pack /server\0host=127.0.0.1:2\0"),
        "ERR closed today"
    );
}

#[test]
fn an_unfinished_request_does_not_count_against_the_limit_and_times_out() {
    let repo = Repo::new();
    let daemon = start_daemon(&repo, "--export-all --max-connections=1 --init-timeout=0");
    let request = [&request_line("git-upload-pack /server")[..], b"0000"].concat();
    let mut slow: Vec<_> = (0..8).map(|len| daemon.connect(&request[..len])).collect();
    assert_eq!(ask(&daemon, "upload-pack /server"), "served");
    slow[7].write_all(&request[7..]).unwrap();
    assert_eq!(outcome(&read_to_end(slow.remove(7))), "served");

    let with_timeouts = start_daemon(&repo, "--export-all --init-timeout=1 --timeout=1");
    let unfinished = with_timeouts.connect(&request[..7]);
    let silent = with_timeouts.connect(&request_line("git-upload-pack /server"));
    assert_eq!(
        outcome(&read_to_end(unfinished)),
        "ERR timed out waiting for the request"
    );
    assert_eq!(outcome(&read_to_end(silent)), "served");
    assert!(
        with_timeouts.log().contains("timed out after 1 s"),
        "{}",
        with_timeouts.log()
    );
}

#[test]
fn past_the_connection_limit_a_client_waits_and_then_is_refused() {
    let repo = Repo::new();
    let pause = Pause::new(&repo);
    let flags = format!(
        "--export-all --max-connections=1 --access-hook={}",
        pause.script.display()
    );
    let daemon = start_daemon(&repo, &flags);
    let _holder = daemon.connect(&[&request_line("git-upload-pack /server")[..], b"0000"].concat());
    pause.await_arrivals(1);
    assert_eq!(
        ask(&daemon, "upload-pack /server"),
        "ERR too many connections; try again later"
    );
    let next = daemon.connect(&[&request_line("git-upload-pack /server")[..], b"0000"].concat());
    drop(pause);
    assert_eq!(outcome(&read_to_end(next)), "served");
}

#[test]
fn a_transfer_in_flight_outlives_shutdown() {
    let (repo, commits) = Repo::linear(3);
    let mut daemon = start_daemon(&repo, "--export-all");
    let mut connection = daemon.connect(&request_line("git-upload-pack /server\0\0version=2\0"));
    connection.peek(&mut [0]).unwrap();
    signal(&daemon.child, Signal::SIGTERM);
    eventually(|| TcpStream::connect(("127.0.0.1", daemon.port)).err());
    assert_eq!(daemon.child.try_wait().unwrap(), None);
    connection
        .write_all(&pkt_lines(&format!(
            "command=fetch\n0001\nwant {}\ndone\n0000\n0000",
            commits[2]
        )))
        .unwrap();
    assert_eq!(
        repo.objects_in_pack(&ServerOutput::parse(&read_to_end(connection)).pack, false),
        repo.objects("main")
    );
    assert_eq!(
        daemon.child.wait().unwrap().signal(),
        Some(Signal::SIGTERM as i32)
    );
}

#[test]
fn the_daemon_detaches_and_writes_its_pid_file() {
    let repo = Repo::new();
    let port = crate::support::free_port();
    let flags = format!(
        "--listen=127.0.0.1 --port={port} --detach --log-destination=none --pid-file=pid --export-all --base-path=."
    );
    repo.at_home().program(DAEMON, &flags).run(b"").ok();
    let id = eventually(|| {
        std::fs::read_to_string(repo.home().join("pid"))
            .ok()?
            .strip_suffix('\n')?
            .parse()
            .ok()
    });
    let listing = repo
        .git_command(&format!("ls-remote git://127.0.0.1:{port}/server"))
        .run(b"");
    nix::sys::signal::kill(nix::unistd::Pid::from_raw(id), Signal::SIGTERM).unwrap();
    assert_eq!(listing.ok(), "");
    eventually(|| TcpStream::connect(("127.0.0.1", port)).err());
}
