//! The object protocol: refs and single objects, one line at a time.

mod client;
mod line;
mod server;
mod transfer;
mod update;

pub use client::Client;
use packwire_core::packgen::Reachable;
use packwire_core::{ObjectId, Repository, Result};
pub use server::serve;

/// The setting that lets `git-shell` start the server.
pub const SHELL_SETTING: &str = "packwire.objectprotocol";

/// A bare name is a branch's.
fn full_name(name: &[u8]) -> Vec<u8> {
    if name == b"HEAD" || name.starts_with(b"refs/") {
        name.to_vec()
    } else {
        [b"refs/heads/", name].concat()
    }
}

/// What the side that takes objects has already.
struct Stock<'r> {
    repository: &'r Repository,
    /// All that these reach is here.
    complete: Reachable<'r>,
    /// Whether any other object counts as absent.
    is_strict: bool,
    seen: foldhash::HashSet<ObjectId>,
}

impl Stock<'_> {
    /// Takes ids off `pending` until one is lacking. Each is looked at once. An object that is
    /// here but that no ref reaches may be incomplete, so its links are added.
    fn next_lacking(&mut self, pending: &mut Vec<ObjectId>) -> Result<Option<ObjectId>> {
        let store = self.repository.objects()?;
        while let Some(id) = pending.pop() {
            if !self.seen.insert(id) {
                continue;
            }
            match store.find_quickly(&id) {
                Some(_) if self.complete.contains(&id)? => {}
                Some(slot) if !self.is_strict => pending.extend(store.reader().links(slot)?),
                _ => return Ok(Some(id)),
            }
        }
        Ok(None)
    }
}
