//! Choosing the refs to fetch, by matching the sought names against the server's advertisement.
//!
//! Names must match in full. Expanding short names and refspecs is the caller's job.

use foldhash::HashSet;
use packwire_core::protocol::Version;
use packwire_core::text::Escaped;
use packwire_core::{HashKind, ObjectId};
use packwire_transport::{RemoteAdvertisement, RemoteRef};

use crate::Options;

/// The name in an entry of [`Options::sought`]. An id before the name is dropped, since it only
/// tells which value the caller last saw.
pub(crate) fn name(sought: &[u8], hash: HashKind) -> &[u8] {
    match ObjectId::from_hex_prefix(hash, sought) {
        Some((_, [b' ', name @ ..])) => name,
        _ => sought,
    }
}

/// Returns the refs to fetch, each once, and a message for each one that cannot be fetched.
pub(crate) fn choose(
    options: &Options,
    advertisement: &RemoteAdvertisement,
    hash: HashKind,
) -> (Vec<RemoteRef>, Vec<String>) {
    let mut unmatched: HashSet<_> = options
        .sought
        .iter()
        .map(|sought| name(sought, hash))
        .collect();
    let mut refs = Vec::new();
    let mut failures = Vec::new();
    for advertised in &advertisement.refs {
        let is_sought = unmatched.remove(&advertised.name[..]);
        if !is_sought && !is_included_by_all(options, &advertised.name) {
            continue;
        }
        if advertised.id.is_zero() {
            failures.push(format!(
                "the remote's {} is broken",
                Escaped(&advertised.name)
            ));
        } else {
            refs.push(advertised.clone());
        }
    }
    refs.sort();
    refs.dedup_by(|later, earlier| later.name == earlier.name);
    if unmatched.is_empty() {
        return (refs, failures);
    }

    // What is not the name of a ref may be an object id. The two messages have git's wording,
    // which scripts and git's tests match.
    let allows_any_id = allows_unadvertised_wants(advertisement);
    let tips: HashSet<_> = advertisement.refs.iter().map(|found| found.id).collect();
    let mut unmatched = Vec::from_iter(unmatched);
    unmatched.sort_unstable();
    for name in unmatched {
        match ObjectId::from_hex(hash, name) {
            Some(id) if allows_any_id || tips.contains(&id) => refs.push(RemoteRef {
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

/// Whether `--all` selects the ref. A shallow fetch leaves out tags, because each old tag would
/// bring a shallow history of its own.
fn is_included_by_all(options: &Options, name: &[u8]) -> bool {
    options.all && !(options.deepen.is_requested() && name.starts_with(b"refs/tags/"))
}

fn allows_unadvertised_wants(advertisement: &RemoteAdvertisement) -> bool {
    advertisement.version == Version::V2
        || advertisement.capabilities.has("allow-tip-sha1-in-want")
        || advertisement
            .capabilities
            .has("allow-reachable-sha1-in-want")
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: HashKind = HashKind::Sha1;
    const MAIN: &str = "refs/heads/main";
    const TAG: &str = "refs/tags/v1";
    const MAIN_ID: &str = "1111111111111111111111111111111111111111";
    const TAG_ID: &str = "2222222222222222222222222222222222222222";
    const OTHER_ID: &str = "3333333333333333333333333333333333333333";
    const ZERO_ID: &str = "0000000000000000000000000000000000000000";
    const REFS: &[(&str, &str)] = &[(TAG, TAG_ID), ("HEAD", MAIN_ID), (MAIN, MAIN_ID)];

    fn remote_refs(refs: &[(&str, &str)]) -> Vec<RemoteRef> {
        refs.iter()
            .map(|&(name, hex)| RemoteRef {
                name: name.into(),
                id: ObjectId::from_hex(HASH, hex.as_bytes()).unwrap(),
            })
            .collect()
    }

    fn server(version: Version, refs: &[(&str, &str)]) -> RemoteAdvertisement {
        let mut advertisement = RemoteAdvertisement::default();
        advertisement.version = version;
        advertisement.refs = remote_refs(refs);
        advertisement
    }

    fn seeking(names: &[&str]) -> Options {
        Options {
            sought: names.iter().map(|&name| name.into()).collect(),
            ..Options::default()
        }
    }

    #[test]
    fn sought_names_match_in_full() {
        let with_stale_id = format!("{OTHER_ID} {MAIN}");
        let cases: &[(&[&str], &[_], &[&str])] = &[
            (&[], &[], &[]),
            (&[MAIN, MAIN], &[(MAIN, MAIN_ID)], &[]),
            (&[TAG, "HEAD"], &[("HEAD", MAIN_ID), (TAG, TAG_ID)], &[]),
            (&[&with_stale_id], &[(MAIN, MAIN_ID)], &[]),
            (&["main"], &[], &["no such remote ref main"]),
            (&["1111111"], &[], &["no such remote ref 1111111"]),
            (
                &["z", TAG, "a"],
                &[(TAG, TAG_ID)],
                &["no such remote ref a", "no such remote ref z"],
            ),
        ];
        for &(sought, expected_refs, expected_failures) in cases {
            let (refs, failures) = choose(&seeking(sought), &server(Version::V0, REFS), HASH);
            assert_eq!(refs, remote_refs(expected_refs), "{sought:?}");
            assert_eq!(failures, expected_failures, "{sought:?}");
        }
    }

    #[test]
    fn an_id_must_be_advertised_before_version_2() {
        for (version, hex, is_allowed) in [
            (Version::V0, TAG_ID, true),
            (Version::V0, OTHER_ID, false),
            (Version::V1, OTHER_ID, false),
            (Version::V2, OTHER_ID, true),
        ] {
            let expected = if is_allowed {
                (remote_refs(&[(hex, hex)]), vec![])
            } else {
                let failure =
                    format!("Server does not allow request for unadvertised object {hex}");
                (vec![], vec![failure])
            };
            assert_eq!(
                choose(&seeking(&[hex]), &server(version, REFS), HASH),
                expected
            );
        }
    }

    #[test]
    fn all_leaves_out_the_unnamed_tags_of_a_shallow_fetch() {
        let everything = [("HEAD", MAIN_ID), (MAIN, MAIN_ID), (TAG, TAG_ID)];
        for (depth, sought, expected) in [
            (0, &[][..], &everything[..]),
            (1, &[], &everything[..2]),
            (1, &[TAG], &everything),
        ] {
            let mut options = seeking(sought);
            options.all = true;
            options.deepen.depth = depth;
            let chosen = choose(&options, &server(Version::V0, REFS), HASH);
            assert_eq!(
                chosen,
                (remote_refs(expected), vec![]),
                "depth {depth}, {sought:?}"
            );
        }
    }

    #[test]
    fn broken_refs_fail_and_repeated_refs_count_once() {
        let mut options = seeking(&[]);
        options.all = true;
        let advertised = [(MAIN, MAIN_ID), (MAIN, MAIN_ID), (TAG, ZERO_ID)];
        let (refs, failures) = choose(&options, &server(Version::V0, &advertised), HASH);
        assert_eq!(refs, remote_refs(&[(MAIN, MAIN_ID)]));
        assert_eq!(failures, ["the remote's refs/tags/v1 is broken"]);
    }
}
