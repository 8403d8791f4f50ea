//! Each nginx configuration in docs/deployment.md must withstand one address that takes all the
//! connections and disk space that it can.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::sys::socket::{AddressFamily, SockFlag, SockType, SockaddrIn, bind, connect, socket};

use super::ServerProcess;
use super::deployment::{start_cgi, start_proxy};
use super::guide::{AUTHORIZATION, GuideSite};
use super::replicas::Cluster;
use crate::support::{ParsedResponse, eventually};

/// The guide's `limit_conn`.
const SHARE: usize = 128;
const LISTING: &str = "GET /project.git/info/refs?service=git-upload-pack HTTP/1.0\r\n\r\n";

/// Calls `check` with the site, nginx and the repository's URL for each configuration: proxy, CGI
/// and replicas.
fn with_each_nginx_config(check: impl Fn(&GuideSite, &ServerProcess, &str)) {
    let mut site = GuideSite::new().without_tls();
    let ([_http, nginx], url) = start_proxy(&mut site);
    check(&site, &nginx, &url);

    let mut site = GuideSite::new().without_tls();
    let (_workers, nginx, url) = start_cgi(&mut site);
    check(&site, &nginx, &url);

    let cluster = Cluster::of(GuideSite::new().without_tls());
    check(&cluster.site, &cluster.nginx, &cluster.url);
}

/// Connects from 127.0.0.2, and sends `start`.
fn connect_from_other_address(nginx: &ServerProcess, start: &str) -> TcpStream {
    let own = socket(
        AddressFamily::Inet,
        SockType::Stream,
        SockFlag::SOCK_CLOEXEC,
        None,
    )
    .unwrap();
    bind(own.as_raw_fd(), &SockaddrIn::new(127, 0, 0, 2, 0)).unwrap();
    connect(own.as_raw_fd(), &SockaddrIn::new(127, 0, 0, 1, nginx.port)).unwrap();
    let mut connection = TcpStream::from(own);
    connection
        .set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    connection.write_all(start.as_bytes()).unwrap();
    connection
}

fn post(path: &str, service: &str, headers: &str) -> String {
    format!(
        "POST /{path}/{service} HTTP/1.0\r\nContent-Type: application/x-{service}-request\r\n{headers}\r\n"
    )
}

#[test]
fn an_address_gets_its_share_and_no_more() {
    with_each_nginx_config(|site, nginx, url| {
        let half = post("project.git", "git-upload-pack", "Content-Length: 4\r\n") + "00";
        let held: Vec<_> = (0..SHARE)
            .map(|_| connect_from_other_address(nginx, &half))
            .collect();
        // nginx accepts connections in order, so once this request is answered it has seen all the
        // held ones.
        site.git("", &format!("ls-remote {url}")).ok();
        assert_eq!(
            ParsedResponse::read(connect_from_other_address(nginx, LISTING)).status,
            429
        );
        for mut connection in held {
            connection.write_all(b"00").unwrap();
            assert_eq!(ParsedResponse::read(connection).status, 200);
        }
    });
}

#[test]
fn nginx_stores_no_body() {
    with_each_nginx_config(|site, nginx, url| {
        // Any request that nginx tries to store now fails.
        let directory = site.path("client_body");
        std::fs::remove_dir(&directory).unwrap();
        std::fs::write(&directory, "").unwrap();

        for (service, login) in [
            ("git-upload-pack", ""),
            ("git-receive-pack", ""),
            ("git-receive-pack", AUTHORIZATION),
        ] {
            let head = post(
                "absent.git",
                service,
                &format!("{login}Content-Length: {}\r\n", 1u64 << 40),
            );
            let mut connection = nginx.connect(head.as_bytes());
            // nginx may refuse the request before the whole body is written.
            let _ = connection.write_all(&vec![0; 1 << 20]);
            let _ = connection.read(&mut [0]);
        }
        // git sends a push of this size in chunks.
        let tip = site.server.at("server.git").add_random_files(3, 4 << 20);
        site.git("server.git", &format!("push {url} main")).ok();
        assert_eq!(site.server.id("main"), tip);
        assert!(!nginx.log().contains("client_body"), "{}", nginx.log());
    });
}

#[test]
fn the_log_has_the_clients_own_address() {
    with_each_nginx_config(|site, nginx, _| {
        let log = site.server.enable_audit_log();
        let lying = LISTING.replace("\r\n\r\n", "\r\nX-Forwarded-For: 127.0.0.9\r\n\r\n");
        assert_eq!(
            ParsedResponse::read(connect_from_other_address(nginx, &lying)).status,
            200
        );
        assert_eq!(eventually(|| log().pop())["address"], "127.0.0.2");
    });
}
