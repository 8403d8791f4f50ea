//! Which directories are served as repositories, and under which name the policy knows each. A
//! client must not be able to create a repository out of refs or checked-out files.

use super::policy::{add_rules, git_as, site};
use crate::fronts::{start_daemon, through_shell};
use crate::support::{POLICY, Repo, Run, SHELL, UploadPack};

#[test]
fn the_server_and_the_checker_agree_on_every_spelling() {
    let client = site();
    let root = client.at("root");
    for path in [
        "public.git.git",
        "public.git/inner.git",
        "group.git/tool.git",
        "home/bob.git.git",
    ] {
        client.init_sibling(&format!("root/{path}"), "");
    }
    root.git("init --quiet --template= tree");
    root.git("init --quiet --template= tree/nested");
    std::os::unix::fs::symlink("secret.git", root.path.join("alias.git")).unwrap();
    add_rules(
        &client,
        "[repository \"home/%u\"]\nread = @users\n[repository \"group\"]\nread = eve",
    );
    add_rules(&client, "[repository \"tree/.git\"]\nread = eve");
    let whole_path = format!("{}/secret.git", root.path.display());
    for (user, path, may_read) in [
        ("eve", "public", true),
        ("eve", "/public.git/", true),
        ("eve", "public.git.git", false),
        ("bob", "public.git.git", true),
        ("bob", "public.git/inner", false),
        ("eve", "group.git/tool", false),
        ("bob", "group.git/tool", true),
        ("bob.git", "home/bob.git.git", true),
        ("bob.git", "home/bob.git", true),
        ("eve", "tree", true),
        ("eve", "tree/.git", true),
        ("bob", "tree/.git", false),
        ("bob", "tree/nested", false),
        ("bob", "alias", false),
        ("ann", "alias", true),
        ("bob", "secret/", false),
        ("bob", &whole_path, false),
        ("ann", &whole_path, true),
        ("bob", "project/../project", false),
    ] {
        let served = git_as(&client, user, &format!("ls-remote host:{path}")).code == Some(0);
        let checked = client
            .program(POLICY, &format!("{user} read {path}"))
            .run(b"")
            .code;
        let expected_code = if may_read { 0 } else { 1 };
        assert_eq!(
            (served, checked),
            (may_read, Some(expected_code)),
            "{user} {path}"
        );
    }
    let ask = |question| client.program(POLICY, question).run(b"").code;
    assert_eq!(
        ask("ann update project refs/tags/v1"),
        Some(1),
        "any move of a tag is forced"
    );
    assert_eq!(ask("eve create users/eve/.hidden"), Some(1));
    assert_eq!(ask("eve create users/eve/plain"), Some(0));
}

#[test]
fn branches_and_reflogs_do_not_make_a_repository() {
    let (client, _) = Repo::linear(1);
    let server = client.init_sibling("target.git", "");
    server.git("config core.logAllRefUpdates true");
    client
        .push_to(&server, "main:x/HEAD main:x/objects/a main:x/refs/a")
        .run(b"")
        .ok();
    std::os::unix::fs::symlink("target.git/refs/heads/x", client.home().join("link")).unwrap();
    for path in [
        "target.git/refs/heads/x",
        "target.git/logs/refs/heads/x",
        "link",
    ] {
        let inner = client.at(path);
        assert_eq!(
            inner.git("--git-dir=. rev-parse --git-dir"),
            ".",
            "git takes it for one"
        );
        client
            .push_to(&inner, "main")
            .run(b"")
            .fails_with("does not appear to be a git repository");
        assert!(UploadPack::ours(&inner).advertise(0).lines.is_empty());
    }
    server.assert_intact();
}

#[test]
fn a_pushed_tree_does_not_make_a_repository() {
    let (client, _) = Repo::linear(1);
    client.at_home().git("init --quiet --template= site");
    let embedded = client.init_sibling("site/embedded.git", "");
    client.at("site").git("init --quiet --template= module");
    let is_served = |repo: &Repo| UploadPack::ours(repo).advertise(0).code == Some(0);
    assert!(
        is_served(&embedded),
        "the operator may keep one in a work tree"
    );

    let under_root =
        |path: &str| through_shell(&client, "--root .", &format!("ls-remote host:{path}")).run(b"");
    under_root("site/embedded").fails_with("does not appear");
    under_root("site/module").ok();
    let daemon = start_daemon(&client, "--export-all");
    let over_git = |path: &str| {
        client
            .git_command(&format!("ls-remote git://127.0.0.1:{}/{path}", daemon.port))
            .run(b"")
    };
    over_git("site/embedded").fails_with("access denied");
    over_git("site/module").ok();

    client
        .at("site")
        .git("config receive.denyCurrentBranch updateInstead");
    assert!(
        UploadPack::ours(&embedded)
            .advertise(0)
            .stderr
            .contains("in a work tree that pushes write to")
    );
    assert!(is_served(&client.at("site/module")));
}

#[test]
fn repositories_do_not_make_their_directory_look_like_one() {
    let client = site();
    add_rules(&client, "[repository \"team/**\"]\ncreate = bob");
    for name in ["team/HEAD/a", "team/objects/a", "team/refs/a", "team/next"] {
        git_as(&client, "bob", &format!("push host:{name} main")).ok();
    }
    let info = client
        .at_home()
        .program(SHELL, "--user bob -c info")
        .run(b"")
        .ok();
    assert!(
        info.contains("RW\tteam/next\n") && info.contains("RW\tteam/HEAD/a\n"),
        "{info}"
    );
    git_as(&client, "bob", "push host:team/later.git/a main")
        .fails_with("only the end of the path may be .git");
}
