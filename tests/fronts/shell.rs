//! `git-shell`: it runs only the git services and the operator's commands, and only below its root.

use std::os::unix::fs::symlink;

use super::through_shell;
use crate::support::{Finished, Repo, Run, SHELL};

/// Runs `git-shell FLAGS -c LINE` with a flush packet as its input.
fn shell(repo: &Repo, flags: &str, line: &str) -> Finished {
    repo.at_home()
        .program(SHELL, flags)
        .args(["-c", line])
        .run(b"0000")
}

#[test]
fn all_three_services_work_with_shell_characters_in_the_path() {
    let (client, _) = Repo::linear(2);
    let server = client.init_sibling("it's!$(x);.git", "");
    through_shell(&client, "", "push host:it's!$(x); main")
        .run(b"")
        .ok();
    assert_eq!(server.refs(), client.refs());
    through_shell(
        &client.at_home(),
        "",
        "clone --bare host:~/it's!$(x);.git copy.git",
    )
    .run(b"")
    .ok();
    assert_eq!(client.at("copy.git").refs(), client.refs());
    let archive = through_shell(&client, "", "archive --remote=host:server.git main").run(b"");
    assert!(
        archive.stdout == client.git_command("archive main").run(b"").stdout,
        "{}",
        archive.stderr
    );
    assert!(
        shell(&client, "", "git upload-pack 'server.git'")
            .ok()
            .contains("agent=packwire/")
    );
}

#[test]
fn other_commands_and_bad_arguments_are_refused() {
    let (repo, _) = Repo::linear(1);
    repo.at_home()
        .write_script("git-shell-commands/sub/tool", "touch ~/ran");
    repo.at_home().write_script("tool", "touch ~/ran");
    for (line, reason) in [
        ("touch ran", "unrecognized command"),
        ("git config --global a.b c", "unrecognized command"),
        ("git-upload-packs 'server.git'", "unrecognized command"),
        ("../tool", "unrecognized command"),
        ("sub/tool", "unrecognized command"),
        ("", "unrecognized command"),
        ("--user=root", "unrecognized command"),
        ("git-upload-pack", "bad argument"),
        ("git-upload-pack server.git", "bad argument"),
        ("git-upload-pack ''", "bad argument"),
        ("git-upload-pack '--help'", "bad argument"),
        ("git-upload-pack --strict 'server.git'", "bad argument"),
        ("git-upload-pack 'server.git'; touch ran", "bad argument"),
        ("git-upload-pack 'server.git' 'other'", "bad argument"),
        ("git-upload-pack 'server.git'$(touch ran)''", "bad argument"),
        (
            "git-upload-pack '$(touch ran)'",
            "does not appear to be a git repository",
        ),
    ] {
        let finished = shell(&repo, "", line);
        assert_eq!(
            (finished.code, &finished.stdout[..]),
            (Some(128), &b""[..]),
            "{line}"
        );
        finished.fails_with(reason);
    }
    assert!(!repo.home().join("ran").exists());
}

#[test]
fn a_key_or_an_account_can_be_limited_to_fetching_or_pushing() {
    let (repo, _) = Repo::linear(1);
    repo.at_home()
        .write_script("git-shell-commands/ping", "echo pong");
    let lines = [
        "git-upload-pack 'server'",
        "git-receive-pack 'server'",
        "ping",
    ];
    let allowed = |flags| lines.map(|line| shell(&repo, flags, line).code == Some(0));
    assert_eq!(allowed(""), [true, true, true]);
    assert_eq!(allowed("--fetch-only"), [true, false, false]);
    assert_eq!(allowed("--push-only"), [false, true, false]);
    shell(&repo, "--push-only", "git-upload-archive 'server'").fails_with("may only push");
    repo.set_global_config("packwire.shellOnly", "Fetch");
    assert_eq!(allowed(""), [true, false, false]);
    assert_eq!(allowed("--push-only"), [false, false, false]);
}

#[test]
fn no_path_escapes_the_root_or_reveals_what_is_outside() {
    let (outside, _) = Repo::linear(1);
    let root = outside.home().join("root");
    let inside = outside.init_sibling("root/a.git", "");
    let flags = format!("--root {}", root.display());
    let fetch = |path: &str| shell(&inside, &flags, &format!("git-upload-pack '{path}'"));
    symlink("a.git", root.join("alias.git")).unwrap();
    for path in [
        "a",
        "/a.git",
        "~/a.git/",
        "alias",
        inside.path.to_str().unwrap(),
    ] {
        assert!(fetch(path).ok().contains("capabilities^{}"), "{path}");
    }

    symlink(&outside.path, root.join("link.git")).unwrap();
    symlink("..", root.join("up")).unwrap();
    outside
        .at("root")
        .write("file.git", format!("gitdir: {}\n", outside.path.display()));
    outside
        .init_sibling("root/common.git", "")
        .write("commondir", "../../server.git\n");
    let linked_objects = outside.init_sibling("root/objects.git", "");
    std::fs::remove_dir_all(linked_objects.path.join("objects")).unwrap();
    symlink(
        outside.path.join("objects"),
        linked_objects.path.join("objects"),
    )
    .unwrap();
    let message = |path: &str| {
        fetch(path)
            .stderr
            .replace(path.trim_start_matches('/'), "PATH")
    };
    for path in [
        "link.git",
        "up/server.git",
        "file.git",
        "common.git",
        "objects.git",
        outside.path.to_str().unwrap(),
    ] {
        assert_eq!(
            message(path).split_once("' does").unwrap().1,
            message("absent.git").split_once("' does").unwrap().1,
            "{path}"
        );
    }
    for path in ["../server.git", "/a.git/../../server.git", "../absent.git"] {
        fetch(path).fails_with("bad path");
    }
    outside.set_global_config("packwire.shellRoot", &root);
    shell(
        &inside,
        &format!("--root {}", outside.home().display()),
        "git-upload-pack 'server'",
    )
    .fails_with("denied");
}

#[test]
fn the_operators_commands_run_singly_or_at_a_prompt() {
    let home = Repo::new().at_home();
    home.program(SHELL, "")
        .run(b"")
        .fails_with("Interactive git shell is not enabled");
    home.write_script("git-shell-commands/help", "echo try say");
    home.write_script(
        "git-shell-commands/say",
        "printf '[%s]' \"$PACKWIRE_USER\" \"$@\"; echo; exit 3",
    );
    let single = shell(&home, "--user ann", "say 'a b' $HOME;x");
    assert_eq!(
        (single.code, &single.stdout[..]),
        (Some(3), &b"[ann][a b][$HOME;x]\n"[..])
    );

    let session = home
        .program(SHELL, "--user ann")
        .run(b"\nsay 1\nnope\nsay 'open\nexit\nsay 2\n");
    assert!(
        session.stderr.contains("git> unrecognized command 'nope'")
            && session.stderr.contains("invalid command format")
    );
    assert_eq!(session.ok(), "try say\n[ann][1]");
    home.program(SHELL, "")
        .run(&vec![b'a'; 5 << 20])
        .fails_with("too long");
    home.write_script(
        "git-shell-commands/no-interactive-login",
        "echo no shell here >&2; exit 7",
    );
    let refused = home.program(SHELL, "").run(b"say 1\n");
    assert_eq!(
        (refused.code, &refused.stderr[..], &refused.stdout[..]),
        (Some(7), "no shell here\n", &b""[..])
    );
}
