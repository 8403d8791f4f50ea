//! Tree entry names that a file system would take for `.git` or for one of git's dot files.
//!
//! A checkout can happen on any system, so the rules of HFS+ and NTFS apply on all of them.

use bstr::ByteSlice;

/// A name that git gives a meaning in a work tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DotFile {
    Git,
    Modules,
    Attributes,
    Ignore,
    Mailmap,
}

/// A dot file whose content is checked too.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum SpecialFile {
    Modules,
    Attributes,
}

/// Each dot file, its name, and the start of the hashed 8.3 name that NTFS falls back on.
const DOT_FILES: [(DotFile, &str, &str); 5] = [
    (DotFile::Git, ".git", ""),
    (DotFile::Modules, ".gitmodules", "gi7eba"),
    (DotFile::Attributes, ".gitattributes", "gi7d29"),
    (DotFile::Ignore, ".gitignore", "gi250a"),
    (DotFile::Mailmap, ".mailmap", "maba30"),
];

/// A quick filter. It is false for nearly all names, which then need no other check.
#[inline]
pub(super) fn is_suspicious(name: &[u8]) -> bool {
    // Unlike `any`, the fold has no branch for each byte.
    matches!(name.first(), Some(b'.' | 0x80..))
        || name.iter().fold(false, |found, byte| {
            found | matches!(byte, b'/' | b'\\' | b'~')
        })
}

/// The dot files that `name` may become when it is checked out.
pub(super) fn dot_files(name: &[u8]) -> impl Iterator<Item = DotFile> {
    DOT_FILES
        .into_iter()
        .filter(move |(_, dot_name, hashed_prefix)| {
            // On Windows a backslash separates directories, so each component counts.
            matches_on_hfs(name, dot_name)
                || name
                    .split_str("\\")
                    .any(|component| matches_on_ntfs(component, dot_name, hashed_prefix))
        })
        .map(|(file, ..)| file)
}

/// HFS+ folds case, and ignores some invisible characters.
fn matches_on_hfs(name: &[u8], dot_name: &str) -> bool {
    let valid_start = name.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    valid_start
        .chars()
        .filter(|&letter| !is_ignored_by_hfs(letter))
        .take_while(|&letter| letter != '/')
        .map(|letter| letter.to_ascii_lowercase())
        .eq(dot_name.chars())
}

fn is_ignored_by_hfs(letter: char) -> bool {
    matches!(
        letter,
        '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}'
    )
}

/// NTFS folds case, drops trailing dots and spaces, reads `:` as the start of a stream name,
/// and also gives each file an 8.3 short name.
fn matches_on_ntfs(name: &[u8], dot_name: &str, hashed_prefix: &str) -> bool {
    let name = &name[..name.find_byteset(":/").unwrap_or(name.len())];
    let trimmed_len = name.rfind_not_byteset(". ").map_or(0, |last| last + 1);
    let name = name[..trimmed_len].to_ascii_lowercase();

    let Some((stem, number)) = name.split_once_str("~") else {
        return name == dot_name.as_bytes();
    };
    if dot_name == ".git" {
        return stem == b"git" && number == b"1";
    }
    match number {
        // The first four short names use the six letters after the dot.
        [b'1'..=b'4'] if stem == &dot_name.as_bytes()[1..7] => true,
        // Later ones use a hash, which gets shorter as the number gets longer.
        [b'1'..=b'9', digits @ ..] => {
            name.len() == 8
                && hashed_prefix.as_bytes().starts_with(stem)
                && digits.iter().all(u8::is_ascii_digit)
        }
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_spellings_of_dot_files_are_recognized() {
        for (name, expected) in [
            (".git", Some(DotFile::Git)),
            (".GIT. .", Some(DotFile::Git)),
            (".g\u{200c}it", Some(DotFile::Git)),
            ("\u{feff}.git", Some(DotFile::Git)),
            ("GIT~1", Some(DotFile::Git)),
            (".git:stream", Some(DotFile::Git)),
            ("src\\.git", Some(DotFile::Git)),
            ("gitmod~4", Some(DotFile::Modules)),
            ("gi7eba~9", Some(DotFile::Modules)),
            ("gi7eb~10", Some(DotFile::Modules)),
            ("gitatt~1", Some(DotFile::Attributes)),
            (".gitignore ", Some(DotFile::Ignore)),
            ("maba30~1", Some(DotFile::Mailmap)),
            (".github", None),
            ("git", None),
            ("git~2", None),
            ("gitmod~5", None),
            ("gi7eba~0", None),
        ] {
            let found: Vec<_> = dot_files(name.as_bytes()).collect();
            assert_eq!(found, expected.as_slice(), "{name}");
            assert!(found.is_empty() || is_suspicious(name.as_bytes()), "{name}");
        }
    }
}
