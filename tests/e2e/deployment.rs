//! Each transport that docs/deployment.md sets up must work with every client, and enforce the
//! guide's controls.

use std::os::unix::process::CommandExt;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::guide::{GuideSite, LOGIN};
use super::{ServerProcess, free_port, locate, peers};
use crate::support::{POLICY, Run, isolated};

/// Runs the guide's own check that the server at `url` is ours.
#[track_caller]
fn assert_ours_answers(site: &GuideSite, url: &str) {
    let agent = site
        .trusting(site.script("on any client"))
        .env("URL", url)
        .run(b"")
        .ok();
    assert!(agent.starts_with("agent=packwire/"), "{agent}");
}

/// Starts our HTTP server behind nginx. Returns both servers and the repository's URL.
pub(super) fn start_proxy(site: &mut GuideSite) -> ([ServerProcess; 2], String) {
    let http = site.start_http();
    site.replace("127.0.0.1:8418", format!("127.0.0.1:{}", http.port));
    let (nginx, url) = site.start_nginx("/etc/nginx/conf.d/packwire.conf");
    ([http, nginx], url)
}

/// Starts fcgiwrap, with the options of the guide's unit, behind nginx. Returns both servers and
/// the repository's URL.
pub(super) fn start_cgi(site: &mut GuideSite) -> (Fcgiwrap, ServerProcess, String) {
    let port = free_port();
    let unit = site.file("/etc/systemd/system/fcgiwrap.service.d/packwire.conf");
    let options = unit
        .lines()
        .find_map(|line| line.strip_prefix("Environment=\"DAEMON_OPTS="))
        .unwrap();
    let mut cgi = isolated(locate("fcgiwrap", "fcgiwrap"), site.server.home());
    cgi.args(options.trim_end_matches('"').split(' '))
        .arg("-s")
        .arg(format!("tcp:127.0.0.1:{port}"));
    let workers = Fcgiwrap(ServerProcess::start(cgi.process_group(0), port));
    site.replace("unix:/run/fcgiwrap.socket", format!("127.0.0.1:{port}"));
    let (nginx, url) = site.start_nginx("/etc/nginx/conf.d/packwire-cgi.conf");
    (workers, nginx, url)
}

/// A running fcgiwrap. Dropping this kills its process group, because the workers would outlive
/// their parent.
pub(super) struct Fcgiwrap(ServerProcess);

impl Drop for Fcgiwrap {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.0.child.id() as i32), Signal::SIGKILL);
    }
}

fn assert_only_users_push(site: &GuideSite, url: &str) {
    let anonymous = url.replace(LOGIN, "");
    site.git("", &format!("clone --bare {anonymous} anonymous"))
        .ok();
    let tip = site.server.at("anonymous").add_random_files(3, 1 << 20);
    let push =
        |options: &str, url: &str| site.git("anonymous", &format!("{options} push {url} main"));
    push("", &anonymous).fails_with("could not read Username");
    push("-c http.extraHeader=X-Git-User:alice", &anonymous).fails_with("could not read Username");
    push("", &url.replace("s3cret", "wrong")).fails_with("Authentication failed");
    site.server.write_script(
        "hooks/post-receive",
        "echo by $PACKWIRE_USER$HTTP_AUTHORIZATION.",
    );
    assert!(push("", url).stderr.contains("remote: by alice."));
    assert_eq!(site.server.id("main"), tip);
}

#[test]
fn ssh_serves_every_client() {
    let site = GuideSite::new();
    let (_sshd, url) = site.start_sshd();
    assert_ours_answers(&site, &url);
    peers::assert_every_client_works(&site, &url);
    site.git(
        "",
        &format!("ls-remote {}", url.replace("/project", "/../server")),
    )
    .fails_with("bad path");
}

#[test]
fn the_daemon_serves_every_client() {
    let site = GuideSite::new();
    let daemon = site.start_unit(include_str!("../../dist/systemd/packwire-daemon.service"));
    let url = format!("git://127.0.0.1:{}/project.git", daemon.port);
    assert_ours_answers(&site, &url);
    site.git("server.git", &format!("push {url} main:new"))
        .fails_with("access denied");
    site.server.git("config daemon.receivepack true");
    peers::assert_every_client_works(&site, &url);
}

#[test]
fn the_listener_behind_tls_serves_every_client() {
    let mut site = GuideSite::new();
    let (_servers, url) = start_proxy(&mut site);
    assert_ours_answers(&site, &url);
    peers::assert_every_client_works(&site, &url);
    assert_only_users_push(&site, &url);
}

#[test]
fn cgi_behind_tls_serves_every_client() {
    let mut site = GuideSite::new();
    let (_workers, _nginx, url) = start_cgi(&mut site);
    assert_ours_answers(&site, &url);
    peers::assert_every_client_works(&site, &url);
    assert_only_users_push(&site, &url);
}

#[test]
fn the_guides_controls_hold_over_ssh_and_https() {
    let mut site = GuideSite::new();
    site.server
        .at_home()
        .write(".gitconfig", site.file("/var/lib/git/.gitconfig"));
    site.server
        .at_home()
        .write("policy", site.file("/etc/packwire.policy"));
    assert_eq!(
        site.server.program(POLICY, "").run(b"").ok(),
        "The policy is valid."
    );
    let (sshd, ssh) = site.start_sshd();
    let (_servers, https) = start_proxy(&mut site);
    site.git(
        "server.git",
        &format!("push {} main", ssh.replace("project", "private")),
    )
    .ok();
    site.server
        .at("git/private.git")
        .write("git-daemon-export-ok", "");
    for url in [&ssh, &https] {
        site.git("server.git", &format!("push {url} +main~1:main"))
            .fails_with("alice may not force 'refs/heads/main'");
        site.git(
            "",
            &format!("ls-remote {}", url.replace("project", "private")),
        )
        .ok();
    }
    site.git(
        "",
        &format!(
            "ls-remote {}",
            https.replace(LOGIN, "").replace("project", "private")
        ),
    )
    .fails_with("could not read Username");
    let info = site
        .server
        .program(
            site.path("ssh").to_str().unwrap(),
            &format!("-p {} 127.0.0.1 info", sshd.port),
        )
        .run(b"")
        .ok();
    assert!(
        info.starts_with("hello alice") && info.ends_with("RW\tprivate\nRW\tproject\nC\t**"),
        "{info}"
    );
    assert!(
        std::fs::read_to_string(site.path("audit.log"))
            .unwrap()
            .contains(r#""user":"alice","address":"127.0.0.1","transport":"ssh""#)
    );
}

#[test]
fn a_policy_passed_to_the_servers_applies_despite_a_typo_in_the_config() {
    let with_typo = || {
        let mut site = GuideSite::new();
        site.server.at_home().write(
            ".gitconfig",
            site.file("/var/lib/git/.gitconfig")
                .replace("policy =", "polcy ="),
        );
        site.server
            .at_home()
            .write("policy", site.file("/etc/packwire.policy"));
        for flag in ["--user alice", "--user-header X-Git-User"] {
            site.replace(flag, format!("{flag} --policy /etc/packwire.policy"));
        }
        site.replace(
            "fastcgi_pass",
            "fastcgi_param PACKWIRE_POLICY_FILE /etc/packwire.policy; fastcgi_pass",
        );
        site
    };
    let assert_rules_hold = |site: &GuideSite, url: &str| {
        site.git("server.git", &format!("push {url} +main~1:main"))
            .fails_with("alice may not force 'refs/heads/main'");
    };
    let mut site = with_typo();
    let (_sshd, ssh) = site.start_sshd();
    assert_rules_hold(&site, &ssh);
    let (_servers, https) = start_proxy(&mut site);
    assert_rules_hold(&site, &https);

    let mut site = with_typo();
    let (_workers, _nginx, cgi) = start_cgi(&mut site);
    assert_rules_hold(&site, &cgi);
}
