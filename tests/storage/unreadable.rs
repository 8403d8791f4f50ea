//! Refs, work trees, packs and alternates that the server cannot read. They fail only the requests
//! that need them, and are never changed or taken for missing.

use std::collections::BTreeSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::listing;
use super::restrictions::enforce_file_permissions;
use crate::support::{
    RECEIVE_PACK, RawPack, ReceivePack, Repo, Run, SEND_PACK, UNKNOWN, UploadPack, ZERO,
};

/// A file or directory that nobody may read until this is dropped.
struct UnreadablePath(PathBuf);

impl UnreadablePath {
    fn new(repo: &Repo, name: impl AsRef<Path>) -> Self {
        let path = repo.path.join(name);
        fs::set_permissions(&path, Permissions::from_mode(0o000)).unwrap();
        Self(path)
    }
}

impl Drop for UnreadablePath {
    fn drop(&mut self) {
        let _ = fs::set_permissions(&self.0, Permissions::from_mode(0o755));
    }
}

/// Our upload-pack, subject to file permissions.
fn server(repo: &Repo) -> UploadPack<'_> {
    let mut server = UploadPack::ours(repo);
    enforce_file_permissions(&mut server.command);
    server
}

/// Updates one ref through our receive-pack, subject to file permissions. Returns the ref's status.
#[track_caller]
fn push(repo: &Repo, old: &str, new: &str, name: &str) -> String {
    let mut push = ReceivePack::ours(repo);
    enforce_file_permissions(&mut push.command);
    push.send(&format!("{old} {new} {name}"), &RawPack::empty())
        .ref_statuses()
        .join(" ")
}

#[test]
fn an_unreadable_ref_is_not_listed_and_never_changed() {
    let (repo, commits) = Repo::linear(2);
    let [old, tip] = &commits[..] else {
        unreachable!()
    };
    repo.git("branch closed main~1");
    repo.git("pack-refs --all");
    repo.git("branch -f closed main");
    let closed = UnreadablePath::new(&repo, "refs/heads/closed");

    let expected = [format!("{tip} HEAD"), format!("{tip} refs/heads/main")];
    assert_eq!(listing(server(&repo)), BTreeSet::from(expected));
    let advertised = server(&repo).advertise(0).ok();
    assert!(
        advertised.stderr.contains("ignoring a ref"),
        "{}",
        advertised.stderr
    );
    assert!(!advertised.lines.iter().any(|line| line.contains("closed")));
    assert_eq!(push(&repo, ZERO, tip, "refs/heads/new"), "ok");
    for from in [ZERO, old, tip] {
        for to in [ZERO, old] {
            assert_ne!(push(&repo, from, to, "refs/heads/closed"), "ok");
        }
    }
    assert_ne!(push(&repo, ZERO, tip, "refs/heads/closed/below"), "ok");
    drop(closed);
    assert_eq!(repo.id("closed"), *tip);
}

#[test]
fn an_unreadable_directory_is_skipped_and_never_changed() {
    let (repo, commits) = Repo::linear(2);
    let [old, tip] = &commits[..] else {
        unreachable!()
    };
    repo.git("branch team/closed/one main");
    let closed = UnreadablePath::new(&repo, "refs/heads/team/closed");

    assert_eq!(
        listing(server(&repo)),
        BTreeSet::from([format!("{tip} HEAD"), format!("{tip} refs/heads/main")])
    );
    for name in ["team", "team/closed", "team/closed/one"] {
        assert_ne!(push(&repo, ZERO, old, &format!("refs/heads/{name}")), "ok");
    }
    assert_ne!(push(&repo, tip, ZERO, "refs/heads/team/closed/one"), "ok");
    assert_eq!(push(&repo, ZERO, old, "refs/heads/team/open"), "ok");
    drop(closed);
    assert_eq!(repo.id("team/closed/one"), *tip);
}

#[test]
fn a_client_that_cannot_read_a_directory_neither_deletes_nor_rewinds_the_servers_refs() {
    let (repo, _) = Repo::linear(2);
    repo.git("branch team/one main~1");
    repo.git("pack-refs --all");
    repo.git("branch -f team/one main");
    repo.git("branch team/two main");
    let mirror = repo.clone_to("mirror.git", "");
    let before = mirror.refs();
    let _closed = UnreadablePath::new(&repo, "refs/heads/team");
    let send = |flags: &str, refs: &str| {
        let words = format!(
            "{flags} --receive-pack={RECEIVE_PACK} {} {refs}",
            mirror.path.display()
        );
        let mut command = repo.program(SEND_PACK, &words);
        enforce_file_permissions(&mut command);
        command.run(b"")
    };
    send("--mirror", "").fails_with("cannot read the local refs in 'refs/heads/team/'");
    send("--force", "team/one:refs/heads/team/one").fails_with("is broken");
    send("", "main").ok();
    assert_eq!(mirror.refs(), before);
}

#[test]
fn a_directory_that_only_the_sandbox_hides_is_an_error() {
    let (repo, commits) = Repo::linear(1);
    repo.at("outside").write("one", &commits[0]);
    std::os::unix::fs::symlink(
        repo.home().join("outside"),
        repo.path.join("refs/heads/linked"),
    )
    .unwrap();
    server(&repo)
        .call_v2("ls-refs", "")
        .assert_refused("packwire.sandbox");
}

#[test]
fn an_unreadable_work_tree_stops_no_push_and_others_stay_protected() {
    let (repo, commits) = Repo::linear(2);
    let [old, tip] = &commits[..] else {
        unreachable!()
    };
    for name in ["closed", "half", "open"] {
        repo.git(&format!("worktree add -b {name} ../{name} main"));
    }
    let _closed = [
        UnreadablePath::new(&repo, "worktrees/closed"),
        UnreadablePath::new(&repo, "worktrees/half/gitdir"),
    ];
    assert_eq!(push(&repo, tip, old, "refs/heads/main"), "ok");
    for name in ["refs/heads/half", "refs/heads/open"] {
        assert_eq!(
            push(&repo, tip, old, name),
            "branch is currently checked out"
        );
    }
}

#[test]
fn an_unreadable_pack_is_reported_for_any_object_that_it_may_hold() {
    let (repo, commits) = Repo::linear(2);
    repo.git("repack -ad");
    let other = repo.add_commits("other", 1).remove(0);
    let other_objects = repo.objects("other");
    for ending in [".pack", ".idx"] {
        let _closed = UnreadablePath::new(&repo, &repo.files(ending)[0]);
        for settings in ["", "packwire.strictWants=true"] {
            for want in [&commits[1], UNKNOWN] {
                server(&repo)
                    .config(settings)
                    .fetch(&format!("want {want}"))
                    .assert_refused("Permission denied");
            }
        }
        assert_eq!(
            push(&repo, ZERO, &commits[0], "refs/heads/new"),
            "unable to open a pack of the repository"
        );
        assert_eq!(listing(server(&repo)).len(), 3);
        let pack = server(&repo).fetch(&format!("want {other}")).ok().pack;
        assert_eq!(
            repo.init_sibling("scratch.git", "")
                .objects_in_pack(&pack, false),
            other_objects
        );
    }
}

#[test]
fn a_pack_that_cannot_be_mapped_gets_that_as_its_error() {
    let (repo, commits) = Repo::linear(2);
    repo.git("repack -ad");
    let request = crate::support::v2_request(&repo, "fetch", &format!("want {}\ndone", commits[1]));
    let path = repo.files(".pack").remove(0);
    repo.write(&path, fs::read(&path).unwrap());
    File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .set_len(8 << 30)
        .unwrap();
    let server = UploadPack::ours_after_shell(&repo, "ulimit -v 2000000");
    server
        .send_raw(2, "--stateless-rpc", &request)
        .assert_refused("Cannot allocate memory");
}

#[test]
fn a_link_that_loops_does_not_stop_a_clone() {
    let (repo, _) = Repo::linear(1);
    let refs = repo.refs();
    std::os::unix::fs::symlink("loop", repo.path.join("refs/heads/loop")).unwrap();
    for version in [0, 2] {
        assert_eq!(
            repo.clone_to(
                &format!("{version}.git"),
                &format!("-c protocol.version={version}")
            )
            .refs(),
            refs
        );
    }
}

/// Creates a repository and its alternate, each with one commit. Returns each with its commit's id.
fn repo_with_alternate() -> ((Repo, String), (Repo, String)) {
    let (repo, mut own) = Repo::linear(1);
    let alternate = repo.init_sibling("secret.git", "");
    let in_alternate = alternate.add_commits("lent", 1).remove(0);
    alternate.git("repack -ad");
    repo.write(
        "objects/info/alternates",
        "# The pool\n../../secret.git/objects\n",
    );
    ((repo, own.remove(0)), (alternate, in_alternate))
}

#[test]
fn an_unreadable_alternate_fails_only_requests_for_objects_that_it_may_hold() {
    let ((repo, own), (alternate, in_alternate)) = repo_with_alternate();
    let own_objects = repo.objects("main");
    let scratch = repo.init_sibling("scratch.git", "");
    let pack = alternate.files(".pack").remove(0);
    let paths = [
        (&repo, Path::new("objects/info")),
        (&repo, Path::new("objects/info/alternates")),
        (&alternate, Path::new("")),
        (&alternate, Path::new("objects")),
        (&alternate, Path::new("objects/pack")),
        (&alternate, &pack),
    ];
    for (number, (owner, path)) in paths.into_iter().enumerate() {
        let _closed = UnreadablePath::new(owner, path);
        let reply = server(&repo).fetch(&format!("want {own}")).ok();
        assert!(
            reply.stderr.contains("warning: ignoring") && !reply.stderr.contains("secret"),
            "{}",
            reply.stderr
        );
        assert_eq!(scratch.objects_in_pack(&reply.pack, false), own_objects);
        assert_eq!(
            push(&repo, ZERO, &own, &format!("refs/heads/{number}")),
            "ok"
        );
        for settings in ["", "packwire.strictWants=true"] {
            let reply = server(&repo)
                .config(settings)
                .fetch(&format!("want {in_alternate}"));
            assert!(!reply.stderr.contains("secret"), "{}", reply.stderr);
            reply.assert_refused("Permission denied");
        }
    }
}

#[test]
fn the_refs_of_an_alternate_are_only_a_hint() {
    let ((repo, _), (alternate, _)) = repo_with_alternate();
    let _closed = UnreadablePath::new(&alternate, "refs/heads/lent");
    alternate.write("packed-refs", "junk\n");
    let mut push = ReceivePack::ours(&repo);
    enforce_file_permissions(&mut push.command);
    let reply = push.send_raw("--advertise-refs", b"").ok();
    assert_eq!(
        reply.stderr.trim(),
        "warning: ignoring the refs of an alternate, which cannot be read"
    );
}

#[test]
fn a_missing_alternate_is_named_by_its_line() {
    let ((repo, own), (alternate, _)) = repo_with_alternate();
    fs::remove_dir_all(&alternate.path).unwrap();
    let stderr = server(&repo).fetch(&format!("want {own}")).ok().stderr;
    assert!(
        stderr.contains("line 2 of objects/info/alternates") && !stderr.contains("secret"),
        "{stderr}"
    );
}

#[test]
fn a_corrupt_ref_is_named_in_a_warning() {
    let (repo, _) = Repo::linear(1);
    repo.write("refs/heads/empty", "");
    let listing = repo
        .git_with_our_upload_pack("ls-remote", &repo.url())
        .run(b"");
    assert!(
        listing
            .stderr
            .contains("warning: the ref 'refs/heads/empty' is corrupt"),
        "{}",
        listing.stderr
    );
    assert!(listing.ok().contains(&format!("{ZERO}\trefs/heads/empty")));
}
