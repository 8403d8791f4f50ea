//! Sets of name prefixes.

/// Sorted, and none starts with another.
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
        Some(self.0[last_not_after].as_slice()).filter(|prefix| name.starts_with(prefix))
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
