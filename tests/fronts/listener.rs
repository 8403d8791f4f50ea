//! `git-http-backend --listen`, the built-in HTTP server: routing, authentication, limits and
//! shutdown.

use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Write};

use std::os::unix::net::UnixListener;

use nix::sys::signal::Signal;
use nix::sys::socket::{Backlog, listen};
use nix::sys::stat::Mode;
use packwire_core::trace::Syslog;

use crate::support::{
    HTTP_BACKEND, HttpServer, ParsedResponse, Repo, Run, ServerOutput, ServerProcess, eventually,
    free_port, signal, v2_request, wait_until,
};

/// The start of a version 2 request to upload-pack, without its `Content-Length`.
const FETCH: &str = "POST /server.git/git-upload-pack HTTP/1.0\r\nGit-Protocol: version=2\r\nContent-Type: application/x-git-upload-pack-request\r\n";

#[test]
fn git_clones_in_every_way_and_pushes_in_chunks() {
    let (server, _) = Repo::linear(3);
    server.git("repack -d");
    server.add_random_files(3, 1 << 20);
    server.git("config http.uploadarchive true");
    let http = HttpServer::start(&server, "--export-all --anonymous-push");
    let url = http.url("server.git");
    for (name, version, is_smart) in [("v0", 0, "1"), ("v2", 2, "1"), ("dumb", 0, "0")] {
        let mut clone = server.at_home().git_command(&format!(
            "-c protocol.version={version} clone --bare {url} {name}"
        ));
        clone.env("GIT_SMART_HTTP", is_smart).run(b"").ok();
        assert_eq!(server.at(name).objects("--all"), server.objects("--all"));
    }
    let client = server.at("v2");
    let tip = client.add_random_files(3, 1 << 20);
    let pushed = client
        .git_command(&format!("push {url} main"))
        .env("GIT_TRACE_CURL", "1")
        .env("GIT_TRACE_CURL_NO_DATA", "1")
        .run(b"");
    assert!(
        pushed
            .stderr
            .contains("Send header: Transfer-Encoding: chunked"),
        "{}",
        pushed.stderr
    );
    assert_eq!(server.id("main"), tip);
    server.assert_intact();
    assert!(
        client.git(&format!("archive --remote={url} main directory"))
            == client.git("archive main directory")
    );
    assert!(http.get("/healthz").text().starts_with("ok packwire/"));
    assert!(http.process.log().contains(&format!(
        "listening on {}",
        http.url("").trim_end_matches('/')
    )));
}

#[test]
fn the_client_chooses_the_protocol_version_whatever_the_server_was_started_with() {
    let (server, _) = Repo::linear(1);
    let port = free_port();
    let flags = format!("--listen {port} --root . --export-all");
    let mut command = server.at_home().program(HTTP_BACKEND, &flags);
    command.env("GIT_PROTOCOL", "version=2");
    let _process = ServerProcess::start(&mut command, port);

    let url = format!("http://127.0.0.1:{port}/server.git");
    let listing = server.git(&format!("-c protocol.version=0 ls-remote {url}"));

    assert!(listing == server.git("ls-remote ."));
}

#[test]
fn the_server_is_read_only_until_the_operator_says_who_may_push() {
    let repo = Repo::new();
    repo.git("config http.receivepack true");
    let statuses = |flags: &str| {
        let http = HttpServer::start(&repo, &format!("--export-all {flags}"));
        let ask = |headers: &[&str]| {
            http.request(
                "GET /server.git/info/refs?service=git-receive-pack",
                headers,
                b"",
            )
            .status
        };
        [
            ask(&[]),
            ask(&["X-User: ann"]),
            ask(&["X-User:"]),
            ask(&["Remote-User: ann"]),
            ask(&["X-User: ann", "X-User: bob"]),
        ]
    };
    assert_eq!(statuses(""), [403; 5]);
    assert_eq!(statuses("--user-header x-user"), [401, 200, 401, 401, 400]);
    assert_eq!(statuses("--anonymous-push"), [200; 5]);
    repo.git("config http.receivepack false");
    assert_eq!(statuses("--anonymous-push"), [403; 5]);
}

#[test]
fn no_url_escapes_the_root_or_reveals_a_hidden_repository() {
    let outside = Repo::new();
    outside.write("git-daemon-export-ok", "");
    let root = outside.at("root");
    outside
        .init_sibling("root/public.git", "")
        .write("git-daemon-export-ok", "");
    outside.init_sibling("root/private.git", "");
    std::os::unix::fs::symlink(&outside.path, root.path.join("link.git")).unwrap();
    let http = HttpServer::start(&outside, "--root root");
    let refs =
        |repository: &str| http.get(&format!("{repository}/info/refs?service=git-upload-pack"));
    assert_eq!(refs("/publ%69c").status, 200);
    assert_eq!(refs("/absent.git").status, 404);
    for hidden in ["/private.git", "/link.git", "/~root", "/--help"] {
        assert_eq!(refs(hidden), refs("/absent.git"), "{hidden}");
    }
    for odd in [
        "/../server.git",
        "/%2e%2e/server.git",
        "/public.git/..%2f..%2fserver.git",
        "//public.git",
        "/public%00",
        "/public%0a",
    ] {
        assert_eq!(refs(odd).status, 400, "{odd}");
    }
    assert!(
        http.process.log().lines().all(|line| line.starts_with('[')),
        "{}",
        http.process.log()
    );
    for (flags, reason) in [
        ("--listen 1", "--root"),
        ("--listen :1 --root .", "PORT or HOST:PORT"),
        ("--listen 0 --root absent", "absent"),
    ] {
        root.program(HTTP_BACKEND, flags)
            .run(b"")
            .fails_with(reason);
    }
}

#[test]
fn the_probe_before_a_large_request_changes_nothing() {
    let repo = Repo::new();
    let http = HttpServer::start(&repo, "--export-all --anonymous-push");
    for service in ["upload", "receive"] {
        let kind = format!("Content-Type: application/x-git-{service}-pack-request");
        let answer = http.request(
            &format!("POST /server.git/git-{service}-pack"),
            &[&kind],
            b"0000",
        );
        assert_eq!((answer.status, answer.text()), (200, String::new()));
    }
    repo.assert_intact();
}

#[test]
fn slow_and_oversized_requests_are_refused_while_others_are_served() {
    let repo = Repo::new();
    let http = HttpServer::start(
        &repo,
        "--export-all --init-timeout 2 --timeout 1 --max-connections 2",
    );
    let slow_heads: Vec<_> = (0..8)
        .map(|_| http.process.connect(b"GET /healthz HTTP/1.1\r\nHost"))
        .collect();
    let slow_body = http
        .process
        .connect(format!("{FETCH}Content-Length: 100\r\n\r\n00").as_bytes());
    assert_eq!(http.get("/healthz").status, 200);
    for connection in slow_heads.into_iter().chain([slow_body]) {
        assert_eq!(ParsedResponse::read(connection).status, 408);
    }
    assert_eq!(
        http.request(
            "GET /healthz",
            &[&format!("X: {}", "a".repeat(100_000))],
            b""
        )
        .status,
        431
    );
    assert_eq!(
        ParsedResponse::parse(&http.process.exchange(b"\x16\x03\x01 this is TLS")).status,
        400
    );
    let kind = "Content-Type: application/x-git-upload-pack-request";
    assert_eq!(
        http.request(
            "POST /server.git/git-upload-pack",
            &[kind],
            &vec![b'0'; 11 << 20]
        )
        .status,
        413
    );
    assert_eq!(http.get("/healthz").status, 200);
}

#[test]
fn a_client_that_stops_reading_is_disconnected() {
    let repo = Repo::new();
    let request = v2_request(
        &repo,
        "fetch",
        &format!("want {}\ndone", repo.add_random_files(16, 1 << 20)),
    );
    let http = HttpServer::start(&repo, "--export-all --timeout 1 --max-connections 1");
    let stuck = http.process.connect(
        &[
            format!("{FETCH}Content-Length: {}\r\n\r\n", request.len()).as_bytes(),
            &request,
        ]
        .concat(),
    );
    stuck.peek(&mut [0]).unwrap();
    wait_until(|| http.get("/healthz").status == 200);
    assert!(
        http.process.log().contains("hung up"),
        "{}",
        http.process.log()
    );
}

#[test]
fn shutdown_finishes_requests_and_closes_idle_connections() {
    let (repo, commits) = Repo::linear(2);
    let mut http = HttpServer::start(&repo, "--export-all --init-timeout 0");
    let request = v2_request(&repo, "fetch", &format!("want {}\ndone", commits[1]));
    let mut busy = http
        .process
        .connect(format!("{FETCH}Content-Length: {}\r\n\r\n", request.len()).as_bytes());
    let idle = http
        .process
        .connect(b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n");
    idle.peek(&mut [0]).unwrap();

    signal(&http.process.child, Signal::SIGTERM);
    assert_eq!(ParsedResponse::read(idle).status, 200);
    assert_eq!(http.process.child.try_wait().unwrap(), None);
    busy.write_all(&request).unwrap();
    assert_eq!(
        repo.objects_in_pack(
            &ServerOutput::parse(&ParsedResponse::read(busy).body).pack,
            false
        ),
        repo.objects("main")
    );
    http.process.child.wait().unwrap();
}

#[test]
fn a_malformed_request_is_logged_as_refused() {
    let repo = Repo::new();
    let log = repo.enable_audit_log();
    let http = HttpServer::start(&repo, "--export-all");
    assert_eq!(
        ParsedResponse::parse(
            &http
                .process
                .exchange(b"GET / HTTP/1.1\r\nbad header\r\n\r\n")
        )
        .status,
        400
    );
    assert_eq!(
        http.request(
            "GET /healthz",
            &[&format!("X: {}", "a".repeat(100_000))],
            b""
        )
        .status,
        431
    );
    for line in eventually(|| Some(log()).filter(|lines| lines.len() == 2)) {
        assert_eq!(
            [&line["address"], &line["outcome"]],
            ["127.0.0.1", "refused"]
        );
    }
}

#[test]
fn a_stuck_audit_log_does_not_stop_the_listener_and_gets_its_lines_later() {
    let repo = Repo::new();
    let http = HttpServer::start(&repo, "--init-timeout 1");
    let fifo = repo.home().join("fifo");
    nix::unistd::mkfifo(&fifo, Mode::S_IRWXU).unwrap();
    repo.set_global_config("packwire.logFile", &fifo);
    for _ in 0..2 {
        assert_eq!(
            ParsedResponse::read(http.process.connect(b"GET")).status,
            408
        );
    }
    assert_eq!(http.get("/healthz").status, 200);

    // The FIFO is opened for writing too, so that it gives no end of file between two writers.
    let log = File::options().read(true).write(true).open(&fifo).unwrap();
    for line in BufReader::new(log).lines().take(2) {
        assert!(line.unwrap().contains("timed out waiting for the request"));
    }
}

#[test]
fn connecting_to_a_syslog_that_never_accepts_does_not_block() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("log");
    let logger = UnixListener::bind(&path).unwrap();
    listen(&logger, Backlog::new(1).unwrap()).unwrap();
    let connections: Result<Vec<_>, _> = (0..8)
        .map(|_| Syslog::connect(Some(&path), "test"))
        .collect();
    assert_eq!(connections.err().unwrap().kind(), ErrorKind::WouldBlock);
}
