//! An alternate that is added while a client is connected must be found, as when a repository joins
//! an object pool.

use std::fs;
use std::io::{Read, Write};
use std::process::{Command, Stdio};

use packwire_core::{Environment, HashKind, ObjectId, PathRule, Repository};

use crate::support::{
    RawPack, ReceivePack, Repo, ServerOutput, StatusReport, UNKNOWN, UploadPack, ZERO, v2_request,
};

/// Moves every object to a new directory, and adds that directory as an alternate.
fn join_pool(repo: &Repo) {
    let pool = repo.home().join("pool");
    fs::create_dir(&pool).unwrap();
    for entry in fs::read_dir(repo.path.join("objects"))
        .unwrap()
        .map(Result::unwrap)
    {
        fs::rename(entry.path(), pool.join(entry.file_name())).unwrap();
    }
    repo.write("objects/info/alternates", "../../pool\n");
}

/// Waits for the server's advertisement, calls [`join_pool`], and only then sends `request`.
fn ask_after_joining(repo: &Repo, mut command: Command, request: &[u8]) -> ServerOutput {
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut first = Vec::new();
    while !first.ends_with(b"\n0000") {
        let mut byte = [0];
        child
            .stdout
            .as_mut()
            .unwrap()
            .read_exact(&mut byte)
            .unwrap();
        first.push(byte[0]);
    }
    join_pool(repo);
    child.stdin.take().unwrap().write_all(request).unwrap();
    let output = child.wait_with_output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
    ServerOutput {
        code: output.status.code(),
        stderr,
        ..ServerOutput::parse(&output.stdout)
    }
}

#[test]
fn a_confined_fetch_finds_objects_that_have_moved_to_a_new_alternate() {
    for is_packed in [false, true] {
        for settings in ["", "packwire.strictWants=true"] {
            let (repo, commits) = Repo::linear(3);
            if is_packed {
                repo.git("repack -ad");
            }
            let log = repo.enable_audit_log();
            let request = v2_request(&repo, "fetch", &format!("want {}\ndone", commits[1]));
            let reply = ask_after_joining(
                &repo,
                UploadPack::ours(&repo).config(settings).into_command(2, ""),
                &request,
            );
            assert_eq!(reply.sent_objects(&repo), repo.objects("main~1"));
            assert!(
                !log().pop().unwrap()["sandbox"]
                    .as_str()
                    .unwrap()
                    .starts_with("off")
            );
        }
    }
}

#[test]
fn an_object_that_the_new_alternate_lacks_too_is_refused_as_usual() {
    let (repo, _) = Repo::linear(1);
    let request = v2_request(&repo, "fetch", &format!("want {UNKNOWN}\ndone"));
    ask_after_joining(&repo, UploadPack::ours(&repo).into_command(2, ""), &request)
        .assert_refused("not our ref");
}

#[test]
fn a_push_builds_on_objects_that_have_moved_to_a_new_alternate() {
    let (repo, commits) = Repo::linear(3);
    let push = ReceivePack::ours(&repo);
    let request = push.request(
        &format!("{ZERO} {} refs/heads/old", commits[0]),
        &RawPack::empty(),
    );
    assert_eq!(
        StatusReport::from_output(ask_after_joining(&repo, push.into_command(""), &request))
            .ref_statuses(),
        ["ok"]
    );
}

#[test]
fn a_new_alternate_is_read_only_if_the_filter_accepts_it() {
    for is_accepted in [false, true] {
        let (repo, commits) = Repo::linear(1);
        let path = repo.path.as_os_str().as_encoded_bytes();
        let mut repository =
            Repository::open(path, PathRule::Strict, Environment::default()).unwrap();
        assert_eq!(repository.object_directories().unwrap().len(), 1);
        repository.filter_new_alternates(move |_| is_accepted);
        join_pool(&repo);
        let id = ObjectId::from_hex(HashKind::Sha1, commits[0].as_bytes()).unwrap();
        assert_eq!(
            repository.objects().unwrap().find(&id).unwrap().is_some(),
            is_accepted
        );
    }
}
