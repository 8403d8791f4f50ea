//! Our two clients against our two servers, over real OpenSSH.

use std::path::Path;

use super::guide::start_sshd;
use crate::support::{FETCH_PACK, RepoLayout, Run, SEND_PACK, random_repo};

#[test]
fn a_repository_is_mirrored_and_fetched_back_with_no_git_on_either_side() {
    let source = random_repo(5, RepoLayout::Mixed);
    let mirror = source.init_sibling("it's.git", "");
    let restored = source.init_sibling("restored.git", "");
    let programs = Path::new(SEND_PACK).parent().unwrap();
    let (sshd, ssh) = start_sshd(&source, str::to_owned, "AcceptEnv GIT_PROTOCOL", programs);
    let port = sshd.port;
    let url = format!("ssh://127.0.0.1:{port}{}", mirror.path.display());
    let run = |mut command: std::process::Command| {
        command
            .env("PATH", programs)
            .env("GIT_SSH_COMMAND", &ssh)
            .env("GIT_TRACE_PACKET", "1")
            .run(b"")
    };
    let pushed = run(source.program(SEND_PACK, &format!("--mirror {url}")));
    assert!(
        pushed
            .stderr
            .lines()
            .any(|line| line.contains("git< ") && line.contains("agent=packwire/")),
        "{}",
        pushed.stderr
    );
    pushed.ok();
    assert_eq!(mirror.refs(), source.refs());
    mirror.assert_intact();

    let fetched = run(restored.program(FETCH_PACK, &format!("--all {url}")));
    assert!(
        fetched.stderr.contains("fetch-pack< version 2"),
        "{}",
        fetched.stderr
    );
    assert!(fetched.ok().ends_with(&source.refs()));
    assert_eq!(
        restored.objects(&source.git("rev-parse --all")),
        source.objects("--all")
    );
}
