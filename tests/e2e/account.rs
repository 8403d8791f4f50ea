//! A program that is started without `HOME` must still find the controls in the global config file
//! of its account.

use super::locate;
use crate::support::{HTTP_BACKEND, ParsedResponse, Repo, Run, isolated};

#[test]
fn the_policy_applies_without_home() {
    let (repo, _) = Repo::linear(1);
    let home = repo.home().display();
    repo.at_home().write(
        "policy",
        format!("[policy]\nroot = {home}\n[repository \"**\"]\nread = ann\n"),
    );
    repo.at_home()
        .write("controls", "[packwire]\npolicy = ~/policy\n");
    repo.set_global_config("include.path", "~/controls");
    // Without `HOME`, git reads no global config, so we ignore every setting there but our own.
    repo.set_global_config("http.getanyfile", "false");
    let users = repo
        .at_home()
        .write("passwd", format!("root:x:0:0::{home}:/bin/sh\n"));
    let status_for = |user: &str| {
        let mut command = isolated(locate("unshare", "util-linux"), repo.home());
        command.args([
            "--map-root-user",
            "--mount",
            "sh",
            "-c",
            "mount --bind \"$0\" /etc/passwd && exec \"$1\"",
        ]);
        command.arg(&users).arg(HTTP_BACKEND).env_remove("HOME");
        command
            .env("REQUEST_METHOD", "GET")
            .env("REMOTE_USER", user)
            .env("GIT_HTTP_EXPORT_ALL", "1");
        let finished = command
            .env("PATH_TRANSLATED", repo.path.join("HEAD"))
            .run(b"");
        assert_eq!(
            finished.code,
            Some(0),
            "this test needs user namespaces: {}",
            finished.stderr
        );
        ParsedResponse::parse(&finished.stdout).status
    };
    assert_eq!(
        [status_for("ann"), status_for("bob"), status_for("")],
        [200, 404, 401]
    );
}
