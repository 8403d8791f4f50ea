//! Checks of a tree's entries.

use std::cmp::Ordering;

use super::Check;
use super::files::Special;
use super::names::{self, DotFile};
use super::problem::Problem;
use crate::error::Result;
use crate::object::{self, Kind, TreeEntry};
use crate::parallel::lock;

const SYMLINK: u32 = 0o120000;

impl Check<'_> {
    pub(super) fn tree(&self, data: &[u8]) -> Result<()> {
        // Each problem is reported once for the tree.
        let mut found: Vec<(Problem, &str)> = Vec::new();
        let mut note = |is_so: bool, problem, detail| {
            if is_so && !found.contains(&(problem, detail)) {
                found.push((problem, detail));
            }
        };
        let (mut previous, mut place): (Option<TreeEntry<'_>>, _) = (None, 0);
        // A directory sorts as if its name ended with `/`, so other names can stand between it
        // and a file of the same name. These are the files that one could still repeat.
        let mut open_files: Vec<&[u8]> = Vec::new();
        for entry in object::tree_entries(self.id.kind(), data) {
            let Ok(entry) = entry else {
                return self.unreadable(Problem::BadTree, "cannot be parsed as a tree");
            };
            let name = entry.name;
            note(
                entry.id().is_zero(),
                Problem::NullSha1,
                "contains entries pointing to null sha1",
            );
            note(
                data[place] == b'0',
                Problem::ZeroPaddedFilemode,
                "contains zero-padded file modes",
            );
            note(
                !matches!(
                    entry.mode,
                    0o100644 | 0o100755 | SYMLINK | 0o40000 | 0o160000
                ),
                Problem::BadFilemode,
                "contains bad file modes",
            );
            note(
                name.len() > self.fsck.settings.max_name_len,
                Problem::LargePathname,
                "contains excessively large pathname",
            );
            if names::deserves_a_look(name) {
                note(
                    name.contains(&b'/'),
                    Problem::FullPathname,
                    "contains full pathnames",
                );
                note(name == b".", Problem::HasDot, "contains '.'");
                note(name == b"..", Problem::HasDotdot, "contains '..'");
                self.dot_files(&entry, &mut note);
            }

            let is_directory = entry.kind == Some(Kind::Tree);
            while open_files
                .pop_if(|file| {
                    !name.starts_with(file) || name.get(file.len()).is_some_and(|&next| next > b'/')
                })
                .is_some()
            {}
            let repeats = open_files.last() == Some(&name)
                || previous
                    .as_ref()
                    .is_some_and(|previous| previous.name == name);
            note(
                repeats,
                Problem::DuplicateEntries,
                "contains duplicate file entries",
            );
            note(
                !repeats && previous.is_some_and(|previous| order(&previous, &entry).is_gt()),
                Problem::TreeNotSorted,
                "not properly sorted",
            );
            open_files.extend((!is_directory).then_some(name));
            place += entry.len;
            previous = Some(entry);
        }
        found
            .into_iter()
            .try_for_each(|(problem, detail)| self.report(problem, detail))
    }

    fn dot_files(&self, entry: &TreeEntry<'_>, note: &mut impl FnMut(bool, Problem, &'static str)) {
        let is_symlink = entry.mode & 0o170000 == SYMLINK;
        for file in names::dot_files(entry.name) {
            let (special, problem, detail) = match file {
                DotFile::Git => (None, Problem::HasDotgit, "contains '.git'"),
                DotFile::Modules => (
                    Some(Special::Modules),
                    Problem::GitmodulesSymlink,
                    ".gitmodules is a symbolic link",
                ),
                DotFile::Attributes => (
                    Some(Special::Attributes),
                    Problem::GitattributesSymlink,
                    ".gitattributes is a symlink",
                ),
                DotFile::Ignore => (None, Problem::GitignoreSymlink, ".gitignore is a symlink"),
                DotFile::Mailmap => (None, Problem::MailmapSymlink, ".mailmap is a symlink"),
            };
            note(is_symlink || file == DotFile::Git, problem, detail);
            if let Some(special) = special.filter(|_| !is_symlink) {
                lock(&self.fsck.special_files).insert((entry.id(), special));
            }
        }
    }
}

fn order(left: &TreeEntry<'_>, right: &TreeEntry<'_>) -> Ordering {
    let shared = left.name.len().min(right.name.len());
    let next = |entry: &TreeEntry<'_>| {
        entry
            .name
            .get(shared)
            .copied()
            .unwrap_or(if entry.kind == Some(Kind::Tree) {
                b'/'
            } else {
                0
            })
    };
    left.name[..shared]
        .cmp(&right.name[..shared])
        .then_with(|| next(left).cmp(&next(right)))
}
