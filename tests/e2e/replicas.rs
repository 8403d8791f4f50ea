//! The guide's primary and two read replicas behind nginx, and clones that start from a bundle.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::ServerProcess;
use super::guide::{AUTHORIZATION, GuideSite};
use crate::support::{ParsedResponse, RawPack, Repo, Run, ZERO, eventually, pkt_lines, wait_until};

pub(super) struct Cluster {
    pub(super) site: GuideSite,
    pub(super) url: String,
    replicas: [(Repo, ServerProcess); 2],
    _primary: ServerProcess,
    pub(super) nginx: ServerProcess,
}

impl Cluster {
    fn new() -> Self {
        Self::of(GuideSite::new())
    }

    pub(super) fn of(mut site: GuideSite) -> Self {
        let primary = site.start_http();
        let root = site.path("git");
        site.replace("primary:8418", format!("127.0.0.1:{}", primary.port));
        let replicas = ["replica1", "replica2"].map(|name| {
            let repo = site.server.init_sibling(&format!("{name}/project.git"), "");
            repo.write("git-daemon-export-ok", "");
            site.replace("/srv/git", site.path(name).display());
            let server = site.start_http();
            site.replace(
                &format!("{name}:8418"),
                format!("127.0.0.1:{}", server.port),
            );
            (repo, server)
        });
        site.replace("/srv/git", root.display());
        const HOOK: &str = "/srv/git/project.git/hooks/post-receive";
        site.server
            .write_script("hooks/post-receive", &site.file(HOOK));
        assert_eq!(site.script(HOOK).run(b"").stderr, "");
        let (nginx, url) = site.start_nginx("/etc/nginx/conf.d/packwire-replicas.conf");
        Self {
            site,
            url,
            replicas,
            _primary: primary,
            nginx,
        }
    }

    /// Pushes a new commit through nginx. Returns the commit and the client's standard error, which
    /// has the hook's output.
    fn push(&self) -> (String, String) {
        let tip = self
            .site
            .server
            .at("server.git")
            .add_commits("main", 1)
            .remove(0);
        let pushed = self
            .site
            .git("server.git", &format!("push {} main", self.url));
        assert_eq!(self.site.server.id("main"), tip, "{}", pushed.stderr);
        (tip, pushed.stderr)
    }
}

#[test]
fn reads_survive_the_death_of_a_replica_under_load() {
    const CLIENTS: usize = 3;
    let cluster = Cluster::new();
    let Cluster {
        site,
        url,
        replicas,
        ..
    } = &cluster;
    let log = site.server.enable_audit_log();
    let (tip, _) = cluster.push();
    assert!(replicas.iter().all(|(repo, _)| repo.id("main") == tip));

    let started = AtomicUsize::new(0);
    let done = AtomicUsize::new(0);
    let is_killed = AtomicBool::new(false);
    let clone_until_three_follow_the_kill = || {
        let mut after = 0;
        while after < 3 {
            let name = format!("clone-{}", started.fetch_add(1, SeqCst));
            let was_killed = is_killed.load(SeqCst);
            let cloned = site.git("", &format!("clone --bare {url} {name}"));
            // A clone may fail only if it started before the kill.
            if was_killed || cloned.code == Some(0) {
                cloned.ok();
                assert_eq!(
                    site.server.at(&name).objects("main"),
                    site.server.objects(&tip)
                );
            }
            if was_killed {
                after += 1;
            }
            done.fetch_add(1, SeqCst);
        }
    };
    let serves = |repo: &Repo| {
        let path = repo.path.canonicalize().unwrap();
        log().iter().any(|line| {
            line["service"] == "upload-pack" && line["repository"] == path.to_str().unwrap()
        })
    };
    let dead = std::thread::scope(|scope| {
        for _ in 0..CLIENTS {
            scope.spawn(clone_until_three_follow_the_kill);
        }
        wait_until(|| done.load(SeqCst) >= CLIENTS);
        let busy = if serves(&replicas[1].0) { 1 } else { 0 };
        let killed = killpg(
            Pid::from_raw(replicas[busy].1.child.id() as i32),
            Signal::SIGKILL,
        );
        eventually(|| std::net::TcpStream::connect(("127.0.0.1", replicas[busy].1.port)).err());
        is_killed.store(true, SeqCst);
        killed.unwrap();
        busy
    });
    assert!(serves(&replicas[1 - dead].0) && !serves(&site.server));

    let (newer, messages) = cluster.push();
    assert_eq!(messages.matches("is behind").count(), 1, "{messages}");
    assert_eq!(
        [replicas[dead].0.id("main"), replicas[1 - dead].0.id("main")],
        [tip, newer.clone()]
    );
    assert!(
        site.git("", &format!("ls-remote {url} main"))
            .ok()
            .starts_with(&newer)
    );
}

#[test]
fn a_request_that_one_replica_turns_away_goes_to_the_other() {
    let mut site = GuideSite::new().without_tls();
    // One mock server stands in for both replicas, and answers every second request with 503.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    for name in ["primary:8418", "replica1:8418", "replica2:8418"] {
        site.replace(name, listener.local_addr().unwrap());
    }
    std::thread::spawn(move || {
        for status in [503, 200, 503, 200] {
            let (mut connection, _) = listener.accept().unwrap();
            let mut request = Vec::new();
            while !request.ends_with(b"the end") {
                let mut buffer = [0; 8192];
                let count = connection.read(&mut buffer).unwrap();
                assert_ne!(count, 0);
                request.extend(&buffer[..count]);
            }
            connection
                .write_all(format!("HTTP/1.0 {status} Status\r\n\r\n").as_bytes())
                .unwrap();
        }
    });
    let body = "x".repeat(100_000) + "the end";
    for service in ["git-upload-pack", "git-upload-archive"] {
        // nginx is restarted for each service, because it avoids a replica that has just failed.
        let (nginx, _) = site.start_nginx("/etc/nginx/conf.d/packwire-replicas.conf");
        let request = format!(
            "POST /project.git/{service} HTTP/1.0\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        let mut answer = Vec::new();
        nginx
            .connect(request.as_bytes())
            .read_to_end(&mut answer)
            .unwrap();
        assert_eq!(ParsedResponse::parse(&answer).status, 200, "{service}");
    }
}

#[test]
fn a_clone_takes_its_history_from_the_static_server() {
    let cluster = Cluster::new();
    let site = &cluster.site;
    let log = cluster.site.server.enable_audit_log();
    std::fs::create_dir(site.path("bundles")).unwrap();
    for (repo, _) in &cluster.replicas {
        site.script("in /srv/git/project.git")
            .current_dir(&repo.path)
            .run(b"")
            .ok();
    }
    cluster.push();
    site.git(
        "",
        &format!(
            "-c transfer.bundleURI=true clone --bare {} clone",
            cluster.url
        ),
    )
    .ok();
    assert_eq!(
        site.server.at("clone").objects("main"),
        site.server.objects("main")
    );
    let sent = eventually(|| {
        log()
            .iter()
            .filter(|line| line["service"] == "upload-pack")
            .find_map(|line| line["objects"].as_u64())
    });
    assert_eq!(sent as usize, site.server.objects("main ^main~1").len());
    assert!(
        std::fs::read_to_string(site.path("access"))
            .unwrap()
            .contains("GET /bundles/project.bundle HTTP/1.1\" 200")
    );
}

#[test]
fn replicas_follow_forced_pushes_and_deletions() {
    let cluster = Cluster::new();
    for refspecs in [
        "main:refs/heads/topic main:refs/tags/v1 main:refs/notes/other",
        "+main~2:refs/heads/topic +main~1:refs/tags/v1 +main~1:refs/notes/other",
        ":refs/heads/topic :refs/tags/v1 main:refs/heads/new",
        "main:refs/heads/topic/below",
    ] {
        let pushed = cluster
            .site
            .git("server.git", &format!("push {} {refspecs}", cluster.url));
        assert!(!pushed.stderr.contains("is behind"), "{}", pushed.stderr);
        pushed.ok();
        for (replica, _) in &cluster.replicas {
            assert_eq!(replica.refs(), cluster.site.server.refs(), "{refspecs}");
        }
    }
}

#[test]
fn no_spelling_of_a_push_reaches_a_replica() {
    let cluster = Cluster::of(GuideSite::new().without_tls());
    let server = &cluster.site.server;
    std::fs::remove_file(server.path.join("hooks/post-receive")).unwrap();
    server.set_global_config("packwire.draftHttp", "true");
    // Only the primary has this branch, so a listing shows which server sent it.
    server.git("branch marker main");
    let ask = |line: &str, media_type: &str, body: &[u8]| {
        let head = format!(
            "{line} HTTP/1.0\r\n{AUTHORIZATION}Content-Type: {media_type}\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        let mut answer = Vec::new();
        cluster
            .nginx
            .connect(&[head.as_bytes(), body].concat())
            .read_to_end(&mut answer)
            .unwrap();
        ParsedResponse::parse(&answer).text()
    };
    let read = ask(
        "GET /project.git/info/refs?service=git-upload-pack",
        "",
        b"",
    );
    assert!(
        read.contains("refs/heads/main") && !read.contains("marker"),
        "{read}"
    );
    for ending in [
        "/info/refs?service=git-receive-pack",
        "/info/refs?service=git-%72eceive-pack",
        "/info/refs?service=git-upload-pack&service=git-receive-pack",
        "/info/refs?service=git-receive-pack&x=/info/refs?service=git-upload-pack",
        "?show-ref",
    ] {
        assert!(
            ask(&format!("GET /project.git{ending}"), "", b"").contains("refs/heads/marker"),
            "{ending}"
        );
    }

    let smart = "application/x-git-receive-pack-request";
    let pushes = [
        ("/git-receive-pack", smart),
        ("/git-%72eceive-pack", smart),
        ("/git-receive-pack?/git-upload-pack", smart),
        ("/git-receive-pack#/git-upload-pack", smart),
        ("?receive-pack", "x-application/git-receive-pack"),
    ];
    for (number, (ending, media_type)) in pushes.into_iter().enumerate() {
        let command = pkt_lines(&format!(
            "{ZERO} {} refs/heads/new-{number}\0report-status\n0000",
            server.id("main")
        ));
        let report = ask(
            &format!("POST /project.git{ending}"),
            media_type,
            &[command, RawPack::empty()].concat(),
        );
        assert!(
            server.refs().contains(&format!("new-{number}")),
            "{ending}: {report}"
        );
    }
    for (replica, _) in &cluster.replicas {
        assert!(!replica.refs().contains("new-"));
    }
}

#[test]
fn a_replica_takes_pushes_from_the_primary_alone() {
    let mut site = GuideSite::new();
    site.replace(
        "root = /srv/git",
        format!("root = {}", site.path("replica1").display()),
    );
    let policy =
        site.file("/etc/packwire.policy") + &site.file("at the end of each replica's policy");
    let replica = site.server.init_sibling("replica1/project.git", "");
    replica.write("git-daemon-export-ok", "");
    site.server.set_global_config(
        "packwire.policy",
        site.server.at_home().write("policy", policy),
    );
    site.replace("/srv/git", site.path("replica1").display());
    let server = site.start_http();
    let push = |user: &str, refspec: &str| {
        let url = format!("http://127.0.0.1:{}/project.git", server.port);
        site.git(
            "server.git",
            &format!("-c http.extraHeader=X-Git-User:{user} push {url} {refspec}"),
        )
    };
    push("alice", "main").fails_with("alice may not write");
    push("primary", "main").ok();
    push("primary", "+main~1:main").ok();
    assert_eq!(replica.id("main"), site.server.id("main~1"));
}
