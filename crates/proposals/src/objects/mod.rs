//! The object protocol, an early proposal: refs and single objects are asked for one line at a
//! time. git-object-server(1) describes the lines.
//!
//! The server admits every read and every update as it would a fetch or a push, and makes every
//! update through receive-pack. So the same policy, hooks and limits apply.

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

/// The full name for a name in a command. One that is not `HEAD` or under `refs/` names a branch.
fn full_name(name: &[u8]) -> Vec<u8> {
    if name == b"HEAD" || name.starts_with(b"refs/") {
        name.to_vec()
    } else {
        [b"refs/heads/", name].concat()
    }
}

/// Decides which objects the receiving side has to ask for.
struct LocalObjects<'r> {
    repository: &'r Repository,
    /// The objects that the refs reach. All that they link to is here too.
    complete: Reachable<'r>,
    /// Whether an object that no ref reaches counts as missing, as it must under strict wants.
    is_strict: bool,
    seen: foldhash::HashSet<ObjectId>,
}

impl LocalObjects<'_> {
    /// Pops ids from `pending` until one is missing, and returns that one. No id is returned twice.
    ///
    /// An object that is here but unreachable may link to missing ones, so its links are added to
    /// `pending`.
    fn next_missing(&mut self, pending: &mut Vec<ObjectId>) -> Result<Option<ObjectId>> {
        let store = self.repository.objects()?;
        while let Some(id) = pending.pop() {
            if !self.seen.insert(id) {
                continue;
            }
            match store.find_quickly(&id) {
                Some(_) if self.complete.contains(&id)? => {}
                Some(object) if !self.is_strict => pending.extend(store.reader().links(object)?),
                _ => return Ok(Some(id)),
            }
        }
        Ok(None)
    }
}
