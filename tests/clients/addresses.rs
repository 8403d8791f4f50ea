//! How a client turns a URL into a connection: ssh arguments, proxies, and `protocol.allow`. No
//! part of a URL may become an option of another program.

use std::fs;

use crate::support::{FETCH_PACK, Repo, Run, SEND_PACK};

/// Writes a program that only records its arguments, and returns its path.
fn recorder(repo: &Repo, name: &str) -> String {
    repo.at_home()
        .write_script(name, "printf '%s|' \"$@\" >\"$HOME/arguments\"")
        .display()
        .to_string()
}

/// Takes the arguments that a [`recorder`] has saved. Returns `None` if none ran since the last
/// call.
fn recorded(repo: &Repo) -> Option<String> {
    let path = repo.home().join("arguments");
    let arguments = fs::read_to_string(&path).ok()?;
    fs::remove_file(&path).unwrap();
    Some(arguments)
}

#[test]
fn ssh_programs_get_the_arguments_that_git_gives() {
    let repo = Repo::new();
    let urls = [
        "host:repo",
        "user@host:~other/it's!",
        "ssh://host/~/repo",
        "ssh://user@host:2222/a%20b",
        "git+ssh://[::1]:22/repo",
        "[host:23]:repo",
        "ssh://user@[::1]/repo",
        "[::1]:repo",
        "ssh://host:/repo",
    ];
    for (name, variable, variant) in [
        ("ssh", "GIT_SSH", "auto"),
        ("plink.exe", "GIT_SSH", "auto"),
        ("TortoisePlink", "GIT_SSH_COMMAND", "auto"),
        ("wrapper", "GIT_SSH_COMMAND", "auto"),
        ("wrapper", "GIT_SSH", "putty"),
    ] {
        let program = recorder(&repo, name);
        for url in urls {
            let [ours, gits] = [
                repo.program(FETCH_PACK, url),
                repo.git_command(&format!("fetch-pack {url}")),
            ]
            .map(|mut command| {
                command
                    .env(variable, &program)
                    .env("GIT_SSH_VARIANT", variant)
                    .run(b"")
                    .fails_with("Could not read from remote");
                recorded(&repo).unwrap()
            });
            assert_eq!(ours, gits, "{name} {url}");
        }
    }
}

#[test]
fn an_address_never_becomes_an_option_or_a_second_line() {
    let repo = Repo::new();
    let program = recorder(&repo, "ssh");
    for (url, message) in [
        ("ssh://-oProxyCommand=x/repo", "strange hostname"),
        ("ssh://%2doProxyCommand=x/repo", "strange hostname"),
        ("ssh://-user@host/repo", "strange hostname"),
        ("user@-host:repo", "strange hostname"),
        ("[-host]:repo", "strange hostname"),
        ("host:-repo", "strange pathname"),
        ("-repo", "strange pathname"),
        ("git://host:-1/repo", "strange port"),
        ("git://host/re%0apo", "newline is forbidden"),
        ("ext://sh", "is not supported"),
        ("http://-host/repo", "malformed"),
    ] {
        for client in [FETCH_PACK, SEND_PACK] {
            let mut command = repo.program(client, &format!("-- {url}"));
            command
                .env("GIT_SSH", &program)
                .env("GIT_PROXY_COMMAND", &program)
                .run(b"")
                .fails_with(message);
            assert_eq!(recorded(&repo), None, "{url}");
        }
    }
}

#[test]
fn protocols_can_be_forbidden() {
    let (repo, _) = Repo::linear(1);
    let fetch = |variable, value| {
        repo.program(FETCH_PACK, ". HEAD")
            .env(variable, value)
            .run(b"")
    };
    fetch("GIT_ALLOW_PROTOCOL", "ssh:https").fails_with("transport 'file' not allowed");
    fetch("GIT_PROTOCOL_FROM_USER", "0").fails_with("transport 'file' not allowed");
    repo.git("config protocol.allow never");
    fetch("GIT_PROTOCOL_FROM_USER", "1").fails_with("transport 'file' not allowed");
    repo.git("config protocol.file.allow user");
    fetch("GIT_PROTOCOL_FROM_USER", "1").ok();
}

#[test]
fn gits_daemon_is_reached_directly_and_through_a_proxy() {
    let (server, commits) = Repo::linear(2);
    let client = server.init_sibling("client.git", "");
    let words = format!(
        "daemon --inetd --export-all --enable=receive-pack --interpolated-path={}/%H%D",
        server.home().display()
    );
    let home = server.at_home();
    home.write_script(
        "proxy",
        &format!("echo \"$@\" >\"$HOME/arguments\"\nexec git {words}"),
    );
    for host in ["127.0.0.1", "git.example.com"] {
        home.write(
            format!("{host}/repo"),
            format!("gitdir: {}", server.path.display()),
        );
    }

    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("git://{}/repo", listener.local_addr().unwrap());
    let mut daemon = home.git_command(&words);
    let serving = std::thread::spawn(move || {
        let socket = std::os::fd::OwnedFd::from(listener.accept().unwrap().0);
        daemon
            .stdin(socket.try_clone().unwrap())
            .stdout(socket)
            .status()
            .unwrap()
    });
    assert_eq!(
        client
            .program(FETCH_PACK, &format!("{url} HEAD"))
            .run(b"")
            .ok(),
        format!("{} HEAD", commits[1])
    );
    assert!(serving.join().unwrap().success());

    client
        .git_command("config core.gitProxy")
        .arg(format!("{}/proxy for example.com", server.home().display()))
        .run(b"")
        .ok();
    client
        .program(
            SEND_PACK,
            &format!("git://git.example.com/repo {}:refs/heads/new", commits[0]),
        )
        .run(b"")
        .ok();
    assert_eq!(
        (server.id("new"), recorded(&server).unwrap()),
        (commits[0].clone(), "git.example.com 9418\n".into())
    );
}
