//! The programs that upload-pack may run: `uploadpack.packObjectsHook` and lazy fetches. Only the
//! operator can enable them, never the repository.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::process::Stdio;

use crate::support::{Repo, Run, ServerOutput, UploadPack, fetch, v2_request};

/// Our server, with the shell script `body` as its `uploadpack.packObjectsHook` and git on its
/// `PATH`.
fn hooked<'r>(repo: &'r Repo, body: &str) -> UploadPack<'r> {
    repo.at_home().write("hook", body);
    let server = UploadPack::ours(repo)
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("GIT_CONFIG_COUNT", "1");
    server
        .env("GIT_CONFIG_KEY_0", "uploadpack.packObjectsHook")
        .env("GIT_CONFIG_VALUE_0", "sh ../hook")
}

#[test]
fn the_hook_gets_gits_arguments_and_input() {
    let (repo, commits) = Repo::linear(4);
    repo.git("config uploadpack.allowFilter true");
    let request = format!(
        "want {}\nhave {}\nshallow {}\nthin-pack\nofs-delta\ninclude-tag\nfilter blob:none",
        commits[3], commits[1], commits[0]
    );
    let reply = hooked(&repo, "echo \"$GIT_DIR: $*\" >&2; tee ../input | \"$@\"")
        .fetch(&request)
        .ok();
    let arguments = ".: git --shallow-file  pack-objects --revs --thin --stdout --shallow --progress --delta-base-offset --include-tag --filter=blob:none\n";
    assert!(reply.progress.starts_with(arguments), "{}", reply.progress);
    let input = format!(
        "--shallow {}\n{}\n--not\n{}\n\n",
        commits[0], commits[3], commits[1]
    );
    assert_eq!(
        fs::read_to_string(repo.home().join("input")).unwrap(),
        input
    );
    assert_eq!(
        repo.objects_in_pack(&reply.pack, true),
        repo.objects("--filter=blob:none main~2..main")
    );
}

#[test]
fn a_hook_that_fails_after_writing_leaves_the_pack_unfinished() {
    let (repo, commits) = Repo::linear(1);
    let want = format!("want {}", commits[0]);
    hooked(&repo, "\"$@\"; exit 3")
        .fetch(&want)
        .assert_aborted(&repo, "packObjectsHook failed: exit status: 3");
    hooked(&repo, "true")
        .fetch(&want)
        .assert_aborted(&repo, "it wrote no pack");
}

#[test]
fn keepalives_flow_while_the_pack_is_awaited() {
    let (repo, commits) = Repo::linear(1);
    // The hook continues only once this test has seen a keepalive.
    let server = hooked(
        &repo,
        "for try in $(seq 600); do test -e ../go && exec \"$@\"; sleep 0.1; done",
    )
    .config("uploadpack.keepAlive=1");
    let mut server = server
        .into_command(2, "--stateless-rpc")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    server
        .stdin
        .take()
        .unwrap()
        .write_all(&v2_request(
            &repo,
            "fetch",
            &format!("want {}\ndone", commits[0]),
        ))
        .unwrap();
    let mut output = BufReader::new(server.stdout.take().unwrap());
    let mut answer = vec![0; 18];
    output.read_exact(&mut answer).unwrap();
    assert_eq!(answer, b"000dpackfile\n0005\x01");
    repo.at_home().write("go", "");
    output.read_to_end(&mut answer).unwrap();
    assert!(server.wait().unwrap().success());
    assert_eq!(
        repo.objects_in_pack(&ServerOutput::parse(&answer).pack, false),
        repo.objects("main")
    );
}

#[test]
fn a_repository_cannot_set_the_hook_itself() {
    let (repo, commits) = Repo::linear(1);
    let setting = "[uploadpack]\npackObjectsHook = false\n";
    repo.write("included", setting);
    repo.write("config.worktree", setting);
    for words in [
        "uploadpack.packObjectsHook false",
        "include.path included",
        "extensions.worktreeConfig true",
    ] {
        repo.git(&format!("config {words}"));
    }
    assert_eq!(
        fetch(&repo, &format!("want {}", commits[0])).sent_objects(&repo),
        repo.objects("main")
    );
}

#[test]
fn a_partial_clone_fetches_lazily_only_if_the_operator_says_so() {
    let (origin, commits) = Repo::linear(2);
    origin.git("config uploadpack.allowFilter true");
    let partial = origin.clone_to("partial.git", "--filter=tree:0");
    let script = origin.at_home().write_script(
        "remote",
        &format!(
            ": >{}/ran; exec git upload-pack \"$@\"",
            origin.home().display()
        ),
    );
    partial
        .git_command("config remote.origin.uploadPack")
        .arg(script)
        .run(b"")
        .ok();
    let server = || UploadPack::ours(&partial).env("PATH", std::env::var_os("PATH").unwrap());
    let want = format!("want {}", commits[1]);

    let reply = server().fetch(&want);
    assert!(reply.code == Some(128) && reply.progress.contains("lazy fetching disabled"));
    server()
        .fetch(&format!("want {}", origin.id("main:file")))
        .assert_refused("not our ref");
    assert!(!origin.home().join("ran").exists());
    assert_eq!(
        server()
            .env("GIT_NO_LAZY_FETCH", "0")
            .fetch(&want)
            .sent_objects(&origin),
        origin.objects("main")
    );
}
