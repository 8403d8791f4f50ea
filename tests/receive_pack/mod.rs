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

const FORMATS: [&str; 2] = ["--ref-format=files", "--ref-format=reftable"];

/// A client with `count` commits on `main`, and an empty server.
fn client_and_server(count: usize, server_options: &str) -> (Repo, Vec<String>, Repo) {
    let (client, commits) = Repo::linear(count);
    let server = client.sibling("target.git", server_options);
    (client, commits, server)
}

/// A server that has two commits on `main` already.
fn server_with_history(options: &str) -> (Repo, Vec<String>) {
    let server = Repo::with(options);
    let commits = server.extend("main", 2);
    (server, commits)
}
