//! The client address that the servers log and pass to hooks, behind proxies and on IPv6 sockets.

use std::net::TcpListener;
use std::os::fd::AsRawFd;
use std::process::Stdio;

use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, SockaddrIn6, sockopt};

use crate::support::{DAEMON, HTTP_BACKEND, HttpServer, Repo, Run, eventually};

const LIST_REFS: &str = "GET /server.git/info/refs?service=git-upload-pack";

#[test]
fn only_a_trusted_proxy_can_name_the_client() {
    let repo = Repo::new();
    let log = repo.enable_audit_log();
    let logged = |http: &HttpServer, values: &[&str]| {
        let headers: Vec<_> = values
            .iter()
            .map(|value| format!("X-Forwarded-For: {value}"))
            .collect();
        let before = log().len();
        assert_eq!(
            http.request(
                LIST_REFS,
                &Vec::from_iter(headers.iter().map(String::as_str)),
                b""
            )
            .status,
            200
        );
        eventually(|| {
            log()
                .get(before)
                .map(|line| line["address"].as_str().unwrap().to_owned())
        })
    };
    for flags in [
        "--export-all",
        "--export-all --trusted-proxy 127.0.0.2 --trusted-proxy 2001:db8::/32",
    ] {
        let http = HttpServer::start(&repo, flags);
        assert_eq!(logged(&http, &["192.0.2.7"]), "127.0.0.1");
        assert_eq!(logged(&http, &["nonsense"]), "127.0.0.1");
    }

    let http = HttpServer::start(
        &repo,
        "--export-all --trusted-proxy 127.0.0.1 --trusted-proxy 198.51.100.0/25",
    );
    for (values, client) in [
        (&[][..], "127.0.0.1"),
        (&["192.0.2.7"], "192.0.2.7"),
        (&["made up, 192.0.2.1, 192.0.2.7"], "192.0.2.7"),
        (&["192.0.2.1", "192.0.2.7, 198.51.100.127"], "192.0.2.7"),
        (&["192.0.2.7, 198.51.100.128"], "198.51.100.128"),
        (&["::ffff:192.0.2.7"], "192.0.2.7"),
        (&["[2001:DB8::1]:443"], "2001:db8::1"),
    ] {
        assert_eq!(logged(&http, values), client, "{values:?}");
    }
    assert_eq!(
        http.request(LIST_REFS, &["X-Forwarded-For: 192.0.2.7, unknown"], b"")
            .status,
        400
    );
    for network in ["localhost", "127.0.0.1/33", "127.0.0.1/"] {
        let flags = format!("--listen 0 --root . --trusted-proxy {network}");
        repo.program(HTTP_BACKEND, &flags)
            .run(b"")
            .fails_with("use ADDRESS[/PREFIX]");
    }
}

/// Listens on an IPv6 socket that accepts IPv4 clients on loopback. Returns `None` on a machine
/// without IPv6.
fn dual_stack_listener() -> Option<TcpListener> {
    let listener = socket::socket(
        AddressFamily::Inet6,
        SockType::Stream,
        SockFlag::SOCK_CLOEXEC,
        None,
    )
    .ok()?;
    socket::setsockopt(&listener, sockopt::Ipv6V6Only, &false).unwrap();
    socket::bind(
        listener.as_raw_fd(),
        &"[::ffff:127.0.0.1]:0".parse::<SockaddrIn6>().unwrap(),
    )
    .unwrap();
    socket::listen(&listener, Backlog::MAXCONN).unwrap();
    Some(listener.into())
}

#[test]
fn an_ipv4_client_on_an_ipv6_socket_has_its_plain_address() {
    let repo = Repo::new();
    let log = repo.enable_audit_log();
    let hook = repo
        .at_home()
        .write_script("hook", "echo $REMOTE_ADDR $5 >~/seen");
    let activate = repo.at_home().write_script(
        "activate",
        "LISTEN_FDS=1 LISTEN_PID=$$ exec \"$@\" 3<&0 </dev/null",
    );
    for (scheme, command) in [
        (
            "git",
            format!(
                "{DAEMON} --export-all --base-path=. --access-hook={}",
                hook.display()
            ),
        ),
        (
            "http",
            format!("{HTTP_BACKEND} --export-all --listen 0 --root ."),
        ),
    ] {
        let Some(socket) = dual_stack_listener() else {
            return;
        };
        let port = socket.local_addr().unwrap().port();
        let mut server = repo
            .at_home()
            .program("sh", &format!("{} {command}", activate.display()));
        let mut server = server
            .stdin(std::os::fd::OwnedFd::from(socket))
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let listing = repo
            .git_command(&format!("ls-remote {scheme}://127.0.0.1:{port}/server.git"))
            .run(b"");
        server.kill().and_then(|()| server.wait()).unwrap();
        listing.ok();
        let line = eventually(|| log().into_iter().find(|line| line["transport"] == scheme));
        assert_eq!(line["address"], "127.0.0.1");
    }
    assert_eq!(
        std::fs::read_to_string(repo.home().join("seen")).unwrap(),
        "127.0.0.1 127.0.0.1\n"
    );
}
