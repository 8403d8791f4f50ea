//! The example hooks in the clients' man pages must work as shown, with no git on `PATH`.

use std::path::Path;

use crate::support::{FETCH_PACK, Repo, Run, SEND_PACK};

/// Installs as a hook the script in the man page `page` whose first comment starts with `title`.
fn install(server: &Repo, page: &str, title: &str) {
    let script = page
        .split("#!/bin/sh\n")
        .find(|block| block.starts_with(&format!("# {title}:")))
        .unwrap();
    let script = script
        .split("\n.Ed")
        .next()
        .unwrap()
        .replace("backup:project.git", "../backup.git")
        .replace("\\e", "\\");
    let programs = Path::new(SEND_PACK).parent().unwrap().display();
    server.write_script(
        &format!("hooks/{title}"),
        &format!("PATH='{programs}'\n{script}"),
    );
}

/// Creates a client with three commits, an empty server and an empty backup.
fn repositories() -> (Repo, Repo, Repo) {
    let (client, _) = Repo::linear(3);
    let server = client.init_sibling("target.git", "");
    let backup = client.init_sibling("backup.git", "");
    (client, server, backup)
}

#[test]
fn post_receive_keeps_a_mirror_that_can_be_fetched_back() {
    let (client, server, backup) = repositories();
    install(
        &server,
        include_str!("../../man/git-send-pack.1"),
        "post-receive",
    );
    client.git("tag -a -m note v1 main~1");
    for refspecs in ["main main:doomed v1", "+main~1:main :doomed"] {
        client.push_to(&server, refspecs).run(b"").ok();
        assert_eq!(backup.refs(), server.refs());
    }
    let restored = client.init_sibling("restored.git", "");
    let listing = restored
        .program(FETCH_PACK, "--all ../backup.git")
        .env("PATH", Path::new(FETCH_PACK).parent().unwrap())
        .run(b"")
        .ok();
    assert!(listing.ends_with(&server.refs()), "{listing}");
    assert_eq!(
        restored.objects(&server.git("rev-parse --all")),
        server.objects("--all")
    );
}

#[test]
fn pre_receive_can_send_quarantined_objects() {
    let (client, server, backup) = repositories();
    install(
        &server,
        include_str!("../../man/git-send-pack.1"),
        "pre-receive",
    );
    client.push_to(&server, "main").run(b"").ok();
    assert_eq!(backup.refs(), client.refs());
    backup.assert_intact();

    backup.write_script("hooks/pre-receive", "exit 1");
    client.add_commits("main", 1);
    client
        .push_to(&server, "main")
        .run(b"")
        .fails_with("pre-receive hook declined");
    assert_eq!(server.refs(), backup.refs());
}

#[test]
fn what_pre_receive_fetches_is_kept_only_if_the_push_is_accepted() {
    let (client, server, backup) = repositories();
    install(
        &server,
        include_str!("../../man/git-fetch-pack.1"),
        "pre-receive",
    );
    let fetched = backup.add_commits("policy", 30).pop().unwrap();
    let hook = std::fs::read_to_string(server.path.join("hooks/pre-receive")).unwrap();
    server.write_script(
        "hooks/pre-receive",
        &format!("{hook}\necho \"got $id\"; test -e ../accept"),
    );
    client
        .push_to(&server, "main")
        .run(b"")
        .fails_with(&format!("got {fetched}"));
    assert_eq!(server.git("cat-file --batch-all-objects --batch-check"), "");

    server.at_home().write("accept", "");
    client.push_to(&server, "main").run(b"").ok();
    assert_eq!(server.objects(&fetched), backup.objects("policy"));
    server.assert_intact();
}
