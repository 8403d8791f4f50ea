//! The access policy (`packwire.policy`) and its checker, `packwire-policy`. The policy decides in
//! the same way on every transport, and a denied repository looks like a missing one.

use crate::fronts::{start_daemon, through_shell};
use crate::support::{Finished, HttpServer, POLICY, Repo, Run, SHELL, UploadPack, v2_request};

/// The policy that [`site`] installs. The tests expect its line numbers in messages.
const RULES: &str = r#"[group "leads"]
    member = ann
[group "Team"]
    member = @leads, bob
[repository "**"]
    read = @team
    write = @team
[repository "public"]
    read = @anyone
[repository "secret.git"]
    read = ann
[repository "users/%u/*"]
    read = @users
    write = @users
    create = @users
[ref "**:refs/**"]
    create = @users
    update = @users
    force = @users
    delete = @users
[ref "project:refs/heads/main"]
    force = @leads
    delete =
[ref "**:refs/tags/**"]
    force =
"#;

/// Appends `rules` to the policy file.
pub(super) fn add_rules(client: &Repo, rules: &str) {
    let earlier = std::fs::read_to_string(client.home().join("policy")).unwrap();
    client
        .at_home()
        .write("policy", format!("{earlier}{rules}\n"));
}

/// Creates a client repository, and the repositories `project`, `public` and `secret` in the
/// directory `root` of the same home, under the policy [`RULES`]. Returns the client.
pub(super) fn site() -> Repo {
    let (client, _) = Repo::linear(3);
    for name in ["project", "public", "secret"] {
        client
            .init_sibling(&format!("root/{name}.git"), "")
            .git("fetch ../../server.git main:main");
    }
    let root = client.home().join("root");
    client.set_global_config(
        "packwire.policy",
        client.at_home().write(
            "policy",
            format!("{RULES}[policy]\n    root = {}\n", root.display()),
        ),
    );
    client.set_global_config("packwire.shellRoot", root);
    client
}

/// Runs `git WORDS`, in which `host:PATH` leads to our shell, logged in as `user`.
pub(super) fn git_as(client: &Repo, user: &str, words: &str) -> Finished {
    through_shell(client, &format!("--user {user}"), words).run(b"")
}

#[test]
fn reading_is_the_same_over_ssh_git_and_http() {
    let client = site();
    std::os::unix::fs::symlink("secret.git", client.home().join("root/alias.git")).unwrap();
    client.init_sibling("root/secret.git/modules/part", "");
    let daemon = start_daemon(&client, "--export-all --informative-errors");
    let http = HttpServer::start(&client, "--root root --export-all --user-header X-User");
    let over_http = |user: &str, path: &str| {
        http.request(&format!("GET /{path}"), &[&format!("X-User: {user}")], b"")
    };
    for (user, name, may_read) in [
        ("ann", "secret", true),
        ("bob", "project", true),
        ("eve", "public", true),
        ("bob", "secret", false),
        ("bob", "alias", false),
        ("bob", "secret.git/modules/part", false),
        ("eve", "project", false),
        ("@team", "project", false),
    ] {
        let shown = |name: &str| {
            git_as(&client, user, &format!("ls-remote host:{name}"))
                .stderr
                .replace(name, "NAME")
        };
        assert_eq!(
            shown(name),
            if may_read {
                String::new()
            } else {
                shown("absent")
            },
            "{user} {name}"
        );
        assert_eq!(
            git_as(&client, user, &format!("archive --remote=host:{name} main")).code == Some(0),
            may_read
        );
        for route in ["info/refs?service=git-upload-pack", "HEAD"] {
            let answer = over_http(user, &format!("{name}/{route}"));
            assert!(
                if may_read {
                    answer.status == 200
                } else {
                    answer == over_http(user, &format!("absent/{route}"))
                },
                "{user} {name}"
            );
        }
    }
    assert_eq!(
        ["public", "project", "absent"].map(|name| over_http("", &format!("{name}/HEAD")).status),
        [200, 401, 401]
    );
    let over_git = |name: &str| {
        client
            .git_command(&format!("ls-remote git://127.0.0.1:{}/{name}", daemon.port))
            .run(b"")
    };
    over_git("root/public").ok();
    for name in ["root/project", "root/absent", "server"] {
        over_git(name).fails_with("no such repository");
    }
    // A service that is run directly uses the login name, and ignores `PACKWIRE_USER`.
    let direct = UploadPack::ours(&client.at("root/secret.git"))
        .env("PACKWIRE_USER", "ann")
        .advertise(0);
    assert!(
        direct.lines.is_empty() && direct.stderr.contains("access to it is denied"),
        "{}",
        direct.stderr
    );
}

#[test]
fn each_ref_update_is_checked_and_a_refusal_names_its_rule() {
    let client = site();
    let project = client.at("root/project.git");
    project.write_script("hooks/post-receive", "echo thanks $PACKWIRE_USER");
    project.git("symbolic-ref refs/heads/alias refs/heads/main");
    project.git("config receive.denyDeleteCurrent ignore");
    let tip = client.add_commits("main", 1).remove(0);
    assert!(
        git_as(
            &client,
            "bob",
            "push host:project main main:refs/heads/topic main~1:refs/tags/v1"
        )
        .stderr
        .contains("thanks bob")
    );
    git_as(&client, "bob", "push host:project +main~2:refs/heads/topic").ok();
    let before = project.refs();
    for (user, refspecs, reason) in [
        (
            "bob",
            "+main~1:main",
            "bob may not force 'refs/heads/main': policy line 22, [ref \"project:refs/heads/main\"]",
        ),
        (
            "bob",
            "+main~1:alias",
            "bob may not force 'refs/heads/main'",
        ),
        (
            "ann",
            ":main",
            "ann may not delete 'refs/heads/main': policy line 23",
        ),
        (
            "ann",
            "+main:v1",
            "ann may not force 'refs/tags/v1': policy line 25",
        ),
        ("ann", "--atomic :main :topic", "atomic push failure"),
    ] {
        git_as(&client, user, &format!("push host:project {refspecs}")).fails_with(reason);
    }
    assert_eq!((project.refs(), project.id("main")), (before, tip));
    git_as(&client, "ann", "push host:project +main~1:main :topic").ok();
    git_as(&client, "eve", "push host:public main")
        .fails_with("eve may not write 'public': policy line 7, [repository \"**\"]");

    let http = HttpServer::start(&client, "--root root --export-all --user-header X-User");
    let push = |user: &str, words: &str| {
        client
            .git_command(&format!(
                "-c http.extraHeader=X-User:{user} push {}",
                http.url(words)
            ))
            .run(b"")
    };
    push("bob", "project +main~2:main").fails_with("policy line 22");
    push("eve", "public main").fails_with("eve may not write 'public'");
    assert!(
        push("ann", "project +main~2:main")
            .stderr
            .contains("thanks ann")
    );
    let daemon = start_daemon(&client, "--export-all --enable=receive-pack");
    client
        .git_command(&format!(
            "push git://127.0.0.1:{}/root/public main",
            daemon.port
        ))
        .run(b"")
        .fails_with("an anonymous user may not write");
    project.assert_intact();
}

#[test]
fn a_first_push_creates_a_repository_where_the_policy_allows() {
    let client = site();
    client
        .at("template")
        .write_script("hooks/post-receive", "echo from the template");
    client.set_global_config("init.templateDir", client.home().join("template"));
    client.set_global_config("init.defaultBranch", "main");
    assert!(
        git_as(&client, "eve", "push host:users/eve/notes main")
            .stderr
            .contains("from the template")
    );
    let created = client.at("root/users/eve/notes.git");
    created.assert_intact();
    assert_eq!(created.id("HEAD"), client.id("main"));

    let before = client.at("root").files("");
    for (user, name, reason) in [
        ("eve", "users/ann/notes", "access to it is denied"),
        ("'*'", "users/ann/notes", "access to it is denied"),
        (
            "bob",
            "new",
            "bob may not create 'new': no rule of the policy allows it",
        ),
        ("eve", "users/eve/.hidden", "use letters"),
        ("eve", "users/eve/a;b", "use letters"),
        ("eve", "users/eve/notes.git/inner", "access to it is denied"),
        (
            "eve",
            "users/eve/twice.git.git",
            "only the end of the path may be .git",
        ),
    ] {
        git_as(&client, user, &format!("push host:{name} main")).fails_with(reason);
    }
    git_as(&client, "eve", "ls-remote host:users/eve/other").fails_with("does not appear");
    assert_eq!(client.at("root").files(""), before);

    let info = |user: &str| {
        client
            .at_home()
            .program(SHELL, &format!("--user {user} -c info"))
            .run(b"")
            .ok()
    };
    assert_eq!(
        info("eve").split_once('\n').unwrap().1,
        "R-\tpublic\nRW\tusers/eve/notes\nC\tusers/eve/*"
    );
    assert!(info("bob").contains("RW\tproject\n") && !info("bob").contains("secret"));
}

#[test]
fn a_broken_policy_refuses_everything_and_names_its_line() {
    let client = site();
    let path = client.home().join("policy");
    let check = || client.program(POLICY, "").run(b"");
    let valid = std::fs::read_to_string(&path).unwrap();
    assert_eq!(check().ok(), "The policy is valid.");
    for (ending, problem) in [
        (
            "[repository \"a\"]\nread = @nobody",
            "there is no group '@nobody'",
        ),
        (
            "[repository \"a\"]\nraed = ann",
            "unknown setting 'repository.a.raed'",
        ),
        ("[repository \"a\"]\nread", "missing value"),
        (
            "[ref \"refs/heads/a\"]\nforce = ann",
            "write the section as",
        ),
        ("[include]\npath = more", "unknown setting"),
        (
            "[group \"USERS\"]\nmember = ann",
            "the group '@users' is built in",
        ),
        ("[policy]\nroot = relative", "root must be an absolute path"),
        ("\n[repository", "this is not git's config syntax"),
    ] {
        std::fs::write(&path, format!("{valid}{ending}\n")).unwrap();
        check().fails_with(&format!("policy:29: {problem}"));
        git_as(&client, "ann", "ls-remote host:public")
            .fails_with("the access policy is broken at line 29\n");
    }
    std::fs::remove_file(&path).unwrap();
    git_as(&client, "ann", "ls-remote host:public").fails_with("the access policy cannot be read");
}

#[test]
fn decisions_are_explained_however_the_file_was_saved() {
    let client = site();
    let clean = std::fs::read_to_string(client.home().join("policy")).unwrap();
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let upper_case = [
        "[group",
        "[repository",
        "[ref",
        "member",
        " read",
        " force",
        "@leads",
        "@users",
    ]
    .iter()
    .fold(clean.clone(), |text, word| {
        text.replace(word, &word.to_uppercase())
    });
    for file in [
        clean.into_bytes(),
        upper_case.into_bytes(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.into_bytes(),
    ] {
        client.write("../policy", file);
        let ask = |question: &str| {
            client
                .program(POLICY, &format!("--file ../policy {question}"))
                .run(b"")
        };
        assert_eq!(
            ask("ann read secret.git").ok(),
            "ann may read 'secret': policy line 11, [repository \"secret\"]"
        );
        let denied = ask("bob force project refs/heads/main");
        let expected = "bob may read 'project': policy line 6, [repository \"**\"]\n\
            bob may write 'project': policy line 7, [repository \"**\"]\n\
            bob may not force 'refs/heads/main': policy line 22, [ref \"project:refs/heads/main\"]\n";
        assert_eq!(
            (denied.code, str::from_utf8(&denied.stdout).unwrap()),
            (Some(1), expected)
        );
    }
}

#[test]
fn a_repository_cannot_choose_its_own_policy() {
    let client = site();
    client
        .at("root/secret.git")
        .git_command("config packwire.policy")
        .arg("")
        .run(b"")
        .ok();
    git_as(&client, "bob", "ls-remote host:secret").fails_with("denied");
}

#[test]
fn lfs_commands_run_under_the_same_rules() {
    let client = site();
    let run = |flags: &str, line: &str| {
        client
            .at_home()
            .program(SHELL, flags)
            .args(["-c", line])
            .run(b"")
    };
    client
        .at_home()
        .write_script("git-shell-commands/git-lfs-transfer", "echo unchecked");
    run("--user ann", "git-lfs-transfer secret download").fails_with("not set up");
    for key in ["packwire.lfsAuthenticate", "packwire.lfsTransfer"] {
        client.set_global_config(key, "echo $PACKWIRE_USER");
    }
    let public = client
        .home()
        .join("root/public.git")
        .canonicalize()
        .unwrap();
    assert_eq!(
        run(
            "--user eve",
            "git-lfs-authenticate /public.git download extra"
        )
        .ok(),
        format!("eve {} download", public.display())
    );
    assert_eq!(
        run("--user bob", "git-lfs-transfer 'public' upload").ok(),
        format!("bob {} upload", public.display())
    );
    run("--user eve", "git-lfs-transfer public upload").fails_with("may not write");
    run("--user bob", "git-lfs-authenticate secret download").fails_with("denied");
    run("--user bob --fetch-only", "git-lfs-transfer public upload").fails_with("may only fetch");
    run("--user bob", "git-lfs-transfer public '$(id)'").fails_with("usage");
}

#[test]
fn a_later_section_replaces_one_with_the_same_header() {
    let client = site();
    add_rules(
        &client,
        "[repository \"project\"]\nread = ann\nread = bob\ncreate = bob",
    );
    git_as(&client, "ann", "ls-remote host:project").ok();
    git_as(&client, "bob", "ls-remote host:project").ok();
    let info = || {
        client
            .at_home()
            .program(SHELL, "--user bob -c info")
            .run(b"")
            .ok()
    };
    assert!(info().contains("C\tproject"));

    add_rules(
        &client,
        "[repository \"project.git\"]\nread = ann\ncreate =",
    );
    git_as(&client, "ann", "ls-remote host:project").ok();
    git_as(&client, "bob", "ls-remote host:project").fails_with("denied");
    assert!(!info().contains("project"));

    add_rules(
        &client,
        "[ref \"**:refs/heads/a\"]\ncreate = ann\n[ref \"**:refs/heads/a\"]\ncreate =",
    );
    git_as(&client, "ann", "push host:project main:a").fails_with("may not create");
}

#[test]
fn the_checker_fails_on_a_pattern_that_can_never_match_and_the_server_goes_on() {
    let client = site();
    let valid = std::fs::read(client.home().join("policy")).unwrap();
    let absolute = format!(
        "[repository \"{}/root/project\"]\nread =",
        client.home().display()
    );
    for (rule, problem) in [
        (
            "[repository \"project/\"]\nread =",
            "no name ends with a slash",
        ),
        (
            "[repository \"./project\"]\nread =",
            "a name is a plain path",
        ),
        ("[repository \"\"]\nread =", "a name is a plain path"),
        (
            "[repository \"~/project\"]\nread =",
            "a name starts below the root",
        ),
        (
            "[repository \"secret \"]\nread =",
            "no repository has such a name",
        ),
        (
            "[repository \"^secret$\"]\nread =",
            "no repository has such a name",
        ),
        (
            "[ref \"**:refs/heads/*:refs/heads/*\"]\nforce =",
            "no repository has such a name",
        ),
        (&absolute, "a name starts below the root"),
        (
            "[ref \"users//*:refs/**\"]\nforce =",
            "a name is a plain path",
        ),
        (
            "[ref \"**:refs/heads/release/.*\"]\nforce =",
            "no ref can have such a name",
        ),
        (
            "[ref \"**:refs/*\"]\nforce =",
            "it stops short of a branch or tag",
        ),
    ] {
        client.at_home().write("policy", &valid);
        add_rules(&client, rule);
        let checked = client.program(POLICY, "").run(b"");
        assert!(
            checked.stderr.contains("policy:29: "),
            "{rule}: {}",
            checked.stderr
        );
        checked.fails_with(&format!("can never match: {problem}"));
        git_as(&client, "bob", "ls-remote host:project").ok();
    }
    for rules in [
        "[repository \"**\"]\nread =",
        "[group \"none\"]\nmember =\n[repository \"**\"]\nread = @none",
    ] {
        client.at_home().write("policy", &valid);
        add_rules(&client, rules);
        client
            .program(POLICY, "")
            .run(b"")
            .fails_with("no rule lets anyone read");
    }
}

#[test]
fn the_checker_warns_of_likely_mistakes() {
    let client = site();
    assert_eq!(client.program(POLICY, "").run(b"").stderr, "");
    add_rules(
        &client,
        "[repository \"secert\"]\nread = team *\n[ref \"**:refs/heads/(a|b)\"]\nforce =",
    );
    let checked = client.program(POLICY, "").run(b"");
    for warning in [
        "'secert' matches no repository",
        "the group is written with @",
        "a list has no patterns",
        "a single glob",
    ] {
        assert!(checked.stderr.contains(warning), "{}", checked.stderr);
    }
    checked.ok();
}

#[test]
fn the_policy_applies_to_an_alternate_added_during_a_session() {
    let client = site();
    let hidden = client
        .at("root/secret.git")
        .add_commits("main", 1)
        .remove(0);
    let fork = client.at("root/project.git");
    for (user, is_sent) in [("ann", true), ("bob", false)] {
        fork.write("objects/info/alternates", "");
        let mut shell = client
            .at_home()
            .program(SHELL, &format!("--user {user} -c"));
        shell
            .arg("git-upload-pack 'project'")
            .env("GIT_PROTOCOL", "version=2");
        let mut server = super::start(shell, b"");
        super::read_until(&mut server, b"\n0000");
        fork.write("objects/info/alternates", "../../secret.git/objects\n");
        let request = v2_request(&fork, "fetch", &format!("want {hidden}\ndone"));
        std::io::Write::write_all(&mut server.stdin.take().unwrap(), &request).unwrap();
        assert_eq!(
            super::finish(server, b"").pack.starts_with(b"PACK"),
            is_sent,
            "{user}"
        );
    }
}

#[test]
fn a_fork_shows_nothing_of_a_parent_that_the_user_may_not_read() {
    let client = site();
    let hidden = client
        .at("root/secret.git")
        .add_commits("main", 1)
        .remove(0);
    let fork = client.at("root/project.git");
    let middle = client.init_sibling("root/middle.git", "");
    middle.write("objects/info/alternates", "../../secret.git/objects\n");
    let learns = |user: &str| {
        let ask = |line: &str, request: &[u8]| {
            let mut shell = client
                .at_home()
                .program(SHELL, &format!("--user {user} -c"));
            shell
                .arg(line)
                .env("GIT_PROTOCOL", "version=2")
                .run(request)
                .stdout
                .escape_ascii()
                .to_string()
        };
        let http = HttpServer::start(&client, "--root root --export-all --user-header X-User");
        let header = format!("X-User: {user}");
        [
            ask("git-receive-pack 'project'", b"0000").contains(&hidden),
            ask(
                "git-upload-pack 'project'",
                &v2_request(&fork, "fetch", &format!("want {hidden}\ndone")),
            )
            .contains("PACK"),
            http.request("GET /project/objects/info/alternates", &[&header], b"")
                .status
                == 200,
        ]
    };
    for alternate in ["secret", "middle"] {
        fork.write(
            "objects/info/alternates",
            format!("../../{alternate}.git/objects\n"),
        );
        assert_eq!(learns("ann"), [true; 3], "{alternate}");
        assert_eq!(learns("bob"), [false; 3], "{alternate}");
    }
    git_as(&client, "bob", "clone --bare host:project ../copy.git").ok();

    std::fs::remove_dir_all(fork.path.join("objects")).unwrap();
    std::os::unix::fs::symlink("../secret.git/objects", fork.path.join("objects")).unwrap();
    assert!(learns("ann")[1]);
    assert_eq!(learns("bob"), [false; 3]);
}

#[test]
fn a_push_does_not_show_whether_an_unreadable_repository_exists() {
    let client = site();
    let http = HttpServer::start(&client, "--root root --export-all --user-header X-User");
    let answers = || {
        [
            "secret",
            "secret.git",
            "secret.git/.git",
            "secret.git/a",
            "secret.git/a/b.git",
        ]
        .map(|name| {
            let over_ssh = git_as(&client, "bob", &format!("push host:{name} main"));
            let request = format!("GET /{name}/info/refs?service=git-receive-pack");
            let over_http = http.request(&request, &["X-User: bob"], b"");
            assert_eq!(over_http.status, 404, "{name}");
            assert!(over_ssh.stderr.contains("does not appear to be"), "{name}");
            (over_ssh.code, over_ssh.stderr, over_http.body)
        })
    };
    let while_present = answers();
    std::fs::remove_dir_all(client.home().join("root/secret.git")).unwrap();
    assert_eq!(answers(), while_present);
    git_as(&client, "bob", "push host:absent main").fails_with("bob may not create 'absent'");
}
