//! Repositories whose files are not as we would have written them: corrupt, symbolic links,
//! unreadable, or changed during a request.

mod alternates;
mod deep_names;
mod existing_files;
mod links;
mod migrated;
pub(crate) mod restrictions;
mod settings;
mod tag_chains;
mod unreadable;

use std::collections::BTreeSet;

use crate::support::{Repo, UploadPack};

/// The lines of `ls-refs` with peeled values, without the flush packet.
#[track_caller]
fn listing(server: UploadPack<'_>) -> BTreeSet<String> {
    server
        .call_v2("ls-refs", "peel")
        .ok()
        .lines
        .into_iter()
        .filter(|line| line != "0000")
        .collect()
}

/// Creates a repository in the ref storage `format` with two commits on `main`. Returns their ids
/// too.
fn repo_in(format: &str) -> (Repo, Vec<String>) {
    let repo = Repo::init(&format!("--ref-format={format}"));
    let commits = repo.add_commits("main", 2);
    (repo, commits)
}
