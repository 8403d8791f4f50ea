//! What is on disk is not always what we would have written: it may be damaged, linked, unreadable or new.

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

use crate::support::{Repo, Server};

/// The refs that we list, each as its line.
#[track_caller]
fn listing(server: Server<'_>) -> BTreeSet<String> {
    server
        .call("ls-refs", "peel")
        .ok()
        .lines
        .into_iter()
        .filter(|line| line != "0000")
        .collect()
}

/// A repository in `format` with two commits on `main`, which are returned too.
fn repo_in(format: &str) -> (Repo, Vec<String>) {
    let repo = Repo::with(&format!("--ref-format={format}"));
    let commits = repo.extend("main", 2);
    (repo, commits)
}
