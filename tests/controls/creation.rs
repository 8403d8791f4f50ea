//! Provisional repositories. A repository that a push creates is kept only if that push, or a
//! concurrent one, changes a ref.

use std::io::Write;
use std::path::PathBuf;

use super::policy::{add_rules, git_as, site};
use super::{read_until, start};
use crate::support::{HttpServer, ReceivePack, Repo, Run, SHELL, ZERO, wait_until};

/// The entries of the policy's root directory, sorted.
fn top_level(client: &Repo) -> Vec<PathBuf> {
    let mut paths: Vec<_> = client
        .home()
        .join("root")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.sort();
    paths
}

#[test]
fn a_refused_request_creates_nothing() {
    let client = site();
    let before = top_level(&client);
    let log = client.enable_audit_log();
    add_rules(&client, "[ref \"**:refs/heads/closed\"]\ncreate =");
    client
        .at("template")
        .write_script("hooks/update", "test $1 != refs/heads/declined");
    client.set_global_config("init.templateDir", client.home().join("template"));

    git_as(&client, "eve", "push host:users/eve/new main:closed").fails_with("may not create");
    git_as(&client, "eve", "push host:users/eve/new main:declined").fails_with("hook declined");
    git_as(&client, "eve", "push --dry-run host:users/eve/new main").ok();
    assert_eq!(top_level(&client), before);

    let http = HttpServer::start(&client, "--root root --export-all --user-header X-User");
    let ask = |line: &str| {
        http.request(line, &["X-User: eve", "Content-Type: text/plain"], b"")
            .status
    };
    assert_eq!(ask("POST /users/eve/new/git-receive-pack"), 415);
    assert_eq!(
        ask("GET /users/eve/new/info/refs?service=git-receive-pack"),
        200
    );
    client.set_global_config("http.receivepack", "false");
    assert_eq!(
        ask("GET /users/eve/new/info/refs?service=git-receive-pack"),
        403
    );
    assert_eq!(top_level(&client), before);
    assert!(log().iter().all(|line| line.get("created").is_none()));

    client.set_global_config("http.receivepack", "true");
    client.git(&format!(
        "-c http.extraHeader=X-User:eve push {} main",
        http.url("users/eve/new")
    ));
    let created = client.at("root/users/eve/new.git");
    assert_eq!(created.id("main"), client.id("main"));
    assert_eq!(created.files("provisional"), Vec::<PathBuf>::new());
    let line = log()
        .into_iter()
        .find(|line| line["created"] == true)
        .unwrap();
    assert_eq!(
        line["repository"],
        created.path.canonicalize().unwrap().to_str().unwrap()
    );
}

#[test]
fn a_provisional_repository_is_not_removed_during_another_push() {
    let client = site();
    let created = client.at("root/users/eve/new.git");
    let connect = || {
        let mut shell = client.at_home().program(SHELL, "--user eve -c");
        shell.arg("git-receive-pack 'users/eve/new'");
        let mut child = start(shell, b"");
        read_until(&mut child, b"\n0000");
        child
    };
    let end = |mut child: std::process::Child, request: &[u8]| {
        child.stdin.take().unwrap().write_all(request).unwrap();
        assert!(child.wait_with_output().unwrap().status.success());
    };

    let creator = connect();
    let other = connect();
    end(creator, b"0000");
    assert!(created.path.exists());
    end(other, b"0000");
    assert!(
        !client.home().join("root/users").exists(),
        "the last push to end removes all that was made"
    );

    let creator = connect();
    let other = connect();
    let command = format!("{ZERO} {} refs/heads/main", client.id("main"));
    end(
        other,
        &ReceivePack::ours(&client).request(&command, &client.thin_pack("main")),
    );
    end(creator, b"0000");
    assert_eq!(created.id("main"), client.id("main"));

    // A repository whose creator was killed is not removed either, because the operator may have
    // started to use it.
    std::fs::remove_dir_all(&created.path).unwrap();
    let mut killed = connect();
    killed.kill().unwrap();
    killed.wait().unwrap();
    end(connect(), b"0000");
    assert!(created.path.exists());
}

#[test]
fn a_damaged_repository_is_neither_replaced_nor_removed() {
    let client = site();
    git_as(&client, "eve", "push host:users/eve/old main").ok();
    let damaged = client.at("root/users/eve/old.git");
    std::fs::remove_file(damaged.path.join("HEAD")).unwrap();
    let before = client.at("root").files("");
    git_as(&client, "eve", "push host:users/eve/old main").fails_with("does not appear");
    assert_eq!(client.at("root").files(""), before);
}

#[test]
fn concurrent_first_pushes_all_succeed() {
    let client = site();
    let log = client.enable_audit_log();
    let http = HttpServer::start(&client, "--root root --export-all --user-header X-User");
    for name in 0..5 {
        let url = http.url(&format!("users/eve/{name}"));
        std::thread::scope(|scope| {
            for branch in 0..6 {
                let mut push = client.git_command(&format!(
                    "-c http.extraHeader=X-User:eve push {url} main:refs/heads/{branch}"
                ));
                scope.spawn(move || push.run(b"").ok());
            }
        });
        assert_eq!(
            client
                .at(&format!("root/users/eve/{name}.git"))
                .refs()
                .lines()
                .count(),
            6
        );
    }
    wait_until(|| log().iter().filter(|line| line["created"] == true).count() == 5);
}
