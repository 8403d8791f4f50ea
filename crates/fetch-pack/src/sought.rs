//! Matching what was asked for with what the server lists.

use foldhash::HashSet;
use packwire_core::protocol::Version;
use packwire_core::text::Escaped;
use packwire_core::{HashKind, ObjectId};
use packwire_transport::RemoteRef;

use crate::Fetch;

/// An id before a name only tells what the caller last saw, and is dropped.
pub(crate) fn name(sought: &[u8], hash: HashKind) -> &[u8] {
    match ObjectId::from_hex_prefix(hash, sought) {
        Some((_, [b' ', name @ ..])) => name,
        _ => sought,
    }
}

/// The refs to fetch, each once, and a complaint for each name that has none.
pub(crate) fn choose(fetch: &Fetch<'_>) -> (Vec<RemoteRef>, Vec<String>) {
    let (
        Fetch {
            options, greeting, ..
        },
        hash,
    ) = (fetch, fetch.repository.hash());
    let mut names: HashSet<_> = options
        .sought
        .iter()
        .map(|sought| name(sought, hash))
        .collect();
    // Each old tag would bring a shallow history of its own.
    let is_in_all = |name: &[u8]| {
        options.all && !(options.deepen.is_asked() && name.starts_with(b"refs/tags/"))
    };
    let listed = greeting
        .refs
        .iter()
        .filter(|found| names.remove(&found.name[..]) || is_in_all(&found.name));
    let (mut refs, damaged): (Vec<_>, Vec<_>) =
        listed.cloned().partition(|found| !found.id.is_zero());
    refs.sort();
    refs.dedup_by(|later, earlier| later.name == earlier.name);
    let mut failures: Vec<_> = damaged
        .iter()
        .map(|found| format!("the remote's {} is broken", Escaped(&found.name)))
        .collect();

    let takes_any_id = greeting.version == Version::V2
        || ["allow-tip-sha1-in-want", "allow-reachable-sha1-in-want"]
            .iter()
            .any(|name| greeting.capabilities.has(name));
    let tips: HashSet<_> = greeting
        .refs
        .iter()
        .filter(|_| !names.is_empty())
        .map(|found| found.id)
        .collect();
    let mut unmatched = Vec::from_iter(names);
    unmatched.sort_unstable();
    for name in unmatched {
        match ObjectId::from_hex(hash, name) {
            Some(id) if takes_any_id || tips.contains(&id) => refs.push(RemoteRef {
                name: name.to_vec(),
                id,
            }),
            Some(id) => failures.push(format!(
                "Server does not allow request for unadvertised object {id}"
            )),
            None => failures.push(format!("no such remote ref {}", Escaped(name))),
        }
    }
    (refs, failures)
}
