//! The audit log: one line for each request, with its true outcome and the state of the sandbox,
//! and never a credential.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

use serde_json::{Value, json};

use super::settings::without_permission_override;
use crate::fronts::{start_daemon, through_shell};
use crate::support::{
    HTTP_BACKEND, HttpServer, RawPack, ReceivePack, Repo, Run, SHELL, UPLOAD_ARCHIVE, UploadPack,
    ZERO, eventually, fetch, pkt_lines,
};

/// The values of the space-separated fields `names` in a log line, as a JSON array.
fn fields(line: &Value, names: &str) -> Value {
    names.split(' ').map(|name| line[name].clone()).collect()
}

#[test]
fn a_fetch_and_a_push_each_leave_one_full_line() {
    let (client, commits) = Repo::linear(2);
    let server = client.init_sibling("target.git", "");
    let log = client.enable_audit_log();
    server.write_script("hooks/update", "test $1 = refs/heads/main");
    let mut push = through_shell(&client, "--user ann", "push host:target main main:other");
    push.env("GIT_USER_AGENT", "tool/1")
        .env("SSH_CONNECTION", "127.0.0.9 1 127.0.0.1 22")
        .run(b"");
    let reply = UploadPack::ours(&server).send_raw(
        2,
        "--stateless-rpc",
        &crate::support::pkt_lines(&format!(
            "command=fetch\nagent=a\x1b\"b\n0001\nwant {}\ndone\n0000",
            commits[0]
        )),
    );

    let [push, fetch] = &log()[..] else {
        panic!("{:?}", log())
    };
    let path = server.path.canonicalize().unwrap();
    assert_eq!(
        fields(
            push,
            "format user address transport service repository protocol agent objects outcome reason"
        ),
        json!([
            1,
            "ann",
            "127.0.0.9",
            "ssh",
            "receive-pack",
            path,
            0,
            "tool/1",
            client.objects("main").len(),
            "partial",
            "hook declined"
        ])
    );
    let update =
        |name, result| json!({ "name": name, "old": ZERO, "new": commits[1], "result": result });
    assert_eq!(
        push["refs"],
        json!([
            update("refs/heads/main", "ok"),
            update("refs/heads/other", "hook declined")
        ])
    );
    assert_eq!(
        fields(
            fetch,
            "transport service protocol agent objects sandbox outcome"
        ),
        json!([
            "local",
            "upload-pack",
            2,
            "a\\u{1b}\"b",
            client.objects("main~1").len(),
            "on",
            "ok"
        ])
    );
    assert!(
        fetch["bytes_out"].as_u64().unwrap() > reply.pack.len() as u64
            && push["bytes_in"].as_u64().unwrap() > 500
    );
    let phases = |line: &Value| {
        line["ms"]
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(
        [phases(push), phases(fetch)],
        [
            "request receive verify update afterwards",
            "request select write"
        ]
    );
}

#[test]
fn refusals_are_logged_with_their_real_reason_and_credentials_never() {
    let (client, _) = Repo::linear(1);
    let server = client.init_sibling("target.git", "");
    let log = client.enable_audit_log();
    server.git("config receive.advertisePushOptions true");
    let daemon = start_daemon(&client, "");
    let http = HttpServer::start(&client, "--export-all --user-header X-User");
    for name in ["server", "absent"] {
        client
            .git_command(&format!("ls-remote git://127.0.0.1:{}/{name}", daemon.port))
            .run(b"")
            .fails_with("access denied");
    }
    assert_eq!(
        fields(&log()[0], "user address transport outcome reason"),
        json!([
            null,
            "127.0.0.1",
            "git",
            "refused",
            "repository not exported"
        ])
    );
    assert!(
        log()[1]["reason"]
            .as_str()
            .unwrap()
            .contains("does not appear to be a git repository")
    );

    let headers = "-c http.extraHeader=X-User:ann -c http.extraHeader=Authorization:hunter2";
    let url = http.url("target").replace("//", "//ann:hunter2@");
    client.git(&format!("{headers} push -o token=hunter2 {url} main"));
    client.git(&format!("{headers} ls-remote -o token=hunter2 {url}"));
    http.get("/target/info/refs?service=git-upload-pack&token=hunter2");
    let lines = eventually(|| Some(log()).filter(|lines| lines.len() == 7));
    assert_eq!(
        fields(&lines[3], "user transport service outcome"),
        json!(["ann", "http", "receive-pack", "ok"])
    );
    assert!(!(format!("{lines:?}") + &http.process.log()).contains("hunter2"));
}

#[test]
fn the_log_can_go_to_syslog_and_a_request_that_cannot_be_logged_is_refused() {
    let (repo, _) = Repo::linear(1);
    let logger = UnixDatagram::bind(repo.home().join("socket")).unwrap();
    repo.set_global_config("packwire.logToSyslog", "true");
    repo.set_global_config("packwire.syslogSocket", repo.home().join("socket"));
    repo.git(&format!(
        "config packwire.logFile {}/chosen-by-the-repository",
        repo.home().display()
    ));
    UploadPack::ours(&repo).advertise(2).ok();
    let mut buffer = [0; 4096];
    let len = logger.recv(&mut buffer).unwrap();
    let (header, line) = str::from_utf8(&buffer[..len])
        .unwrap()
        .split_once(": ")
        .unwrap();
    assert!(header.starts_with("<30>packwire["), "{header}");
    assert_eq!(
        serde_json::from_str::<Value>(line).unwrap()["outcome"],
        "ok"
    );
    assert!(!repo.home().join("chosen-by-the-repository").exists());

    drop(logger);
    let refused = UploadPack::ours(&repo).advertise(2);
    assert!(refused.lines.is_empty() && refused.stderr.contains("cannot open the audit log"));
}

#[test]
fn the_sandbox_confines_the_programs_and_is_off_when_a_hook_must_run() {
    let (repo, commits) = Repo::linear(1);
    let log = repo.enable_audit_log();
    let want = format!("want {}", commits[0]);
    let state = || log().pop().unwrap()["sandbox"].as_str().unwrap().to_owned();
    let archive = || {
        repo.git_command(&format!("archive --remote=. --exec={UPLOAD_ARCHIVE} main"))
            .run(b"")
    };
    // The sandbox is set up before this symbolic link is found, so it does not allow the target.
    let blob = repo.loose_path(&repo.id("main:file"));
    std::fs::rename(&blob, repo.home().join("elsewhere")).unwrap();
    std::os::unix::fs::symlink(repo.home().join("elsewhere"), blob).unwrap();
    repo.git("config packwire.sandbox false");
    assert!(
        fetch(&repo, &want).stderr.contains("Permission denied"),
        "this test needs a kernel with Landlock"
    );
    archive().fails_with("Permission denied");

    UploadPack::ours(&repo)
        .config("packwire.sandbox=false")
        .fetch(&want)
        .ok();
    assert_eq!(state(), "off: packwire.sandbox is false");
    let hooked = UploadPack::ours(&repo)
        .env("PATH", std::env::var("PATH").unwrap())
        .config("uploadpack.packObjectsHook=env");
    assert_eq!(
        hooked.fetch(&want).sent_objects(&repo),
        repo.objects("main")
    );
    assert_eq!(state(), "off: uploadpack.packObjectsHook runs a program");
    repo.git("config filter.any.smudge cat");
    archive().ok();
    assert_eq!(state(), "off: filter.<driver> runs a program");
}

#[test]
fn the_sandbox_allows_a_repository_that_is_built_of_links() {
    let (real, commits) = Repo::linear(2);
    real.git("gc --quiet");
    let linked = real.init_sibling("linked.git", "");
    for name in ["objects/pack", "refs", "packed-refs"] {
        let _ = std::fs::remove_dir_all(linked.path.join(name));
        std::os::unix::fs::symlink(real.path.join(name), linked.path.join(name)).unwrap();
    }
    assert_eq!(linked.clone_to("copy.git", "").id("main"), commits[1]);
}

#[test]
fn a_request_that_never_reaches_a_repository_is_logged_too() {
    let (client, _) = Repo::linear(1);
    let log = client.enable_audit_log();
    let mut count = 0;
    let mut assert_logged = |transport: &str, reason: &str| {
        count += 1;
        let lines = eventually(|| Some(log()).filter(|lines| lines.len() >= count));
        let line = &lines[count - 1];
        assert_eq!(
            fields(line, "transport outcome"),
            json!([transport, "refused"]),
            "{line}"
        );
        assert!(
            line["reason"].as_str().unwrap().contains(reason) && lines.len() == count,
            "{lines:?}"
        );
    };
    for (line, reason) in [
        ("git-upload-pack '../x'", "bad path '../x'"),
        ("git-receive-pack '-x'", "bad argument"),
        ("git-upload-pack unquoted", "bad argument"),
        ("login hunter2", "unrecognized command 'login'"),
    ] {
        client
            .at_home()
            .program(SHELL, "--root . -c")
            .arg(line)
            .env("SSH_CONNECTION", "127.0.0.9")
            .run(b"");
        assert_logged("ssh", reason);
    }
    let http = HttpServer::start(&client, "--export-all --user-header X-User");
    for (line, headers, reason) in [
        ("GET /../x/HEAD", &[][..], "bad path"),
        (
            "GET /server/config?token=hunter2",
            &[],
            "Request not supported",
        ),
        (
            "GET /server/info/refs?service=git-other",
            &[],
            "Unsupported service",
        ),
        ("PUT /server/HEAD", &[], "'PUT' is not allowed"),
        (
            "GET /server/HEAD",
            &["X-User: a", "X-User: b"],
            "named twice",
        ),
    ] {
        http.request(line, headers, b"");
        assert_logged("http", reason);
    }
    let variables = [
        ("REQUEST_METHOD", "GET"),
        ("GIT_PROJECT_ROOT", "/a"),
        ("PATH_INFO", "/../HEAD"),
    ];
    client.program(HTTP_BACKEND, "").envs(variables).run(b"");
    assert_logged("http", "aliased");

    let hook = client
        .at_home()
        .write_script("decline", "echo closed today; exit 1");
    let daemon = start_daemon(
        &client,
        &format!("--export-all --access-hook={}", hook.display()),
    );
    daemon.exchange(&pkt_lines("git-other /server"));
    assert_logged("git", "Protocol error");
    daemon.exchange(&pkt_lines("git-upload-pack /server"));
    assert_logged("git", "declined by the access hook: closed today");
    assert!(!format!("{:?}", log()).contains("hunter2"));
}

#[test]
fn a_failed_request_is_logged_with_its_outcome_and_the_hooks_output() {
    let (server, commits) = Repo::linear(1);
    let log = server.enable_audit_log();
    let command = format!("{ZERO} {} refs/heads/new", commits[0]);
    let last = |names: &str| fields(&log().pop().unwrap(), names);
    for (hook, subject) in [
        ("pre-receive", None),
        ("update", Some("refs/heads/new")),
        ("reference-transaction", None),
    ] {
        let script = server.write_script(&format!("hooks/{hook}"), "echo no ticket >&2; exit 1");
        ReceivePack::ours(&server).send(&command, &RawPack::empty());
        let mut refusal = json!({ "hook": hook, "output": "no ticket" });
        if let Some(name) = subject {
            refusal["ref"] = name.into();
        }
        assert_eq!(last("outcome hooks"), json!(["refused", [refusal]]));
        std::fs::remove_file(script).unwrap();
    }

    let slots = format!(
        "packwire.maxJobs=1 packwire.maxQueue=0 packwire.slotFile={}/slots",
        server.home().display()
    );
    let holder = ReceivePack::ours(&server).config(&slots);
    let request = holder.request(&command, b"PACK");
    let mut holder = super::start(holder.into_command("--stateless-rpc"), &request);
    eventually(|| {
        server
            .path
            .join("objects")
            .read_dir()
            .unwrap()
            .flatten()
            .find(|entry| entry.file_name().to_string_lossy().starts_with("tmp_"))
    });
    ReceivePack::ours(&server)
        .config(&slots)
        .send(&command, &RawPack::empty());
    assert_eq!(last("outcome"), json!(["busy"]));
    drop(holder.stdin.take());
    holder.wait_with_output().unwrap();
    assert_eq!(last("outcome"), json!(["disconnected"]));

    server.write(server.loose_path(&server.id("main:file")), "damaged");
    fetch(&server, &format!("want {}", commits[0]));
    assert_eq!(last("outcome"), json!(["error"]));
    assert!(
        last("reason").to_string().contains(&server.id("main:file")),
        "{}",
        last("reason")
    );
}

#[test]
fn a_connection_that_the_listener_turns_away_is_logged() {
    let (repo, _) = Repo::linear(1);
    let log = repo.enable_audit_log();
    let daemon = start_daemon(&repo, "--init-timeout=1");
    let http = HttpServer::start(&repo, "--init-timeout 1");
    let _silent = [daemon.connect(b"00"), http.process.connect(b"GET")];
    let lines = eventually(|| Some(log()).filter(|lines| lines.len() == 2));
    for transport in ["git", "http"] {
        let line = lines
            .iter()
            .find(|line| line["transport"] == transport)
            .unwrap();
        let expected = json!([
            "127.0.0.1",
            "unknown",
            "refused",
            "timed out waiting for the request"
        ]);
        assert_eq!(fields(line, "address service outcome reason"), expected);
    }
}

#[test]
fn a_record_starts_on_a_line_of_its_own() {
    let (repo, _) = Repo::linear(1);
    let path = repo.home().join("audit.log");
    repo.set_global_config("packwire.logFile", &path);
    let fetch = format!("git-upload-pack '{}'", repo.path.display());
    for (mode, before, separator) in [
        (0o600, "", ""),
        (0o600, "{}\n", ""),
        (0o600, "{}\n{\"form", "\n"),
        (0o200, "", ""),
        (0o200, "{}\n", ""),
    ] {
        fs::write(&path, before).unwrap();
        // A reader that holds a lock does not stop the server.
        let reader = fs::File::open(&path).unwrap();
        reader.lock_shared().unwrap();
        fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
        without_permission_override(&repo, SHELL)
            .args(["-c", &fetch])
            .run(b"0000")
            .ok();

        fs::set_permissions(&path, Permissions::from_mode(0o600)).unwrap();
        let text = fs::read_to_string(&path).unwrap();
        let added = text.strip_prefix(&format!("{before}{separator}")).unwrap();
        assert!(added.starts_with('{') && added.ends_with("}\n"), "{text}");
        let record: Value = serde_json::from_str(added).unwrap();
        assert_eq!(record["outcome"], "ok", "{mode:o} {before}");
    }
}
