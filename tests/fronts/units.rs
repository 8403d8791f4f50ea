//! The behaviour that the systemd units in `dist` rely on: with `--hand-over`, a listener exits at
//! once on SIGTERM, and its clients are still served to the end.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::Signal;

use super::start_daemon;
use crate::support::{
    HttpServer, ParsedResponse, Repo, ServerOutput, ServerProcess, eventually, pkt_lines, signal,
    v2_request,
};

const UNITS: [&str; 2] = [
    include_str!("../../dist/systemd/packwire-daemon.service"),
    include_str!("../../dist/systemd/packwire-http.service"),
];

#[test]
fn systemd_ends_only_the_listener_and_need_not_wait_for_it() {
    for unit in UNITS {
        let value = |key: &str| {
            unit.lines()
                .find_map(|line| line.strip_prefix(key))
                .unwrap_or_default()
        };
        assert_eq!(
            [value("KillMode="), value("OOMPolicy=")],
            ["process", "continue"]
        );
        assert!(value("ExecStart=").contains(" --hand-over "));
    }
}

/// Sends SIGTERM, and asserts that the server exits and frees its port.
fn stop(server: &mut ServerProcess) {
    signal(&server.child, Signal::SIGTERM);
    assert_eq!(
        eventually(|| server.child.try_wait().unwrap()).signal(),
        Some(Signal::SIGTERM as i32)
    );
    assert!(TcpStream::connect(("127.0.0.1", server.port)).is_err());
}

/// Sends the `rest` of a request, and returns the whole response.
fn finish(mut connection: TcpStream, rest: &[u8]) -> Vec<u8> {
    let mut answer = Vec::new();
    connection
        .write_all(rest)
        .and_then(|()| connection.read_to_end(&mut answer))
        .unwrap();
    answer
}

#[test]
fn a_daemon_that_hands_over_ends_at_once_and_loses_no_client() {
    let (repo, commits) = Repo::linear(2);
    let mut daemon = start_daemon(&repo, "--export-all --hand-over");
    let request_line = b"0027git-upload-pack /server\0\0version=2\0";
    let fetch = pkt_lines(&format!(
        "command=fetch\n0001\nwant {}\ndone\n0000\n0000",
        commits[1]
    ));
    let just_accepted = daemon.connect(&request_line[..9]);
    let in_flight = daemon.connect(request_line);
    in_flight.peek(&mut [0]).unwrap();
    stop(&mut daemon);
    for answer in [
        finish(in_flight, &fetch),
        finish(just_accepted, &[&request_line[9..], &fetch].concat()),
    ] {
        assert_eq!(
            repo.objects_in_pack(&ServerOutput::parse(&answer).pack, false),
            repo.objects("main")
        );
    }
}

#[test]
fn an_http_server_that_hands_over_ends_at_once_and_loses_no_client() {
    let (repo, commits) = Repo::linear(2);
    let mut http = HttpServer::start(&repo, "--export-all --hand-over");
    let fetch = v2_request(&repo, "fetch", &format!("want {}\ndone", commits[1]));
    let head = format!(
        "POST /server.git/git-upload-pack HTTP/1.0\r\nGit-Protocol: version=2\r\n\
         Content-Type: application/x-git-upload-pack-request\r\nContent-Length: {}\r\n\r\n",
        fetch.len()
    );
    let head = head.as_bytes();
    let just_accepted = http.process.connect(&head[..9]);
    let in_flight = http.process.connect(head);
    assert_eq!(http.get("/healthz").status, 200);
    stop(&mut http.process);
    for answer in [
        finish(in_flight, &fetch),
        finish(just_accepted, &[&head[9..], &fetch].concat()),
    ] {
        assert_eq!(
            repo.objects_in_pack(
                &ServerOutput::parse(&ParsedResponse::parse(&answer).body).pack,
                false
            ),
            repo.objects("main")
        );
    }
}
