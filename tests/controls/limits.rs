//! Caps on jobs, idle time, object size and refs.

use std::process::Child;

use super::{finish, read_until, start, start_fetch};
use crate::support::{Http, Push, RawPack, Repo, Run, SHELL, Server, UPLOAD_ARCHIVE, ZERO, fetch, packets};

/// A repository whose pack is larger than any pipe, and a request for it.
fn limited(settings: &[(&str, &str)]) -> (Repo, String) {
    let repo = Repo::new();
    let request = format!("want {}", repo.add_noise(2, 1 << 20));
    repo.set_globally("packwire.slotFile", repo.home().join("slots"));
    settings.iter().for_each(|(key, value)| repo.set_globally(&format!("packwire.{key}"), value));
    (repo, request)
}

/// A fetch by `user` that has got as far as `mark`.
fn fetch_as(repo: &Repo, user: &str, request: &str, mark: &str) -> (Child, Vec<u8>) {
    let mut shell = repo.client(SHELL, &format!("--user {user}"));
    shell.args(["-c", "git-upload-pack '.'"]).env("GIT_PROTOCOL", "version=2");
    let mut child = start(shell, &packets(&format!("command=fetch\n0001\n{request}\ndone\n0000\n0000")));
    let seen = read_until(&mut child, mark.as_bytes());
    (child, seen)
}

#[test]
fn work_past_the_cap_waits_then_is_told_busy_and_a_killed_job_frees_its_slot() {
    let (repo, request) = limited(&[("maxJobs", "1"), ("maxQueue", "1")]);
    repo.git("config uploadpack.keepAlive 1");
    let log = repo.audit();
    let (mut holder, _) = fetch_as(&repo, "ann", &request, "PACK");
    let (mut waiter, mut seen) = fetch_as(&repo, "bob", &request, "Waiting for one of the server's 1 job slots");
    seen.extend(read_until(&mut waiter, b"\r"));

    let turned_away = fetch(&repo, &request);
    assert!(
        turned_away.fatal.starts_with("busy: the server's 1 job slots are in use and the queue is full")
            && turned_away.pack.is_empty()
    );
    assert_eq!(log().pop().unwrap()["outcome"], "busy");
    Push::ours(&repo)
        .send(&format!("{ZERO} {} refs/heads/new", repo.id("main")), &RawPack::empty())
        .unpack_failed("busy");
    repo.command(&format!("archive --remote=. --exec={UPLOAD_ARCHIVE} main")).run(b"").fails_with("busy");
    Server::ours(&repo).call("ls-refs", "").ok();

    holder.kill().and_then(|()| holder.wait()).unwrap();
    assert_eq!(finish(waiter, &seen).ids(&repo), repo.objects("main"));
    repo.assert_sound();
}

#[test]
fn a_quiet_client_gets_keepalives_until_its_wait_is_over() {
    let (repo, request) = limited(&[("maxJobs", "1")]);
    let (holder, seen) = fetch_as(&repo, "ann", &request, "PACK");
    let mut waiter =
        start_fetch(Server::ours(&repo).config("uploadpack.keepAlive=1"), &repo, &format!("no-progress\n{request}"));
    let waited = read_until(&mut waiter, b"0005\x01");
    assert!(
        Server::ours(&repo).config("packwire.queueTimeout=1").fetch(&request).fatal.contains("none came free in time")
    );
    finish(holder, &seen).ok();
    finish(waiter, &waited).ok();
}

#[test]
fn one_users_backlog_does_not_hold_up_another() {
    let (repo, request) = limited(&[("maxJobs", "2"), ("maxJobsPerUser", "1")]);
    let fetches = [("ann", "PACK"), ("ann", "Waiting for one of your 1 job slots"), ("bob", "PACK")];
    for (child, seen) in fetches.map(|(user, mark)| fetch_as(&repo, user, &request, mark)) {
        finish(child, &seen).ok();
    }
    repo.set_globally("packwire.slotFile", "");
    assert!(fetch(&repo, &request).stderr.contains("needs packwire.slotFile"));
}

#[test]
fn a_hook_can_push_on_the_same_host_under_a_cap_of_one() {
    let (client, _) = limited(&[("maxJobs", "1"), ("maxQueue", "0")]);
    let (server, mirror) = (client.sibling("target.git", ""), client.sibling("mirror.git", ""));
    server.write_script(
        "hooks/post-receive",
        &format!("git push --receive-pack='{}' --mirror ../mirror.git", crate::support::RECEIVE_PACK),
    );
    client.push_to(&server, "main").run(b"").ok();
    assert_eq!(mirror.refs(), client.refs());
}

#[test]
fn every_service_gives_up_on_an_idle_client() {
    let (repo, _) = Repo::linear(1);
    repo.set_globally("packwire.idleTimeout", "1");
    repo.git("config packwire.idleTimeout 0");
    let half_a_push = Push::ours(&repo).request(&format!("{ZERO} {} refs/heads/new", repo.id("main")), b"PACK");
    let mut cgi = repo.client(crate::support::HTTP_BACKEND, "");
    cgi.envs([
        ("REQUEST_METHOD", "POST"),
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("PATH_TRANSLATED", "./git-upload-pack"),
        ("CONTENT_TYPE", "application/x-git-upload-pack-request"),
    ]);
    let mut shell = repo.client(SHELL, "");
    shell.args(["-c", "git-upload-pack '.'"]);
    let (daemon, http) = (crate::fronts::start_daemon(&repo, "--export-all"), Http::start(&repo, "--export-all"));
    let connections = [
        daemon.connect(b"001bgit-upload-pack /server"),
        http.0.connect(b"POST /server/git-upload-pack HTTP/1.0\r\nContent-Type: application/x-git-upload-pack-request\r\nContent-Length: 9\r\n\r\n"),
    ];
    let children = [
        start(Server::ours(&repo).prepare(2, ""), b""),
        start(Push::ours(&repo).prepare(""), &half_a_push),
        start(repo.client(UPLOAD_ARCHIVE, "."), b""),
        start(shell, b""),
        start(cgi, b""),
    ];
    for mut child in children {
        let _open = child.stdin.take();
        let output = child.wait_with_output().unwrap();
        assert!(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).contains("timed out after 1 s"));
    }
    for mut connection in connections {
        std::io::copy(&mut connection, &mut std::io::sink()).unwrap();
    }
    assert!(daemon.log().contains("timed out") && http.0.log().contains("408"));
    repo.assert_sound();
}

#[test]
fn an_object_over_the_limit_is_named_in_any_form() {
    let client = Repo::new();
    let server = client.sibling("target.git", "");
    client.set_globally("packwire.maxObjectSize", "1k");
    server.git("config packwire.maxObjectSize 1g");
    client.add_noise(1, 1024);
    client.push_to(&server, "main").run(b"").ok();
    let (before, base) = (server.objects("--all"), client.id("main:noise/0"));
    for len in [1025, 5 << 20] {
        client.add_noise(1, len);
        let reason = format!("blob {} has {len} bytes, but packwire.maxObjectSize is 1024", client.id("main:noise/0"));
        client.push_to(&server, "main").run(b"").fails_with(&reason);
        client.git("update-ref refs/heads/main main~1");
    }
    let twice = RawPack::default().delta_on(&base, &[0x80, 8, 0x80, 16, 0xa0, 4, 0xa0, 4]).finish();
    Push::ours(&server).send(&format!("{ZERO} {base} refs/tags/a"), &twice).unpack_failed("has 2048 bytes");
    assert_eq!(server.objects("--all"), before);
    server.assert_sound();
}

#[test]
fn too_many_refs_refuse_the_whole_push() {
    let (client, _) = Repo::linear(1);
    let server = client.sibling("target.git", "");
    server.git("config packwire.maxRefsPerPush 2");
    client
        .push_to(&server, "main:a main:b main:c")
        .run(b"")
        .fails_with("has 3 refs, but packwire.maxRefsPerPush is 2: 'refs/heads/c'");
    assert_eq!(server.files("").len(), 2, "only HEAD and config");
    client.push_to(&server, "main:a main:b").run(b"").ok();
}
