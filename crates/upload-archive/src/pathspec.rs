//! The paths that a client limits the archive to.

use std::path::Path;

use gix_pathspec::{Defaults, Pattern, Search};
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::walk::{Mode, max_depth};

pub(crate) struct Pathspecs(Search);

impl Pathspecs {
    /// Each must match something in `tree`, which is settled before the archive starts.
    pub(crate) fn check(repository: &Repository, tree: &ObjectId, written: &[Vec<u8>]) -> Result<Self> {
        let mut patterns = Vec::new();
        for spec in written {
            let bad = |reason: &str| Error::Request(format!("pathspec {} {reason}", Quoted(spec)));
            let parse = |spec: &[u8]| gix_pathspec::parse(spec, Defaults::default()).map_err(|_| bad("is not valid"));
            let mut pattern = parse(spec)?;
            // The library matches nothing against the root itself.
            if pattern.path().split(|&byte| byte == b'/').all(|step| matches!(step, b"" | b"."))
                && !spec.starts_with(b"/")
            {
                pattern = parse(if pattern.is_excluded() { b":!*" } else { b"*" })?;
            }
            if !pattern.attributes.is_empty() {
                return Err(bad("uses 'attr', which is not supported"));
            }
            let mut alone = Self::new(vec![pattern.clone()]).ok_or_else(|| bad("is outside the repository"))?;
            if !pattern.is_excluded() && !alone.matches_any(repository, tree)? {
                return Err(bad("did not match any files"));
            }
            patterns.push(pattern);
        }
        Self::new(patterns).ok_or_else(|| Error::Request("the pathspecs are not valid".into()))
    }

    fn new(patterns: Vec<Pattern>) -> Option<Self> {
        Search::from_specs(patterns, None, Path::new("")).ok().map(Self)
    }

    pub(crate) fn may_match_below(&self, folder: &[u8]) -> bool {
        self.0.can_match_relative_path(folder.into(), Some(true))
    }

    pub(crate) fn matches(&mut self, path: &[u8], is_folder: bool) -> bool {
        let found = self.0.pattern_matching_relative_path(path.into(), Some(is_folder), &mut |_, _, _, _| false);
        found.is_some_and(|found| !found.is_excluded())
    }

    fn matches_any(&mut self, repository: &Repository, tree: &ObjectId) -> Result<bool> {
        let (mut reader, max_depth) = (repository.objects()?.reader(), max_depth(repository)?);
        let mut pending = vec![(Vec::new(), *tree, 0)];
        while let Some((folder, tree, depth)) = pending.pop() {
            for item in reader.tree(&tree)? {
                let (path, mode) = ([&folder[..], &item.name].concat(), Mode::of(item.mode));
                if self.matches(&path, mode.is_folder()) {
                    return Ok(true);
                }
                if mode == Mode::Folder && depth < max_depth && self.may_match_below(&path) {
                    pending.push(([&path[..], b"/"].concat(), item.id, depth + 1));
                }
            }
        }
        Ok(false)
    }
}
