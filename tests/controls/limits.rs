//! The limits on job slots, idle time, object size and refs per push, and how job slots are shared
//! between client identities.

use std::process::{Child, Command};

use super::{finish, read_until, start, start_fetch};
use crate::fronts::Pause;
use crate::support::{
    HTTP_BACKEND, HttpServer, RawPack, ReceivePack, Repo, Run, SHELL, UPLOAD_ARCHIVE, UploadPack,
    ZERO, eventually, fetch, pkt_lines, v2_request,
};

/// Creates a repository with `settings` under `packwire.*`, whose pack is larger than a pipe's
/// buffer. Returns the `want` line for that pack too.
fn repo_with_limits(settings: &[(&str, &str)]) -> (Repo, String) {
    let repo = Repo::new();
    let request = format!("want {}", repo.add_random_files(2, 1 << 20));
    repo.set_global_config("packwire.slotFile", repo.home().join("slots"));
    for (key, value) in settings {
        repo.set_global_config(&format!("packwire.{key}"), value);
    }
    (repo, request)
}

/// Builds the command that serves a version 2 fetch to `user` through `git-shell`.
fn shell_as(repo: &Repo, user: &str) -> Command {
    let mut shell = repo.program(SHELL, &format!("--user {user}"));
    shell
        .args(["-c", "git-upload-pack '.'"])
        .env("GIT_PROTOCOL", "version=2");
    shell
}

/// Encodes a whole version 2 session: one `fetch` with the arguments `request`, and the closing
/// flush.
fn whole_fetch(request: &str) -> Vec<u8> {
    pkt_lines(&format!("command=fetch\n0001\n{request}\ndone\n0000\n0000"))
}

/// Starts a fetch by `user`, and reads its output up to and including `mark`.
fn fetch_as(repo: &Repo, user: &str, request: &str, mark: &str) -> (Child, Vec<u8>) {
    let mut child = start(shell_as(repo, user), &whole_fetch(request));
    let seen = read_until(&mut child, mark.as_bytes());
    (child, seen)
}

/// Makes `server` block in its pack hook until `pause` is dropped. The client is then not the slow
/// side, so the server keeps its job slot.
fn paused(mut server: Command, pause: &Pause) -> Command {
    server.env(
        "GIT_CONFIG_PARAMETERS",
        format!("'uploadpack.packObjectsHook={}'", pause.script.display()),
    );
    server
}

/// Starts a fetch by `user` that keeps its job slot until `pause` is dropped.
fn busy_fetch_as(repo: &Repo, user: &str, request: &str, pause: &Pause) -> Child {
    start(paused(shell_as(repo, user), pause), &whole_fetch(request))
}

#[test]
fn work_past_the_limit_waits_or_is_refused_and_a_killed_job_frees_its_slot() {
    let (repo, request) = repo_with_limits(&[("maxJobs", "1"), ("maxQueue", "1")]);
    repo.git("config uploadpack.keepAlive 1");
    let log = repo.enable_audit_log();
    let pause = Pause::new(&repo);
    let mut holder = busy_fetch_as(&repo, "ann", &request, &pause);
    pause.await_arrivals(1);
    let (mut waiter, mut seen) = fetch_as(
        &repo,
        "bob",
        &request,
        "Waiting for one of the server's 1 job slots",
    );
    seen.extend(read_until(&mut waiter, b"\r"));

    let turned_away = fetch(&repo, &request);
    assert!(
        turned_away
            .fatal
            .starts_with("busy: the server's 1 job slots are in use and the queue is full")
            && turned_away.pack.is_empty()
    );
    assert_eq!(log().pop().unwrap()["outcome"], "busy");
    ReceivePack::ours(&repo)
        .send(
            &format!("{ZERO} {} refs/heads/new", repo.id("main")),
            &RawPack::empty(),
        )
        .assert_unpack_failed("busy");
    repo.git_command(&format!("archive --remote=. --exec={UPLOAD_ARCHIVE} main"))
        .run(b"")
        .fails_with("busy");
    UploadPack::ours(&repo).call_v2("ls-refs", "").ok();

    holder.kill().and_then(|()| holder.wait()).unwrap();
    assert_eq!(
        finish(waiter, &seen).sent_objects(&repo),
        repo.objects("main")
    );
    repo.assert_intact();
}

#[test]
fn a_quiet_client_gets_keepalives_until_its_wait_is_over() {
    let (repo, request) = repo_with_limits(&[("maxJobs", "1")]);
    let pause = Pause::new(&repo);
    let holder = busy_fetch_as(&repo, "ann", &request, &pause);
    pause.await_arrivals(1);
    let mut waiter = start_fetch(
        UploadPack::ours(&repo).config("uploadpack.keepAlive=1"),
        &repo,
        &format!("no-progress\n{request}"),
    );
    let waited = read_until(&mut waiter, b"0005\x01");
    assert!(
        UploadPack::ours(&repo)
            .config("packwire.queueTimeout=1")
            .fetch(&request)
            .fatal
            .contains("none came free in time")
    );
    drop(pause);
    finish(holder, b"").ok();
    finish(waiter, &waited).ok();
}

#[test]
fn one_users_backlog_does_not_hold_up_another() {
    let (repo, request) = repo_with_limits(&[("maxJobs", "2"), ("maxJobsPerUser", "1")]);
    let pause = Pause::new(&repo);
    let holder = busy_fetch_as(&repo, "ann", &request, &pause);
    pause.await_arrivals(1);
    let (backlog, waited) = fetch_as(
        &repo,
        "ann",
        &request,
        "Waiting for one of your 1 job slots",
    );
    let (other, seen) = fetch_as(&repo, "bob", &request, "PACK");
    finish(other, &seen).ok();
    drop(pause);
    finish(holder, b"").ok();
    finish(backlog, &waited).ok();
    repo.set_global_config("packwire.slotFile", "");
    assert!(
        fetch(&repo, &request)
            .stderr
            .contains("needs packwire.slotFile")
    );
}

#[test]
fn a_stalled_client_releases_its_slot_when_another_waits() {
    let check = |queue: &str, stall: &(dyn Fn(&Repo, &str) -> Child + Sync)| {
        let (repo, request) = repo_with_limits(&[("maxJobs", "1"), ("maxQueue", queue)]);
        let log = repo.enable_audit_log();
        let mut holder = stall(&repo, &request);
        eventually(|| {
            fetch(&repo, &request);
            holder.try_wait().unwrap()
        });
        assert!(log().iter().any(|line| {
            line["reason"]
                .to_string()
                .contains("had to give up its job slot")
        }));
        assert_eq!(
            fetch(&repo, &request).sent_objects(&repo),
            repo.objects("main")
        );
        repo.assert_intact();
    };
    let unread_fetch = |repo: &Repo, request: &str| fetch_as(repo, "ann", request, "PACK").0;
    let unread_archive = |repo: &Repo, _: &str| {
        let mut child = start(
            repo.program(UPLOAD_ARCHIVE, "."),
            &pkt_lines("argument main\n0000"),
        );
        read_until(&mut child, b"pax_global_header");
        child
    };
    let half_a_push = |repo: &Repo, _: &str| {
        let request = ReceivePack::ours(repo).request(
            &format!("{ZERO} {} refs/heads/new", repo.id("main")),
            b"PACK",
        );
        let child = start(ReceivePack::ours(repo).into_command(""), &request);
        eventually(|| repo.files("tmp_pack").pop());
        child
    };
    std::thread::scope(|scope| {
        scope.spawn(|| check("64", &unread_fetch));
        scope.spawn(|| check("0", &unread_fetch));
        scope.spawn(|| check("64", &unread_archive));
        scope.spawn(|| check("64", &half_a_push));
    });
}

#[test]
fn a_client_that_reads_in_bursts_releases_its_slot_only_for_another_user() {
    let (repo, request) = repo_with_limits(&[("maxJobs", "1"), ("queueTimeout", "5")]);
    let (mut holder, _) = fetch_as(&repo, "ann", &request, "PACK");
    std::io::Read::read_exact(holder.stdout.as_mut().unwrap(), &mut vec![0; 512 << 10]).unwrap();
    let (own, seen) = fetch_as(&repo, "ann", &request, "Waiting");
    assert!(finish(own, &seen).fatal.contains("none came free in time"));

    let (other, seen) = fetch_as(&repo, "bob", &request, "Waiting");
    assert_eq!(
        finish(other, &seen).sent_objects(&repo),
        repo.objects("main")
    );
    assert_eq!(holder.wait().unwrap().code(), Some(128));
}

#[test]
fn a_push_needs_no_slot_until_its_pack_starts() {
    let (repo, request) = repo_with_limits(&[("maxJobs", "1"), ("maxQueue", "0")]);
    let commands = ReceivePack::ours(&repo)
        .request(&format!("{ZERO} {} refs/heads/new", repo.id("main")), b"");
    let mut push = start(ReceivePack::ours(&repo).into_command(""), &commands);
    let seen = read_until(&mut push, b"\n0000");
    fetch(&repo, &request).ok();
    std::io::Write::write_all(push.stdin.as_mut().unwrap(), &RawPack::empty()).unwrap();
    finish(push, &seen).ok();
    assert_eq!(repo.id("new"), repo.id("main"));
}

#[test]
fn one_user_cannot_monopolize_the_queue_or_the_next_slot() {
    let (repo, request) = repo_with_limits(&[("maxJobs", "2"), ("maxQueue", "2")]);
    let pause = Pause::new(&repo);
    let mut holders = [(); 2].map(|()| busy_fetch_as(&repo, "ann", &request, &pause));
    pause.await_arrivals(2);
    let mut backlog = [(); 2].map(|()| {
        let mut child = busy_fetch_as(&repo, "ann", &request, &pause);
        let seen = read_until(&mut child, b"Waiting");
        (child, seen)
    });
    let mut other = start(shell_as(&repo, "bob"), &whole_fetch(&request));
    let mut seen = read_until(&mut other, b"Waiting");
    eventually(|| {
        backlog
            .iter_mut()
            .find_map(|(child, _)| child.try_wait().unwrap())
    });
    // The next progress line shows that bob's request has had time to claim the next free slot.
    seen.extend(read_until(&mut other, b"\r"));

    holders[0].kill().unwrap();
    assert_eq!(
        finish(other, &seen).sent_objects(&repo),
        repo.objects("main")
    );
    drop(pause);
    let mut fatal = backlog.map(|(child, seen)| finish(child, &seen).fatal);
    fatal.sort();
    assert!(
        fatal[0].is_empty() && fatal[1].contains("the queue is full"),
        "{fatal:?}"
    );
    for holder in holders {
        holder.wait_with_output().unwrap();
    }
}

#[test]
fn every_spelling_of_an_address_is_one_client_identity_distinct_from_users() {
    let (repo, request) = repo_with_limits(&[("maxJobsPerUser", "1"), ("maxQueue", "0")]);
    let body = v2_request(&repo, "fetch", &format!("{request}\ndone"));
    let cgi = |variable: &str, value: &str| {
        let mut cgi = repo.program(HTTP_BACKEND, "");
        cgi.env(variable, value)
            .env("CONTENT_LENGTH", body.len().to_string())
            .envs([
                ("REQUEST_METHOD", "POST"),
                ("GIT_HTTP_EXPORT_ALL", "1"),
                ("PATH_TRANSLATED", "./git-upload-pack"),
                ("HTTP_GIT_PROTOCOL", "version=2"),
                ("CONTENT_TYPE", "application/x-git-upload-pack-request"),
            ]);
        cgi
    };
    let pause = Pause::new(&repo);
    let holders = ["192.0.2.7", "[2001:db8::1]"]
        .map(|address| start(paused(cgi("REMOTE_ADDR", address), &pause), &body));
    pause.await_arrivals(2);
    for (variable, value, is_same) in [
        ("REMOTE_ADDR", "::ffff:192.0.2.7", true),
        ("REMOTE_ADDR", "2001:DB8:0:0:ffff::2", true),
        ("REMOTE_ADDR", "2001:db8:0:1::1", false),
        ("REMOTE_ADDR", "192.0.2.8", false),
        ("REMOTE_USER", "192.0.2.7", false),
    ] {
        assert_eq!(
            cgi(variable, value)
                .run(&body)
                .stderr
                .contains("busy: your"),
            is_same,
            "{value}"
        );
    }
    drop(pause);
    for holder in holders {
        assert!(holder.wait_with_output().unwrap().status.success());
    }
}

#[test]
fn a_queued_fetch_does_not_block_others_who_want_the_same_pack() {
    let (repo, request) =
        repo_with_limits(&[("maxJobs", "2"), ("maxJobsPerUser", "1"), ("maxQueue", "1")]);
    repo.add_random_files(1, 10);
    repo.set_global_config("packwire.cacheDir", repo.home().join("cache"));
    let pause = Pause::new(&repo);
    let holder = busy_fetch_as(&repo, "ann", &request, &pause);
    pause.await_arrivals(1);
    // These requests are more than the queue holds, but they share one cache entry and so one job.
    let waiters = [(); 3].map(|()| {
        fetch_as(
            &repo,
            "ann",
            &request,
            "Waiting for one of your 1 job slots",
        )
    });

    let (other, seen) = fetch_as(&repo, "bob", &request, "packfile");
    let pack = finish(other, &seen).ok().pack;
    for (waiter, seen) in waiters {
        assert!(finish(waiter, &seen).ok().pack == pack);
    }
    drop(pause);
    finish(holder, b"").ok();
}

#[test]
fn a_hook_can_push_on_the_same_host_with_only_one_job_slot() {
    let (client, _) = repo_with_limits(&[("maxJobs", "1"), ("maxQueue", "0")]);
    let server = client.init_sibling("target.git", "");
    let mirror = client.init_sibling("mirror.git", "");
    server.write_script(
        "hooks/post-receive",
        &format!(
            "git push --receive-pack='{}' --mirror ../mirror.git",
            crate::support::RECEIVE_PACK
        ),
    );
    client.push_to(&server, "main").run(b"").ok();
    assert_eq!(mirror.refs(), client.refs());
}

#[test]
fn every_service_times_out_on_an_idle_client() {
    let (repo, _) = Repo::linear(1);
    repo.set_global_config("packwire.idleTimeout", "1");
    repo.git("config packwire.idleTimeout 0");
    let half_a_push = ReceivePack::ours(&repo).request(
        &format!("{ZERO} {} refs/heads/new", repo.id("main")),
        b"PACK",
    );
    let mut cgi = repo.program(HTTP_BACKEND, "");
    cgi.envs([
        ("REQUEST_METHOD", "POST"),
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("PATH_TRANSLATED", "./git-upload-pack"),
        ("CONTENT_TYPE", "application/x-git-upload-pack-request"),
    ]);
    let mut shell = repo.program(SHELL, "");
    shell.args(["-c", "git-upload-pack '.'"]);
    let daemon = crate::fronts::start_daemon(&repo, "--export-all");
    let http = HttpServer::start(&repo, "--export-all");
    let connections = [
        daemon.connect(b"001bgit-upload-pack /server"),
        http.process.connect(b"POST /server/git-upload-pack HTTP/1.0\r\nContent-Type: application/x-git-upload-pack-request\r\nContent-Length: 9\r\n\r\n"),
    ];
    let children = [
        start(UploadPack::ours(&repo).into_command(2, ""), b""),
        start(ReceivePack::ours(&repo).into_command(""), &half_a_push),
        start(repo.program(UPLOAD_ARCHIVE, "."), b""),
        start(shell, b""),
        start(cgi, b""),
    ];
    for mut child in children {
        let _open = child.stdin.take();
        let output = child.wait_with_output().unwrap();
        assert!(
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
                .contains("timed out after 1 s")
        );
    }
    for mut connection in connections {
        std::io::copy(&mut connection, &mut std::io::sink()).unwrap();
    }
    assert!(daemon.log().contains("timed out") && http.process.log().contains("408"));
    repo.assert_intact();
}

#[test]
fn an_object_over_the_limit_is_named_in_any_form() {
    let client = Repo::new();
    let server = client.init_sibling("target.git", "");
    client.set_global_config("packwire.maxObjectSize", "1k");
    server.git("config packwire.maxObjectSize 1g");
    client.add_random_files(1, 1024);
    client.push_to(&server, "main").run(b"").ok();
    let before = server.objects("--all");
    let base = client.id("main:noise/0");
    for len in [1025, 5 << 20] {
        client.add_random_files(1, len);
        let reason = format!(
            "blob {} has {len} bytes, but packwire.maxObjectSize is 1024",
            client.id("main:noise/0")
        );
        client.push_to(&server, "main").run(b"").fails_with(&reason);
        client.git("update-ref refs/heads/main main~1");
    }
    let twice = RawPack::default()
        .ref_delta(&base, &[0x80, 8, 0x80, 16, 0xa0, 4, 0xa0, 4])
        .finish();
    ReceivePack::ours(&server)
        .send(&format!("{ZERO} {base} refs/tags/a"), &twice)
        .assert_unpack_failed("has 2048 bytes");
    assert_eq!(server.objects("--all"), before);
    server.assert_intact();
}

#[test]
fn too_many_refs_refuse_the_whole_push() {
    let (client, _) = Repo::linear(1);
    let server = client.init_sibling("target.git", "");
    server.git("config packwire.maxRefsPerPush 2");
    client
        .push_to(&server, "main:a main:b main:c")
        .run(b"")
        .fails_with("has 3 refs, but packwire.maxRefsPerPush is 2: 'refs/heads/c'");
    assert_eq!(server.files("").len(), 2, "only HEAD and config");
    client.push_to(&server, "main:a main:b").run(b"").ok();
}
