//! All four programs over real OpenSSH.

use std::path::Path;

use super::{Daemon, free_port, locate, tool};
use crate::support::{FETCH_PACK, Layout, Run, SEND_PACK, isolated, random_repo};

#[test]
fn a_repository_is_mirrored_and_fetched_back_with_no_git_on_either_side() {
    let source = random_repo(5, Layout::Busy);
    let (mirror, restored) = (source.sibling("it's.git", ""), source.sibling("restored.git", ""));
    for key in ["host", "user"] {
        tool(&source, "ssh-keygen", "openssh-client", &["-q", "-t", "ed25519", "-N", "", "-f", key]);
    }
    let (home, port, programs) = (source.home().display(), free_port(), Path::new(SEND_PACK).parent().unwrap());
    let settings = format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {home}/host\nAuthorizedKeysFile {home}/user.pub\nPidFile none\nStrictModes no\n\
         AcceptEnv GIT_PROTOCOL\nSetEnv PATH={} HOME={home}\n",
        programs.display()
    );
    let mut sshd = isolated(locate("sshd", "openssh-server"), source.home());
    let _sshd = Daemon::start(sshd.args(["-D", "-e", "-f"]).arg(source.at("").write("sshd_config", settings)), port);

    let ssh = format!(
        "{} -F none -i {home}/user -o StrictHostKeyChecking=no -o UserKnownHostsFile={home}/hosts -o BatchMode=yes",
        locate("ssh", "openssh-client").display()
    );
    let url = format!("ssh://127.0.0.1:{port}{}", mirror.path.display());
    let run = |mut command: std::process::Command| {
        command.env("PATH", programs).env("GIT_SSH_COMMAND", &ssh).env("GIT_TRACE_PACKET", "1").run(b"")
    };
    let pushed = run(source.client(SEND_PACK, &format!("--mirror {url}")));
    assert!(
        pushed.stderr.lines().any(|line| line.contains("git< ") && line.contains("agent=packwire/")),
        "{}",
        pushed.stderr
    );
    pushed.ok();
    assert_eq!(mirror.refs(), source.refs());
    mirror.assert_sound();

    let fetched = run(restored.client(FETCH_PACK, &format!("--all {url}")));
    assert!(fetched.stderr.contains("fetch-pack< version 2"), "{}", fetched.stderr);
    assert!(fetched.ok().ends_with(&source.refs()));
    assert_eq!(restored.objects(&source.git("rev-parse --all")), source.objects("--all"));
}
