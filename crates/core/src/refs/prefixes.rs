//! Sets of ref name prefixes, such as those of `ls-refs` or of hidden refs.

/// A set of prefixes. They are sorted and none starts with another, so a name matches at most
/// one, and a binary search finds it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Prefixes(Vec<Vec<u8>>);

impl FromIterator<Vec<u8>> for Prefixes {
    fn from_iter<I: IntoIterator<Item = Vec<u8>>>(prefixes: I) -> Self {
        let mut prefixes: Vec<_> = prefixes.into_iter().collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
        Self(prefixes)
    }
}

impl Prefixes {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &[u8]> {
        self.0.iter().map(Vec::as_slice)
    }

    /// The prefix that `name` starts with.
    #[inline]
    pub(super) fn matching(&self, name: &[u8]) -> Option<&[u8]> {
        let last_not_after = self
            .0
            .partition_point(|prefix| prefix.as_slice() <= name)
            .checked_sub(1)?;
        let prefix = self.0[last_not_after].as_slice();
        if name.starts_with(prefix) {
            Some(prefix)
        } else {
            None
        }
    }

    /// Whether a name that starts with `directory` could match.
    pub(super) fn overlaps(&self, directory: &[u8]) -> bool {
        let first_not_before = self
            .0
            .partition_point(|prefix| prefix.as_slice() < directory);
        self.matching(directory).is_some()
            || self
                .0
                .get(first_not_before)
                .is_some_and(|prefix| prefix.starts_with(directory))
    }

    /// The set that matches what this one does, but only inside `directory`.
    pub(crate) fn within(&self, directory: &[u8]) -> Self {
        if self.matching(directory).is_some() {
            return Self(vec![directory.to_vec()]);
        }
        Self(
            self.0
                .iter()
                .filter(|prefix| prefix.starts_with(directory))
                .cloned()
                .collect(),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_matches_the_shortest_prefix() {
        let set: Prefixes = ["b/c/", "a/x", "a/"].into_iter().map(Vec::from).collect();
        for (name, matching, overlaps) in [
            ("a/xy", Some("a/"), true),
            ("b/c/", Some("b/c/"), true),
            ("b/", None, true),
            ("b/d", None, false),
            ("", None, true),
        ] {
            assert_eq!(
                set.matching(name.as_bytes()),
                matching.map(str::as_bytes),
                "{name}"
            );
            assert_eq!(set.overlaps(name.as_bytes()), overlaps, "{name}");
        }
        assert_eq!(set.within(b"a/z/").0, [b"a/z/"]);
        assert_eq!(set.within(b"b/").0, [b"b/c/"]);
        assert!(set.within(b"c/").is_empty());
    }
}
