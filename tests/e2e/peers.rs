//! Runs the clients that people use against a server: every git on `PATH`, dulwich, libgit2, JGit,
//! and ours.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use super::guide::GuideSite;
use super::{locate, tool};
use crate::support::{FETCH_PACK, Repo, Run, SEND_PACK};

const PYTHON_ADVICE: &str = "this test needs `pip install dulwich pygit2` for the python3 on PATH";

#[derive(Debug)]
enum ClientProgram {
    Git(PathBuf),
    Python(&'static str),
    JGit,
    Ours,
}

/// Asserts that each client can clone from `url`, make a shallow clone, and push.
pub(super) fn assert_every_client_works(site: &GuideSite, url: &str) {
    let directories = std::env::var_os("PATH").unwrap();
    let gits: BTreeSet<_> = std::env::split_paths(&directories)
        .flat_map(|directory| directory.join("git").canonicalize())
        .collect();
    let others = [
        ClientProgram::Python("dulwich"),
        ClientProgram::Python("pygit2"),
        ClientProgram::JGit,
        ClientProgram::Ours,
    ];
    for (number, peer) in gits
        .into_iter()
        .map(ClientProgram::Git)
        .chain(others)
        .enumerate()
    {
        let run = |action, repo: &Repo| {
            let finished = site
                .trusting(peer.command(site, action, url, repo))
                .run(b"");
            assert!(
                !finished.stderr.contains("ModuleNotFoundError"),
                "{PYTHON_ADVICE}"
            );
            assert_eq!(
                finished.code,
                Some(0),
                "{peer:?} could not {action} with {url}: {}",
                finished.stderr
            );
        };
        let server = &site.server;
        let tip = site.server.id("main");
        let [whole, shallow] =
            ["whole", "shallow"].map(|name| server.at(&format!("{name}-{number}")));
        run("clone", &whole);
        assert_eq!(whole.objects(&tip), server.objects("main"), "{peer:?}");
        // Debian's JGit has no shallow fetch.
        if !matches!(peer, ClientProgram::JGit) {
            run("deepen", &shallow);
            assert_eq!(shallow.git(&format!("rev-list {tip}")), tip, "{peer:?}");
        }
        whole.git(&format!("update-ref refs/heads/main {tip}"));
        let new = whole.add_commits("main", 2).remove(1);
        run("push", &whole);
        assert_eq!(server.id("main"), new, "{peer:?}");
    }
    site.server.assert_intact();
}

impl ClientProgram {
    /// Builds the command for `action`, which is `clone`, `deepen` (a clone of depth 1) or `push`.
    fn command(&self, site: &GuideSite, action: &str, url: &str, repo: &Repo) -> Command {
        let home = repo.at_home();
        let directory = repo.path.display();
        match (self, action) {
            (Self::Git(git), "push") => {
                repo.program(git.to_str().unwrap(), &format!("push {url} main"))
            }
            (Self::Git(git), _) => home.program(
                git.to_str().unwrap(),
                &format!(
                    "clone --bare {} {url} {directory}",
                    if action == "deepen" { "--depth=1" } else { "" }
                ),
            ),
            (Self::Ours, "push") => repo.program(SEND_PACK, &format!("{url} main")),
            (Self::Ours, _) => {
                home.git(&format!("init --bare -b main {directory}"));
                repo.program(
                    FETCH_PACK,
                    &format!(
                        "--all {} {url}",
                        if action == "deepen" { "--depth=1" } else { "" }
                    ),
                )
            }
            (Self::Python(library), _) => {
                let mut command =
                    home.program(locate("python3", "python3").to_str().unwrap(), "-c");
                command
                    .args([include_str!("peers.py"), library, action, url])
                    .arg(&repo.path);
                command
            }
            (Self::JGit, "push") => jgit(
                site,
                repo.program(
                    locate("jgit", "jgit-cli").to_str().unwrap(),
                    &format!("push {url} refs/heads/main"),
                ),
            ),
            (Self::JGit, _) => jgit(
                site,
                home.program(
                    locate("jgit", "jgit-cli").to_str().unwrap(),
                    &format!("clone --bare {url} {directory}"),
                ),
            ),
        }
    }
}

/// Gives a JGit `command` the site's certificate authority and password.
fn jgit(site: &GuideSite, mut command: Command) -> Command {
    let trust = site.path("trust.p12");
    if !trust.exists() {
        site.server.at_home().write(
            "java/.netrc",
            "machine 127.0.0.1 login alice password s3cret\n",
        );
        let words = "-importcert -noprompt -file ca.pem -keystore trust.p12 -storepass public";
        tool(
            &site.server,
            "keytool",
            "default-jre-headless",
            &words.split(' ').collect::<Vec<_>>(),
        );
    }
    // Debian's launcher leaves out libraries that it needs.
    let jars = [
        "org.eclipse.jgit.lfs",
        "org.eclipse.jgit.http.apache",
        "httpclient",
        "httpcore",
        "commons-logging",
        "commons-codec",
    ];
    command.env(
        "JGIT_CLASSPATH",
        jars.map(|name| format!("/usr/share/java/{name}.jar"))
            .join(":"),
    );
    let options = format!(
        "-Djavax.net.ssl.trustStore={} -Djavax.net.ssl.trustStorePassword=public",
        trust.display()
    );
    command.env(
        "JAVA_TOOL_OPTIONS",
        format!(
            "{options} -Duser.home={} -XX:TieredStopAtLevel=1",
            site.path("java").display()
        ),
    );
    command
}
