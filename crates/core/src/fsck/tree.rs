//! Checks of a tree's entries: their ids, modes, names and order.

use std::cmp::Ordering;

use super::checker::ObjectCheck;
use super::names::{self, DotFile, SpecialFile};
use super::problem::Problem;
use crate::error::Result;
use crate::object::{self, Kind, TreeEntry};
use crate::parallel::lock;

const FILE: u32 = 0o100644;
const EXECUTABLE: u32 = 0o100755;
const SYMLINK: u32 = 0o120000;
const DIRECTORY: u32 = 0o40000;
const GITLINK: u32 = 0o160000;
const FILE_TYPE_MASK: u32 = 0o170000;

/// The problems of one tree, in the order found. Each is listed once, however many entries have it.
#[derive(Default)]
struct TreeProblems(Vec<(Problem, &'static str)>);

impl TreeProblems {
    fn add(&mut self, problem: Problem, detail: &'static str) {
        if !self.0.contains(&(problem, detail)) {
            self.0.push((problem, detail));
        }
    }
}

impl ObjectCheck<'_> {
    pub(super) fn tree(&self, data: &[u8]) -> Result<()> {
        let mut problems = TreeProblems::default();
        let mut previous: Option<TreeEntry<'_>> = None;
        let mut offset = 0;
        // A directory sorts as if its name ended with `/`, so other entries can stand between a
        // file and a directory of the same name: `a`, `a.c`, `a/`. This stack holds the files
        // whose name a later directory could still repeat.
        let mut candidates: Vec<&[u8]> = Vec::new();

        for entry in object::tree_entries(self.id.kind(), data) {
            let Ok(entry) = entry else {
                return self.reject_unparsable(Problem::BadTree, "cannot be parsed as a tree");
            };
            let name = entry.name;
            if entry.id().is_zero() {
                problems.add(Problem::NullSha1, "contains entries pointing to null sha1");
            }
            if data[offset] == b'0' {
                problems.add(
                    Problem::ZeroPaddedFilemode,
                    "contains zero-padded file modes",
                );
            }
            if !matches!(
                entry.mode,
                FILE | EXECUTABLE | SYMLINK | DIRECTORY | GITLINK
            ) {
                problems.add(Problem::BadFilemode, "contains bad file modes");
            }
            if name.len() > self.fsck.settings.max_name_len {
                problems.add(
                    Problem::LargePathname,
                    "contains excessively large pathname",
                );
            }
            if names::is_suspicious(name) {
                self.suspicious_name(&entry, &mut problems);
            }

            while candidates
                .last()
                .is_some_and(|file| sorts_after_directory(name, file))
            {
                candidates.pop();
            }
            let is_duplicate = candidates.last() == Some(&name)
                || previous
                    .as_ref()
                    .is_some_and(|previous| previous.name == name);
            if is_duplicate {
                problems.add(Problem::DuplicateEntries, "contains duplicate file entries");
            } else if previous.is_some_and(|previous| tree_order(&previous, &entry).is_gt()) {
                problems.add(Problem::TreeNotSorted, "not properly sorted");
            }

            if entry.kind != Some(Kind::Tree) {
                candidates.push(name);
            }
            offset += entry.len;
            previous = Some(entry);
        }

        for (problem, detail) in problems.0 {
            self.report(problem, detail)?;
        }
        Ok(())
    }

    /// Checks a name that a checkout could take for a path or for one of git's own files.
    fn suspicious_name(&self, entry: &TreeEntry<'_>, problems: &mut TreeProblems) {
        if entry.name.contains(&b'/') {
            problems.add(Problem::FullPathname, "contains full pathnames");
        }
        if entry.name == b"." {
            problems.add(Problem::HasDot, "contains '.'");
        }
        if entry.name == b".." {
            problems.add(Problem::HasDotdot, "contains '..'");
        }

        let is_symlink = entry.mode & FILE_TYPE_MASK == SYMLINK;
        for file in names::dot_files(entry.name) {
            match file {
                DotFile::Git => problems.add(Problem::HasDotgit, "contains '.git'"),
                DotFile::Modules if is_symlink => {
                    problems.add(Problem::GitmodulesSymlink, ".gitmodules is a symbolic link")
                }
                DotFile::Attributes if is_symlink => {
                    problems.add(Problem::GitattributesSymlink, ".gitattributes is a symlink")
                }
                DotFile::Ignore if is_symlink => {
                    problems.add(Problem::GitignoreSymlink, ".gitignore is a symlink")
                }
                DotFile::Mailmap if is_symlink => {
                    problems.add(Problem::MailmapSymlink, ".mailmap is a symlink")
                }
                DotFile::Modules => self.check_content_later(entry, SpecialFile::Modules),
                DotFile::Attributes => self.check_content_later(entry, SpecialFile::Attributes),
                DotFile::Ignore | DotFile::Mailmap => {}
            }
        }
    }

    fn check_content_later(&self, entry: &TreeEntry<'_>, file: SpecialFile) {
        lock(&self.fsck.special_files).insert((entry.id(), file));
    }
}

/// Whether a sorted tree that has got to `name` is past where a directory named `file` would be.
#[inline]
fn sorts_after_directory(name: &[u8], file: &[u8]) -> bool {
    !name.starts_with(file) || name.get(file.len()).is_some_and(|&next| next > b'/')
}

/// The order of entries in a tree: by name, with a `/` after the name of a directory.
fn tree_order(left: &TreeEntry<'_>, right: &TreeEntry<'_>) -> Ordering {
    let shared = left.name.len().min(right.name.len());
    let next_byte = |entry: &TreeEntry<'_>| match entry.name.get(shared) {
        Some(&byte) => byte,
        None if entry.kind == Some(Kind::Tree) => b'/',
        None => 0,
    };
    left.name[..shared]
        .cmp(&right.name[..shared])
        .then_with(|| next_byte(left).cmp(&next_byte(right)))
}
