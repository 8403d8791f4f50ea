//! Which client is evicted when a server is at its connection limit.
//!
//! A client that keeps the server waiting is evicted once another client needs its connection, and
//! so is one that is only queued for a job slot. A client for which the server is working is never
//! evicted.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsRawFd;
use std::thread;
use std::time::Duration;

use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, SockaddrIn, sockopt};

use super::{Pause, start_daemon};
use crate::support::{
    HttpServer, ParsedResponse, RawPack, ReceivePack, Repo, Run, ServerOutput, ServerProcess, ZERO,
    eventually, pkt_lines, read_to_end, v2_request, wait_until,
};

/// The first pkt-line of a version 2 fetch over `git://`.
const GIT_REQUEST: &[u8] = b"0027git-upload-pack /server\0\0version=2\0";
const HEALTH: &str = "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n";
/// The reason that the audit log gives for an eviction.
const EVICTED: &str =
    "the server is full, and this client was idle or slow, so it had to give up its connection";

/// The headers of a request to `service` whose body has `len` bytes.
fn post(service: &str, len: usize) -> Vec<u8> {
    let kind = format!("Content-Type: application/x-git-{service}-request");
    format!(
        "POST /server.git/git-{service} HTTP/1.0\r\nGit-Protocol: version=2\r\n{kind}\r\nContent-Length: {len}\r\n\r\n"
    )
    .into_bytes()
}

/// Connects with a tiny receive buffer and sends `start`. The server's writes then block soon after
/// the client stops reading.
fn connect_unbuffered(daemon: &ServerProcess, start: &[u8]) -> TcpStream {
    connect_from(1, daemon, start)
}

/// As [`connect_unbuffered`], from the address 127.0.0.`host`.
fn connect_from(host: u8, daemon: &ServerProcess, start: &[u8]) -> TcpStream {
    let own = socket::socket(
        AddressFamily::Inet,
        SockType::Stream,
        SockFlag::SOCK_CLOEXEC,
        None,
    )
    .unwrap();
    socket::setsockopt(&own, sockopt::RcvBuf, &4096).unwrap();
    socket::bind(own.as_raw_fd(), &SockaddrIn::new(127, 0, 0, host, 0)).unwrap();
    socket::connect(own.as_raw_fd(), &SockaddrIn::new(127, 0, 0, 1, daemon.port)).unwrap();
    let mut connection = TcpStream::from(own);
    connection.write_all(start).unwrap();
    connection
}

/// Sends a byte now and then, until the server hangs up.
fn trickle(mut connection: &TcpStream) {
    while connection.write_all(b"a").is_ok() {
        thread::sleep(Duration::from_millis(50));
    }
}

/// Whether `git ls-remote` succeeds against `daemon`.
fn list_refs(repo: &Repo, daemon: &ServerProcess) -> bool {
    repo.git_command(&format!("ls-remote git://127.0.0.1:{}/server", daemon.port))
        .run(b"")
        .code
        == Some(0)
}

#[test]
fn an_idle_git_client_is_evicted_only_when_another_waits() {
    let (repo, commits) = Repo::linear(2);
    let log = repo.enable_audit_log();
    let full = start_daemon(&repo, "--export-all --max-connections=1");
    let roomy = start_daemon(&repo, "--export-all --max-connections=2");
    let [mut spared, idle] = [&roomy, &full].map(|daemon| daemon.connect(GIT_REQUEST));
    spared.peek(&mut [0]).and(idle.peek(&mut [0])).unwrap();

    wait_until(|| list_refs(&repo, &full));
    assert_eq!(log()[0]["reason"], EVICTED);

    assert!(list_refs(&repo, &roomy));
    spared
        .write_all(&pkt_lines(&format!(
            "command=fetch\n0001\nwant {}\ndone\n0000\n0000",
            commits[1]
        )))
        .unwrap();
    assert_eq!(
        repo.objects_in_pack(&ServerOutput::parse(&read_to_end(spared)).pack, false),
        repo.objects("main")
    );
}

#[test]
fn a_git_client_that_trickles_or_does_not_read_or_answer_is_evicted() {
    let repo = Repo::new();
    let fetch = v2_request(
        &repo,
        "fetch",
        &format!("want {}\ndone", repo.add_random_files(16, 1 << 20)),
    );
    let check = |flags: &str, start: &[u8], trickles: bool| {
        let daemon = start_daemon(
            &repo,
            &format!("--export-all --max-connections=1 --init-timeout=0 {flags}"),
        );
        let holder = connect_unbuffered(&daemon, start);
        holder.peek(&mut [0]).unwrap();
        thread::scope(|scope| {
            if trickles {
                scope.spawn(|| trickle(&holder));
            }
            wait_until(|| {
                let _ = daemon.connect(GIT_REQUEST).read(&mut [0; 64]);
                daemon.log().contains("had to give up its connection")
            });
        });
    };
    thread::scope(|scope| {
        scope.spawn(|| check("", &[GIT_REQUEST, b"fff0"].concat(), true));
        scope.spawn(|| check("", &[GIT_REQUEST, &fetch].concat(), false));
        scope.spawn(|| check("--greet", b"", false));
    });
}

#[test]
fn an_http_client_is_evicted_wherever_it_keeps_the_server_waiting() {
    let repo = Repo::new();
    let fetch = v2_request(
        &repo,
        "fetch",
        &format!("want {}\ndone", repo.add_random_files(16, 1 << 20)),
    );
    let push = ReceivePack::ours(&repo).request(
        &format!("{ZERO} {} refs/heads/new", repo.id("main")),
        b"PACK",
    );
    let log = repo.enable_audit_log();
    let check = |start: Vec<u8>, trickles: bool| {
        let http = HttpServer::start(
            &repo,
            "--export-all --anonymous-push --max-connections 1 --init-timeout 0 --timeout 0",
        );
        let holder = connect_unbuffered(&http.process, &start);
        thread::scope(|scope| {
            if trickles {
                scope.spawn(|| trickle(&holder));
            }
            wait_until(|| http.get("/healthz").status == 200);
        });
    };
    thread::scope(|scope| {
        for (start, trickles) in [
            (HEALTH.into(), false),
            (
                format!("{HEALTH}GET /healthz HTTP/1.1\r\nHost: ").into(),
                true,
            ),
            (post("upload-pack", 100_000), false),
            (post("upload-pack", 100_000), true),
            (
                [post("upload-pack", fetch.len()), fetch.clone()].concat(),
                false,
            ),
            (
                [post("receive-pack", 100_000), push.clone()].concat(),
                false,
            ),
        ] {
            scope.spawn(move || check(start, trickles));
        }
    });
    let reasons: Vec<_> = log()
        .iter()
        .map(|line| line["reason"].to_string())
        .collect();
    assert!(
        reasons.len() == 4 && reasons.iter().all(|reason| reason.contains(EVICTED)),
        "{reasons:?}"
    );
    repo.assert_intact();
}

#[test]
fn a_push_whose_hook_is_running_is_not_evicted() {
    let (repo, commits) = Repo::linear(1);
    let pause = Pause::new(&repo);
    repo.write_script("hooks/pre-receive", &pause.script.display().to_string());
    let log = repo.enable_audit_log();
    let http = HttpServer::start(
        &repo,
        "--export-all --anonymous-push --max-connections 1 --trusted-proxy 127.0.0.1",
    );
    let push = ReceivePack::ours(&repo).request(
        &format!("{ZERO} {} refs/heads/new", commits[0]),
        &RawPack::empty(),
    );
    let pusher = http
        .process
        .connect(&[post("receive-pack", push.len()), push].concat());
    pause.await_arrivals(1);
    let padding = format!("X: {}", "a".repeat(40_000));
    assert_eq!(
        http.request(
            "GET /healthz",
            &[&padding, "X-Forwarded-For: 192.0.2.7"],
            b""
        )
        .status,
        503
    );
    let refusal = eventually(|| log().into_iter().find(|line| line["outcome"] == "busy"));
    assert_eq!(
        refusal["address"], "192.0.2.7",
        "however long its headers are"
    );
    drop(pause);
    assert!(
        ParsedResponse::parse(&read_to_end(pusher))
            .text()
            .contains("ok refs/heads/new")
    );
}

#[test]
fn many_busy_clients_of_one_address_take_turns() {
    let (repo, _) = Repo::linear(3);
    // With this hook, the last client waits longer than the daemon would let it if no connection
    // ended in the meantime.
    let hook = repo.at_home().write_script("hook", "sleep 1");
    let daemon = start_daemon(
        &repo,
        &format!(
            "--export-all --max-connections=3 --access-hook={}",
            hook.display()
        ),
    );
    let request = [
        GIT_REQUEST,
        &v2_request(&repo, "fetch", &format!("want {}\ndone", repo.id("main"))),
        b"0000",
    ]
    .concat();
    let clients: Vec<_> = (0..21).map(|_| daemon.connect(&request)).collect();
    for client in clients {
        assert_eq!(
            repo.objects_in_pack(&ServerOutput::parse(&read_to_end(client)).pack, false),
            repo.objects("main")
        );
    }
}

/// Reads up to and including `mark`.
fn read_past(mut connection: &TcpStream, mark: &str) {
    let mut seen = Vec::new();
    while !seen.ends_with(mark.as_bytes()) {
        let mut byte = [0];
        let outcome = connection.read_exact(&mut byte);
        assert!(outcome.is_ok(), "no {mark} in {}", seen.escape_ascii());
        seen.push(byte[0]);
    }
}

/// One address fills a server with a running fetch and three queued ones. With a cache, one of those
/// is to produce the entry, and two wait for it.
fn check_queued_fetches(is_http: bool, has_cache: bool) {
    let (repo, _) = Repo::linear(3);
    let log = repo.enable_audit_log();
    repo.set_global_config("packwire.slotFile", repo.home().join("slots"));
    repo.set_global_config("packwire.maxJobsPerUser", "1");
    if has_cache {
        repo.set_global_config("packwire.cacheDir", repo.home().join("cache"));
    }
    let fetch = v2_request(&repo, "fetch", &format!("want {}\ndone", repo.id("main")));
    let (server, request) = if is_http {
        let http = HttpServer::start(&repo, "--export-all --max-connections 4");
        let head = String::from_utf8(post("upload-pack", fetch.len())).unwrap();
        let kept_alive = head.replace("HTTP/1.0", "HTTP/1.1\r\nHost: a");
        (http.process, [kept_alive.as_bytes(), &fetch].concat())
    } else {
        let daemon = start_daemon(&repo, "--export-all --max-connections=4");
        (daemon, [GIT_REQUEST, &fetch, b"0000"].concat())
    };

    // Only the first fetch gets the hook, as it bypasses the cache.
    let pause = Pause::new(&repo);
    repo.set_global_config("uploadpack.packObjectsHook", &pause.script);
    let mut crowd = vec![connect_from(2, &server, &request)];
    pause.await_arrivals(1);
    repo.git("config --global --unset uploadpack.packObjectsHook");
    for _ in 0..3 {
        let queued = connect_from(2, &server, &request);
        read_past(&queued, "Waiting for one of your 1 job slots");
        crowd.push(queued);
    }

    // Nobody gives way to the same address, in more time than a queued request is left alone.
    crowd.push(connect_from(2, &server, &request));
    thread::sleep(Duration::from_secs(4));
    assert!(log().is_empty(), "{:?}", log());

    // These ask for something else, so that they do not fill the crowd's cache entry. The crowd's
    // fifth client takes the connection that the first of them leaves.
    let [tip, parent] = ["main", "main~"].map(|name| repo.id(name));
    let other_request = str::from_utf8(&request).unwrap().replace(&tip, &parent);
    for round in 0..2 {
        read_past(&connect_from(3, &server, other_request.as_bytes()), "PACK");
        if round == 0 {
            read_past(&crowd[4], "Waiting for one of your 1 job slots");
        }
    }

    drop(pause);
    let answers = crowd.into_iter().map(|client| {
        client.shutdown(Shutdown::Write).unwrap();
        String::from_utf8_lossy(&read_to_end(client)).into_owned()
    });
    let mut refused = Vec::new();
    for (index, answer) in answers.enumerate() {
        if answer.contains("busy: your 1 job slots are in use and another client needs") {
            refused.push(index);
        } else {
            assert!(answer.contains("PACK"), "{answer}");
        }
    }
    assert!(matches!(refused[..], [1..=4, 1..=4]), "{refused:?}");
    let lines = log();
    let busy = lines.iter().filter(|line| line["outcome"] == "busy");
    assert_eq!(busy.count(), refused.len());
}

#[test]
fn a_queued_git_client_gives_way_only_to_another_address() {
    thread::scope(|scope| {
        scope.spawn(|| check_queued_fetches(false, false));
        scope.spawn(|| check_queued_fetches(false, true));
    });
}

#[test]
fn a_queued_http_client_gives_way_only_to_another_address() {
    thread::scope(|scope| {
        scope.spawn(|| check_queued_fetches(true, false));
        scope.spawn(|| check_queued_fetches(true, true));
    });
}

#[test]
fn a_client_that_reads_in_bursts_is_not_evicted_for_its_own_address() {
    let repo = Repo::new();
    let fetch = v2_request(
        &repo,
        "fetch",
        &format!("want {}\ndone", repo.add_random_files(16, 1 << 20)),
    );
    let daemon = start_daemon(&repo, "--export-all --max-connections=1");
    let http = HttpServer::start(&repo, "--export-all --max-connections 1");
    let git_request = [GIT_REQUEST, &fetch, b"0000"].concat();
    let http_request = [post("upload-pack", fetch.len()), fetch].concat();
    let mut readers = [
        daemon.connect(&git_request),
        http.process.connect(&http_request),
    ];
    for reader in &mut readers {
        reader.read_exact(&mut vec![0; 1 << 20]).unwrap();
    }
    let git_waiter = daemon.connect(&[GIT_REQUEST, b"0000"].concat());
    let http_waiter = http.process.connect(b"GET /healthz HTTP/1.0\r\n\r\n");

    // This is longer than an idle client is tolerated, and longer than a request waits when no
    // client can be evicted.
    thread::sleep(Duration::from_secs(6));
    for reader in readers {
        assert!(read_to_end(reader).len() > 15 << 20);
    }
    assert!(read_to_end(git_waiter).starts_with(b"000eversion 2"));
    assert_eq!(ParsedResponse::parse(&read_to_end(http_waiter)).status, 200);
}
