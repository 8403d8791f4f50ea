//! Our clients over HTTP and HTTPS, against git's `http-backend` behind real nginx.

use std::fs;
use std::io::{self, BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use super::guide::{make_certificates, start_nginx};
use super::{ServerProcess, free_port, locate};
use crate::support::{FETCH_PACK, Repo, Run, SEND_PACK, isolated};

const PASSWORD: &str = "s3cret";

/// A server repository behind nginx, and an empty client repository.
struct NginxSite {
    server: Repo,
    client: Repo,
    /// The ports for plain HTTP, for a second plain origin, and for TLS.
    ports: [u16; 3],
    _daemons: [ServerProcess; 2],
}

impl NginxSite {
    fn new() -> Self {
        let (server, _) = Repo::linear(3);
        server.git("config http.receivepack true");
        let root = server.at_home();
        let home = server.home().display();
        let ports = [(); 3].map(|()| free_port());
        let cgi_port = free_port();
        make_certificates(&server);
        root.write("passwords", format!("user:{{PLAIN}}{PASSWORD}\n"));
        let parameters = [
            (
                "SCRIPT_FILENAME",
                &format!("{}/git-http-backend", server.git("--exec-path"))[..],
            ),
            ("GIT_PROJECT_ROOT", &home.to_string()),
            ("GIT_HTTP_EXPORT_ALL", "1"),
            ("PATH_INFO", "$1"),
            ("REQUEST_METHOD", "$request_method"),
            ("QUERY_STRING", "$query_string"),
            ("CONTENT_TYPE", "$content_type"),
            ("CONTENT_LENGTH", "$content_length"),
        ]
        .map(|(name, value)| format!("fastcgi_param {name} {value};"))
        .concat();
        let [plain, other, tls] = ports;
        let settings = format!(
            "client_max_body_size 0;
                log_format facts '$server_port $request_method $status user=$remote_user token=$http_x_token \
                    $http_content_encoding $http_transfer_encoding $http_user_agent';
                access_log {home}/access facts;
                server {{
                    listen 127.0.0.1:{plain}; listen 127.0.0.1:{other}; listen 127.0.0.1:{tls} ssl;
                    ssl_certificate {home}/site.pem; ssl_certificate_key {home}/site.key;
                    ssl_client_certificate {home}/ca.pem; ssl_verify_client optional;
                    {parameters} auth_basic_user_file {home}/passwords;
                    location ~ ^/open(/.*) {{ fastcgi_pass 127.0.0.1:{cgi_port}; }}
                    location ~ ^/private(/.*) {{ auth_basic git; fastcgi_pass 127.0.0.1:{cgi_port}; }}
                    location ~ ^/certified(/.*) {{
                        if ($ssl_client_verify != SUCCESS) {{ return 403; }}
                        fastcgi_pass 127.0.0.1:{cgi_port};
                    }}
                    location ~ ^/moved(/.*) {{ return 301 /private$1$is_args$args; }}
                    location ~ ^/away(/.*) {{
                        if ($http_authorization = '') {{ return 401; }}
                        return 302 http://127.0.0.1:{other}/private$1$is_args$args;
                    }}
                    location /loop {{ return 302 $request_uri; }}
                    location /page {{ default_type text/html; return 200 '<html>'; }}
                    location /closed {{ default_type text/plain; return 503 'back at noon'; }}
                }}"
        );
        let mut cgi = isolated(locate("fcgiwrap", "fcgiwrap"), server.home());
        let cgi = ServerProcess::start(
            cgi.arg("-s").arg(format!("tcp:127.0.0.1:{cgi_port}")),
            cgi_port,
        );
        let nginx = start_nginx(&server, &settings, tls);
        Self {
            client: server.init_sibling("client.git", ""),
            server,
            ports,
            _daemons: [cgi, nginx],
        }
    }

    /// The repository's URL below the nginx `location`. `login` is empty or `USER:PASSWORD@`.
    fn url(&self, login: &str, location: &str) -> String {
        format!(
            "http://{login}127.0.0.1:{}/{location}/server.git",
            self.ports[0]
        )
    }

    fn fetch(&self, url: &str) -> std::process::Command {
        let mut command = self
            .client
            .program(FETCH_PACK, &format!("{url} refs/heads/main"));
        command.env("GIT_TERMINAL_PROMPT", "0");
        command
    }

    /// Adds a commit on the server, and asserts that `command` fetches it.
    #[track_caller]
    fn assert_fetches(&self, command: &mut std::process::Command) {
        let tip = self.server.add_commits("main", 1).remove(0);
        assert_eq!(command.run(b"").ok(), format!("{tip} refs/heads/main"));
        assert_eq!(self.client.objects(&tip), self.server.objects("main"));
    }

    fn read(&self, name: &str) -> String {
        fs::read_to_string(self.server.home().join(name)).unwrap()
    }
}

#[test]
fn fetches_negotiate_in_rounds_and_compress_long_requests() {
    let site = NginxSite::new();
    for version in 0..3 {
        site.client
            .git(&format!("config protocol.version {version}"));
        site.assert_fetches(&mut site.fetch(&site.url("", "open")));
        site.client.git(&format!(
            "update-ref refs/heads/private {}",
            site.server.id("main")
        ));
        site.client.add_commits("private", 100);
        site.assert_fetches(&mut site.fetch(&site.url("", "open")));
        let shallow = site
            .server
            .init_sibling(&format!("shallow{version}.git"), "");
        shallow.git(&format!("config protocol.version {version}"));
        shallow.add_commits("private", 40);
        shallow
            .program(
                FETCH_PACK,
                &format!("--depth=2 {} HEAD", site.url("", "open")),
            )
            .run(b"")
            .ok();
        assert_eq!(
            shallow.git(&format!("rev-list --count {}", site.server.id("main"))),
            "2"
        );
    }
    assert!(
        site.read("access").contains("gzip - git/"),
        "{}",
        site.read("access")
    );
}

#[test]
fn a_large_push_is_chunked_and_credentials_come_from_a_helper() {
    let site = NginxSite::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let blob = site.client.write_object(
        "blob",
        &std::iter::repeat_with(|| rng.u8(..))
            .take(3 << 20)
            .collect::<Vec<_>>(),
    );
    let helper =
        "echo $1 >>\"$HOME/calls\"; cat >\"$HOME/$1\"; echo username=user; echo password=$SECRET";
    site.client.git(&format!(
        "config credential.helper {}",
        site.server
            .at_home()
            .write_script("helper", helper)
            .display()
    ));
    let push = |password| {
        site.client
            .program(
                SEND_PACK,
                &format!("{} {blob}:refs/blobs/big", site.url("", "private")),
            )
            .env("SECRET", password)
            .run(b"")
    };
    push("wrong").fails_with("Authentication failed");
    push(PASSWORD).ok();
    assert_eq!(site.server.id("refs/blobs/big"), blob);
    assert_eq!(site.read("calls"), "get\nerase\nget\nstore\n");
    assert_eq!(
        site.read("store"),
        format!(
            "protocol=http\nhost=127.0.0.1:{}\nusername=user\npassword={PASSWORD}\n",
            site.ports[0]
        )
    );
    assert!(
        site.read("access")
            .contains("POST 200 user=user token=- - chunked"),
        "{}",
        site.read("access")
    );
}

#[test]
fn secrets_follow_no_redirect_to_another_host_and_are_in_no_message() {
    let site = NginxSite::new();
    let login = format!("user:{PASSWORD}@");
    site.client.git("config http.extraHeader X-Token:hidden");
    site.assert_fetches(&mut site.fetch(&site.url(&login, "moved")));
    assert!(
        site.read("access")
            .contains("POST 200 user=user token=hidden")
    );

    for (location, message) in [
        ("away", "could not read Username"),
        ("loop", "too many redirects"),
        ("page", "not a git server"),
        ("closed", "remote: back at noon"),
        ("open/nothing", "not found"),
    ] {
        let finished = site.fetch(&site.url(&login, location)).run(b"");
        assert!(!finished.stderr.contains(PASSWORD), "{}", finished.stderr);
        finished.fails_with(message);
    }
    let log = site.read("access");
    let other = format!("{} ", site.ports[1]);
    let elsewhere: Vec<_> = log
        .lines()
        .filter_map(|line| line.strip_prefix(&other))
        .collect();
    assert!(
        matches!(elsewhere[..], [line] if line.starts_with("GET 401 user=- token=- ")),
        "{log}"
    );

    site.client.add_commits("new", 1);
    let pushed = site
        .client
        .program(SEND_PACK, &format!("{} new", site.url(&login, "private")))
        .run(b"");
    assert!(
        pushed
            .stderr
            .starts_with(&format!("To {}\n", site.url("", "private"))),
        "{}",
        pushed.stderr
    );
    site.client.git("config http.followRedirects false");
    site.fetch(&site.url(&login, "moved"))
        .run(b"")
        .fails_with("returned error: 301");
}

#[test]
fn https_needs_a_trusted_authority_and_can_go_through_a_proxy() {
    let site = NginxSite::new();
    let url = format!("https://127.0.0.1:{}/open/server.git", site.ports[2]);
    site.fetch(&url).run(b"").fails_with("certificate");
    let authority = site.server.home().join("ca.pem");
    site.client.git(&format!(
        "config http.https://127.0.0.1:1.sslCAInfo {}",
        authority.display()
    ));
    site.fetch(&url).run(b"").fails_with("certificate");
    site.client.git(&format!(
        "config http.{url}.sslCAInfo {}",
        authority.display()
    ));
    site.assert_fetches(&mut site.fetch(&url));

    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy = format!("http://{}", listener.local_addr().unwrap());
    let port = site.ports[2];
    let (report, requests) = std::sync::mpsc::channel();
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let head: Vec<_> = BufReader::new(&client)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            report.send(head[0].clone()).unwrap();
            client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").unwrap();
            let server = TcpStream::connect(("127.0.0.1", port)).unwrap();
            for (mut from, mut to) in [
                (client.try_clone().unwrap(), server.try_clone().unwrap()),
                (server, client),
            ] {
                thread::spawn(move || io::copy(&mut from, &mut to));
            }
        }
    });
    site.assert_fetches(
        site.fetch(&url)
            .env("https_proxy", &proxy)
            .env("no_proxy", "example.com,127.0.0.1"),
    );
    assert!(requests.try_recv().is_err());
    site.assert_fetches(site.fetch(&url).env("https_proxy", &proxy));
    assert_eq!(
        requests.try_recv().unwrap(),
        format!("CONNECT 127.0.0.1:{port} HTTP/1.1")
    );
}

#[test]
fn a_password_can_come_from_askpass_and_a_certificate_can_stand_in_for_one() {
    let site = NginxSite::new();
    let script =
        format!("case $1 in Username*) echo user;; Password*user@*) echo {PASSWORD};; esac");
    let askpass = site.server.at_home().write_script("askpass", &script);
    site.assert_fetches(
        site.fetch(&site.url("", "private"))
            .env("GIT_ASKPASS", askpass),
    );

    let url = format!("https://127.0.0.1:{}/certified/server.git", site.ports[2]);
    let home = site.server.home().display();
    site.client
        .git(&format!("config http.sslCAInfo {home}/ca.pem"));
    site.fetch(&url).run(b"").fails_with("403");
    site.client
        .git(&format!("config http.sslCert {home}/site.pem"));
    site.client
        .git(&format!("config http.sslKey {home}/site.key"));
    site.assert_fetches(&mut site.fetch(&url));
}

#[test]
fn a_silent_server_causes_a_timeout() {
    let client = Repo::new();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    client.git("config packwire.stallTimeout 1");
    client
        .program(
            FETCH_PACK,
            &format!("http://{}/repo", listener.local_addr().unwrap()),
        )
        .run(b"")
        .fails_with("timeout");
}
