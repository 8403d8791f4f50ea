//! Listing refs from every form in which they can be stored: loose, packed, in reftables, and
//! corrupt.

use std::fs;

use fastrand::Rng;

use crate::support::{Repo, UploadPack};

/// Asserts that our `ls-refs` and git's give the same lines for `arguments`.
#[track_caller]
fn assert_same_listing(repo: &Repo, arguments: &str) {
    let arguments = format!("peel\nsymrefs\nunborn\n{arguments}");
    assert_eq!(
        UploadPack::ours(repo)
            .call_v2("ls-refs", &arguments)
            .ok()
            .lines,
        UploadPack::git(repo)
            .call_v2("ls-refs", &arguments)
            .ok()
            .lines
    );
}

#[test]
fn an_empty_repository_advertises_its_capabilities_and_unborn_head() {
    let repo = Repo::new();
    let lines = UploadPack::ours(&repo)
        .send_raw(0, "--advertise-refs", b"")
        .ok()
        .lines;
    assert!(lines[0].starts_with(&format!("{} capabilities^{{}}\0multi_ack ", "0".repeat(40))));
    assert!(lines[0].ends_with(concat!(" agent=packwire/", env!("CARGO_PKG_VERSION"))));
    assert_eq!(
        UploadPack::ours(&repo)
            .call_v2("ls-refs", "symrefs\nunborn")
            .lines,
        ["unborn HEAD symref-target:refs/heads/main", "0000"]
    );
    assert_eq!(
        UploadPack::ours(&repo)
            .config("lsrefs.unborn=ignore")
            .call_v2("ls-refs", "symrefs\nunborn")
            .lines,
        ["0000"]
    );
}

#[test]
fn many_refs_in_layers_are_found_by_any_prefix() {
    // Small blocks give a reftable an index of several levels.
    for (format, block_size) in [("files", 4096), ("reftable", 4096), ("reftable", 256)] {
        let repo = Repo::init(&format!("--ref-format={format}"));
        repo.git(&format!("config reftable.blockSize {block_size}"));
        let commits = repo.add_commits("main", 2);
        let mut rng = Rng::with_seed(1);
        repo.git("tag -a -m tag annotated main");
        let tag = repo.id("annotated");
        let name = |number: usize| format!("refs/group{}/{}", number % 7, number * 7919);
        let update = |script: String| {
            repo.git_with_input(
                "-c core.logAllRefUpdates=always update-ref --stdin",
                script.as_bytes(),
            )
        };
        update(
            (0..1500)
                .map(|number| {
                    format!(
                        "create {} {}\n",
                        name(number),
                        [&commits[0], &tag][number % 2]
                    )
                })
                .collect(),
        );
        repo.git("pack-refs --all");
        update(
            (0..1500)
                .step_by(11)
                .map(|number| format!("delete {}\n", name(number)))
                .collect(),
        );
        update(
            (0..1500)
                .step_by(130)
                .map(|number| format!("update {} {}\n", name(number), commits[1]))
                .collect(),
        );
        assert_same_listing(&repo, "");
        for _ in 0..12 {
            let prefix = |_| {
                format!(
                    "ref-prefix {:.*}\n",
                    rng.usize(11..20),
                    name(rng.usize(..1600))
                )
            };
            assert_same_listing(&repo, &(0..4).map(prefix).collect::<String>());
        }
    }
}

#[test]
fn old_and_damaged_ref_files_are_listed_as_git_lists_them() {
    let (repo, commits) = Repo::linear(2);
    repo.git("tag -a -m tag annotated main");
    let tag = repo.id("annotated");
    repo.write(
        "packed-refs",
        format!(
            "{tag} refs/tags/unpeeled\n{} refs/heads/unsorted\n",
            commits[0]
        ),
    );
    repo.write(
        "refs/heads/crlf",
        format!("{}\r\n", commits[0].to_uppercase()),
    );
    repo.write("refs/heads/main.lock", &commits[0]);
    repo.write("refs/heads/.hidden", &commits[0]);
    repo.write("refs/heads/garbage", "not an id\n");
    repo.write("refs/heads/bad..name", &commits[0]);
    repo.write("refs/heads/dangling", "ref: refs/heads/nowhere\n");
    repo.write("refs/heads/loop", "ref: refs/heads/loop\n");
    fs::remove_file(repo.path.join("HEAD")).unwrap();
    std::os::unix::fs::symlink("refs/heads/unsorted", repo.path.join("HEAD")).unwrap();
    assert_same_listing(&repo, "");

    let before = UploadPack::ours(&repo).advertise(0).lines;
    repo.write("refs/heads/line\nbreak", &commits[0]);
    assert_eq!(UploadPack::ours(&repo).advertise(0).lines, before);
}

#[test]
fn a_linked_work_tree_has_its_own_head_and_bisect_refs() {
    for format in ["files", "reftable"] {
        let repo = Repo::init(&format!("--ref-format={format}"));
        repo.add_commits("main", 2);
        repo.git("worktree add -b side ../linked main~1");
        let linked = repo.at("linked");
        repo.git("update-ref refs/bisect/of-main main");
        linked.git("update-ref refs/bisect/of-linked main");
        assert_same_listing(&repo, "");
        let listed = UploadPack::ours(&linked)
            .call_v2("ls-refs", "symrefs")
            .ok()
            .lines;
        let names: Vec<_> = listed
            .iter()
            .filter_map(|line| Some(line.split_once(' ')?.1))
            .collect();
        assert_eq!(
            names,
            [
                "HEAD symref-target:refs/heads/side",
                "refs/bisect/of-linked",
                "refs/heads/main",
                "refs/heads/side"
            ]
        );
    }
}

#[test]
fn refs_may_be_stored_in_another_directory() {
    let repo = Repo::init("--ref-format=reftable");
    repo.add_commits("main", 1);
    let expected = UploadPack::git(&repo).advertise(0).lines;
    fs::create_dir(repo.home().join("elsewhere")).unwrap();
    fs::rename(
        repo.path.join("reftable"),
        repo.home().join("elsewhere/reftable"),
    )
    .unwrap();
    repo.git("config extensions.refStorage reftable://../elsewhere");
    assert_eq!(UploadPack::ours(&repo).advertise(0).lines, expected);
}

#[test]
fn unreadable_ref_stores_fail_rather_than_look_empty() {
    let (repo, _) = Repo::linear(1);
    repo.write("packed-refs", "garbage\n");
    UploadPack::ours(&repo)
        .call_v2("ls-refs", "")
        .assert_refused("unexpected line in packed-refs");

    let repo = Repo::init("--ref-format=reftable");
    repo.add_commits("main", 1);
    let request = crate::support::v2_request(&repo, "ls-refs", "");
    let table = repo.files(".ref").remove(0);
    repo.write(&table, &fs::read(&table).unwrap()[..90]);
    UploadPack::ours(&repo)
        .send_raw(2, "--stateless-rpc", &request)
        .assert_refused("bad footer");
    fs::remove_file(table).unwrap();
    UploadPack::ours(&repo)
        .send_raw(2, "--stateless-rpc", &request)
        .assert_refused("a reftable that is gone");
}
