//! A primary and two read replicas behind nginx, and clones from a bundle.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::Daemon;
use super::guide::Site;
use crate::support::{Repo, Run, eventually};

struct Cluster {
    site: Site,
    url: String,
    replicas: [(Repo, Daemon); 2],
    _front: [Daemon; 2],
}

impl Cluster {
    fn new() -> Self {
        let mut site = Site::new();
        let (primary, root) = (site.start_http(), site.path("git"));
        site.replace("primary:8418", format!("127.0.0.1:{}", primary.port));
        let replicas = ["replica1", "replica2"].map(|name| {
            let repo = site.server.sibling(&format!("{name}/project.git"), "");
            repo.write("git-daemon-export-ok", "");
            site.replace("/srv/git", site.path(name).display());
            let server = site.start_http();
            site.replace(&format!("{name}:8418"), format!("127.0.0.1:{}", server.port));
            (repo, server)
        });
        site.replace("/srv/git", root.display());
        const HOOK: &str = "/srv/git/project.git/hooks/post-receive";
        site.server.write_script("hooks/post-receive", &site.file(HOOK));
        assert_eq!(site.script(HOOK).run(b"").stderr, "");
        let (nginx, url) = site.start_nginx("/etc/nginx/conf.d/packwire-replicas.conf");
        Self { site, url, replicas, _front: [primary, nginx] }
    }

    /// Returns the new tip, and what the hook said.
    fn push(&self) -> (String, String) {
        let tip = self.site.server.at("server.git").extend("main", 1).remove(0);
        let pushed = self.site.git("server.git", &format!("push {} main", self.url));
        assert_eq!(self.site.server.id("main"), tip, "{}", pushed.stderr);
        (tip, pushed.stderr)
    }
}

#[test]
fn reads_survive_the_death_of_a_replica_under_load() {
    const CLIENTS: usize = 3;
    let cluster = Cluster::new();
    let (Cluster { site, url, replicas, .. }, log) = (&cluster, cluster.site.server.audit());
    let (tip, _) = cluster.push();
    assert!(replicas.iter().all(|(repo, _)| repo.id("main") == tip));

    let (started, done, is_killed) = (AtomicUsize::new(0), AtomicUsize::new(0), AtomicBool::new(false));
    let clone_until_three_follow_the_kill = || {
        let mut after = 0;
        while after < 3 {
            let (name, was_killed) = (format!("clone-{}", started.fetch_add(1, SeqCst)), is_killed.load(SeqCst));
            let cloned = site.git("", &format!("clone --bare {url} {name}"));
            // Only a transfer that the kill cut can fail.
            if was_killed || cloned.code == Some(0) {
                cloned.ok();
                assert_eq!(site.server.at(&name).objects("main"), site.server.objects(&tip));
            }
            after += usize::from(was_killed);
            done.fetch_add(1, SeqCst);
        }
    };
    let serves = |repo: &Repo| {
        let path = repo.path.canonicalize().unwrap();
        log().iter().any(|line| line["service"] == "upload-pack" && line["repository"] == path.to_str().unwrap())
    };
    let dead = std::thread::scope(|scope| {
        (0..CLIENTS).for_each(|_| drop(scope.spawn(clone_until_three_follow_the_kill)));
        eventually(|| (done.load(SeqCst) >= CLIENTS).then_some(()));
        let busy = usize::from(serves(&replicas[1].0));
        let killed = killpg(Pid::from_raw(replicas[busy].1.child.id() as i32), Signal::SIGKILL);
        eventually(|| std::net::TcpStream::connect(("127.0.0.1", replicas[busy].1.port)).err());
        is_killed.store(true, SeqCst);
        killed.map(|()| busy).unwrap()
    });
    assert!(serves(&replicas[1 - dead].0) && !serves(&site.server));

    let (newer, messages) = cluster.push();
    assert_eq!(messages.matches("is behind").count(), 1, "{messages}");
    assert_eq!([replicas[dead].0.id("main"), replicas[1 - dead].0.id("main")], [tip, newer.clone()]);
    assert!(site.git("", &format!("ls-remote {url} main")).ok().starts_with(&newer));
}

#[test]
fn a_clone_takes_its_history_from_the_static_server() {
    let cluster = Cluster::new();
    let (site, log) = (&cluster.site, cluster.site.server.audit());
    std::fs::create_dir(site.path("bundles")).unwrap();
    for (repo, _) in &cluster.replicas {
        site.script("in /srv/git/project.git").current_dir(&repo.path).run(b"").ok();
    }
    cluster.push();
    site.git("", &format!("-c transfer.bundleURI=true clone --bare {} clone", cluster.url)).ok();
    assert_eq!(site.server.at("clone").objects("main"), site.server.objects("main"));
    let sent = eventually(|| {
        log().iter().find_map(|line| line["objects"].as_u64().filter(|_| line["service"] == "upload-pack"))
    });
    assert_eq!(sent as usize, site.server.objects("main ^main~1").len());
    assert!(
        std::fs::read_to_string(site.path("access")).unwrap().contains("GET /bundles/project.bundle HTTP/1.1\" 200")
    );
}
