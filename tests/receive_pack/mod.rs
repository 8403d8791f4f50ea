//! `git-receive-pack`, which serves a push.

pub(crate) mod ancestry;
mod bad_packs;
mod connectivity;
mod fsck;
mod hooks;
mod objects;
mod protocol;
mod races;
mod refs;
mod reftable;
mod rules;

mod survival;

use crate::support::Repo;

/// The `git init` options for the two ref storage formats: files, then reftable.
const FORMATS: [&str; 2] = ["--ref-format=files", "--ref-format=reftable"];

/// Creates a client with `count` commits on `main`, and an empty server. Returns the client, its
/// commits and the server.
fn client_and_server(count: usize, server_options: &str) -> (Repo, Vec<String>, Repo) {
    let (client, commits) = Repo::linear(count);
    let server = client.init_sibling("target.git", server_options);
    (client, commits, server)
}

/// Creates a server with two commits on `main`, and returns their ids too.
fn server_with_history(options: &str) -> (Repo, Vec<String>) {
    let server = Repo::init(options);
    let commits = server.add_commits("main", 2);
    (server, commits)
}
