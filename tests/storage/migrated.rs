//! Annotated tags that are stored without their peeled value, as `git refs migrate` leaves them.

use std::fs;

use packwire_core::refs::Update;
use packwire_core::{Environment, HashKind, ObjectId, PathRule, Repository};

use super::{listing, repo_in};
use crate::support::{RawPack, ReceivePack, Repo, UploadPack, ZERO, fetch};

const NAMES: [&str; 3] = [
    "refs/namespaces/n/refs/tags/v1",
    "refs/releases/v1",
    "refs/tags/v1",
];

/// Creates a repository in which each of [`NAMES`] points at an annotated tag and has no peeled
/// value. Returns the tag and its commit too. git does not write these refs, because older versions
/// would add the peeled values.
fn repo_with_unpeeled_tags(format: &str) -> (Repo, String, String) {
    let (repo, mut commits) = repo_in(format);
    let commit = commits.remove(1);
    let text =
        format!("object {commit}\ntype commit\ntag v1\ntagger t <t@example.com> 1 +0000\n\n");
    let tag = repo.write_object("tag", text.as_bytes());
    if format == "files" {
        let lines: String = NAMES.iter().map(|name| format!("{tag} {name}\n")).collect();
        let header = "# pack-refs with: peeled fully-peeled sorted ";
        repo.write(
            "packed-refs",
            format!("{header}\n{commit} refs/heads/side\n{lines}"),
        );
    } else {
        repo.git("branch side main");
        let path = repo.path.as_os_str().as_encoded_bytes();
        let repository = Repository::open(path, PathRule::Strict, Environment::default()).unwrap();
        let id = ObjectId::from_hex(HashKind::Sha1, tag.as_bytes()).unwrap();
        let updates = NAMES.map(|name| Update::new(name.into(), None, id));
        repository
            .prepare_updates(updates.into(), "")
            .unwrap()
            .commit();
    }
    (repo, tag, commit)
}

#[track_caller]
fn assert_peeled(repo: &Repo, tag: &str, commit: &str) {
    let listed = listing(UploadPack::ours(repo));
    let advertised = UploadPack::ours(repo).advertise(0).lines;
    for name in NAMES {
        assert!(
            listed.contains(&format!("{tag} {name} peeled:{commit}")),
            "{listed:?}"
        );
        assert!(
            advertised.contains(&format!("{commit} {name}^{{}}")),
            "{advertised:?}"
        );
    }
    let in_namespace = listing(UploadPack::ours(repo).env("GIT_NAMESPACE", "n"));
    assert!(in_namespace.contains(&format!("{tag} refs/tags/v1 peeled:{commit}")));
    assert!(
        fetch(repo, &format!("want {commit}\ninclude-tag"))
            .sent_objects(repo)
            .contains(tag)
    );
}

#[test]
fn unpeeled_tags_are_peeled_before_and_after_we_rewrite_the_refs() {
    for format in ["files", "reftable"] {
        let (repo, tag, commit) = repo_with_unpeeled_tags(format);
        assert_peeled(&repo, &tag, &commit);

        // The deletion rewrites packed-refs, and the new refs are enough to merge every reftable.
        let mut commands = format!("{commit} {ZERO} refs/heads/side\n");
        for number in 0..20 {
            commands += &format!("{ZERO} {commit} refs/tags/light-{number}\n");
        }
        let report = ReceivePack::ours(&repo)
            .config("receive.updateServerInfo=true")
            .send(&commands, &RawPack::empty());
        assert_eq!(report.ref_statuses(), ["ok"; 21]);
        assert!(repo.files(".ref").len() <= 1);
        assert_peeled(&repo, &tag, &commit);
        assert!(listing(UploadPack::ours(&repo)).contains(&format!("{commit} refs/tags/light-0")));
        let for_dumb_clients = fs::read_to_string(repo.path.join("info/refs")).unwrap();
        assert!(for_dumb_clients.contains(&format!("{commit}\trefs/tags/v1^{{}}\n")));
    }
}

#[test]
fn listing_branches_and_pull_request_refs_opens_no_pack() {
    for format in ["files", "reftable"] {
        let (repo, _) = repo_in(format);
        repo.git("update-ref refs/pull/1/head main");
        repo.git("pack-refs --all");
        // Opening the object store would print a warning about these files.
        repo.write("objects/pack/junk.idx", "junk");
        repo.write("objects/pack/junk.pack", "junk");
        assert_eq!(
            UploadPack::ours(&repo)
                .call_v2("ls-refs", "peel")
                .ok()
                .stderr,
            ""
        );
    }
}
