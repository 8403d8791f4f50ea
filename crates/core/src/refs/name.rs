//! Which ref names are well formed, by the rules of git-check-ref-format(1).
//!
//! A valid name has no `..` and does not start with a slash, so it is safe to use as a path.

use bstr::ByteSlice;

/// Whether `name` is a well-formed name under `refs/`, or one in the style of `HEAD`.
/// Only such a name may become a path.
#[inline]
pub fn is_valid_name(name: &[u8]) -> bool {
    if name.starts_with(b"refs/") {
        is_ordinary(name) || gix_validate::reference::name_partial(name.as_bstr()).is_ok()
    } else {
        !name.is_empty()
            && name
                .iter()
                .all(|&byte| byte.is_ascii_uppercase() || byte == b'_')
    }
}

/// The full names that a short name such as `main` can stand for, in the order of gitrevisions(7).
pub fn full_names(short_name: &[u8]) -> [Vec<u8>; 6] {
    let forms = [
        ("", ""),
        ("refs/", ""),
        ("refs/tags/", ""),
        ("refs/heads/", ""),
        ("refs/remotes/", ""),
        ("refs/remotes/", "/HEAD"),
    ];
    forms.map(|(before, after)| [before.as_bytes(), short_name, after.as_bytes()].concat())
}

/// Whether `name` is in a directory whose refs point only to commits, and so need no peeling.
///
/// git refuses any other object in a branch, and forges keep the commits under review in the other
/// directories. A server may have a million such refs.
#[inline]
pub(super) fn is_for_commits(mut name: &[u8]) -> bool {
    const DIRECTORIES: [&[u8]; 5] = [
        b"refs/heads/",
        b"refs/pull/",
        b"refs/merge-requests/",
        b"refs/keep-around/",
        b"refs/changes/",
    ];

    while let Some((_, inner)) = name
        .strip_prefix(b"refs/namespaces/")
        .and_then(|rest| rest.split_once_str("/"))
    {
        name = inner;
    }
    DIRECTORIES
        .iter()
        .any(|directory| name.starts_with(directory))
}

// The classes of bytes for `is_ordinary`, each a bit of its own.
const WORD: u8 = 1;
const SEPARATOR: u8 = 2;
/// After a dot, an `l` may be the start of `.lock`.
const LETTER_L: u8 = 4;
const UNUSUAL: u8 = 8;

/// For each byte: its class, and the classes that call for the full check if they come next.
const CLASSES: [(u8, u8); 256] = {
    let mut classes = [(UNUSUAL, 0); 256];
    let mut byte = 0u8;
    while byte < 128 {
        classes[byte as usize] = match byte {
            b'l' => (LETTER_L, UNUSUAL),
            b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => (WORD, UNUSUAL),
            b'/' => (SEPARATOR, UNUSUAL | SEPARATOR),
            b'.' => (SEPARATOR, UNUSUAL | SEPARATOR | LETTER_L),
            _ => (UNUSUAL, 0),
        };
        byte += 1;
    }
    classes
};

/// A fast check that accepts nearly all real names, and no invalid one. Its loop has no branch.
/// The full check would take a quarter of the time of a large listing.
#[inline]
fn is_ordinary(name: &[u8]) -> bool {
    let mut doubts = 0;
    let mut doubtful_next = UNUSUAL | SEPARATOR;
    for &byte in name {
        let (class, next) = CLASSES[usize::from(byte)];
        doubts |= class & doubtful_next;
        doubtful_next = next;
    }

    // Only a slash or a dot objects to a separator after it, and a name may end in neither.
    let final_separator = doubtful_next & SEPARATOR;
    (doubts | final_separator) == 0
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn the_shortcut_passes_only_valid_names(names in prop::collection::vec(r"refs/(a|l|-|/|\.|\.lock|@|\{|\*| |é){0,5}", 40)) {
            for name in names {
                prop_assert_eq!(is_valid_name(name.as_bytes()), gix_validate::reference::name_partial(name.as_str().into()).is_ok(), "{}", name);
            }
        }
    }

    #[test]
    fn names_are_valid_as_in_check_ref_format() {
        for name in [
            "HEAD",
            "FETCH_HEAD",
            "refs/stash",
            "refs/heads/é",
            "refs/heads/a.locked",
            "refs/heads/@",
        ] {
            assert!(is_valid_name(name.as_bytes()), "{name}");
        }
        for name in [
            "",
            "main",
            "refs/",
            "refs/a/",
            "refs//a",
            "refs/a.",
            "refs/.a",
            "refs/a..b",
            "refs/a.lock",
            "refs/a.lock/b",
            "refs/a b",
            "refs/a@{b",
            "refs/a:b",
            "refs/a\\b",
            "refs/a~",
            "refs/a*",
        ] {
            assert!(!is_valid_name(name.as_bytes()), "{name}");
        }
    }

    #[test]
    fn usual_names_take_the_shortcut() {
        assert!(
            [
                "refs/heads/main",
                "refs/tags/v1.2.0-rc1",
                "refs/pull/7/head"
            ]
            .iter()
            .all(|name| is_ordinary(name.as_bytes()))
        );
    }
}
