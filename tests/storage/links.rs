//! Repository files that are symbolic links. A write follows the link exactly where git's does.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use super::repo_in;
use crate::support::{FETCH_PACK, RawPack, ReceivePack, Repo, Run, UPLOAD_PACK, ZERO};

/// Replaces `name` by a chain of two relative symbolic links, and moves the file to the end of the
/// chain if it exists. Returns the path of that end.
fn link_away(repo: &Repo, name: &str) -> PathBuf {
    let real = repo.home().join("shared/real");
    fs::create_dir(real.parent().unwrap()).unwrap();
    let _ = fs::rename(repo.path.join(name), &real);
    symlink("shared/real", repo.home().join("between")).unwrap();
    symlink(
        "../".repeat(name.split('/').count()) + "between",
        repo.path.join(name),
    )
    .unwrap();
    real
}

#[test]
fn packed_refs_is_locked_and_replaced_where_its_link_leads() {
    let (repo, commits) = Repo::linear(1);
    repo.git("branch doomed main");
    repo.git("pack-refs --all");
    let real = link_away(&repo, "packed-refs");
    let deletion = format!("{} {ZERO} refs/heads/doomed", commits[0]);
    let delete = || {
        ReceivePack::ours(&repo)
            .config("core.packedRefsTimeout=0")
            .send(&deletion, b"")
    };

    let lock = repo.write(real.with_extension("lock"), "");
    assert_eq!(delete().ref_statuses(), ["failed to update refs"]);
    fs::remove_file(lock).unwrap();

    assert_eq!(delete().ref_statuses(), ["ok"]);
    assert!(repo.path.join("packed-refs").is_symlink());
    assert!(!fs::read_to_string(&real).unwrap().contains("doomed"));
    assert_eq!(repo.at("shared").files(""), [real]);
}

#[test]
fn the_shallow_file_is_made_replaced_and_removed_where_its_link_leads() {
    let (source, commits) = Repo::linear(3);
    let target = source.init_sibling("target.git", "");
    let real = link_away(&target, "shallow");
    for (depth, shallow_commit) in [(1, Some(&commits[2])), (2, Some(&commits[1])), (9, None)] {
        let words = format!(
            "--depth={depth} --upload-pack={UPLOAD_PACK} {} refs/heads/main",
            source.path.display()
        );
        target.program(FETCH_PACK, &words).run(b"").ok();
        target.git(&format!("update-ref refs/heads/main {}", commits[2]));
        assert!(target.path.join("shallow").is_symlink());
        assert_eq!(
            fs::read_to_string(&real).ok(),
            shallow_commit.map(|id| format!("{id}\n"))
        );
    }
}

#[test]
fn as_in_git_a_linked_loose_ref_or_list_of_tables_is_itself_replaced() {
    for (format, name) in [
        ("files", "refs/heads/main"),
        ("reftable", "reftable/tables.list"),
    ] {
        for is_ours in [false, true] {
            let (repo, commits) = repo_in(format);
            let real = link_away(&repo, name);
            let before = fs::read(&real).unwrap();
            let push = if is_ours {
                ReceivePack::ours(&repo)
            } else {
                ReceivePack::git(&repo)
            };
            let report = push.send(
                &format!("{} {} refs/heads/main", commits[1], commits[0]),
                &RawPack::empty(),
            );
            assert_eq!(report.ref_statuses(), ["ok"]);
            assert!(!repo.path.join(name).is_symlink());
            assert_eq!(fs::read(&real).unwrap(), before);
        }
    }
}
