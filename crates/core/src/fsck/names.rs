//! Names that some file system takes for one of git's own files.

use bstr::ByteSlice;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DotFile {
    Git,
    Modules,
    Attributes,
    Ignore,
    Mailmap,
}

/// Each with its name, and the start of the hashed 8.3 name that NTFS falls back on.
const FILES: [(DotFile, &str, &str); 5] = [
    (DotFile::Git, ".git", ""),
    (DotFile::Modules, ".gitmodules", "gi7eba"),
    (DotFile::Attributes, ".gitattributes", "gi7d29"),
    (DotFile::Ignore, ".gitignore", "gi250a"),
    (DotFile::Mailmap, ".mailmap", "maba30"),
];

/// False for nearly all names, which then need no other check.
#[inline]
pub(super) fn deserves_a_look(name: &[u8]) -> bool {
    matches!(name.first(), Some(b'.' | 0x80..))
        || name.iter().fold(false, |found, byte| {
            found | matches!(byte, b'/' | b'\\' | b'~')
        })
}

/// What `name` may turn into when it is checked out.
pub(super) fn dot_files(name: &[u8]) -> impl Iterator<Item = DotFile> {
    // On Windows a backslash separates directories, so each part counts.
    let could_be = move |full: &str, hashed: &str| {
        is_on_hfs(name, full)
            || name
                .split_str("\\")
                .any(|part| is_on_ntfs(part, full, hashed))
    };
    FILES
        .into_iter()
        .filter(move |(_, full, hashed)| could_be(full, hashed))
        .map(|(file, ..)| file)
}

/// HFS+ folds case, and drops some invisible characters.
fn is_on_hfs(name: &[u8], full: &str) -> bool {
    let is_dropped = |letter: &char| matches!(letter, '\u{200c}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{206a}'..='\u{206f}' | '\u{feff}');
    let text = name.utf8_chunks().next().map_or("", |chunk| chunk.valid());
    text.chars()
        .filter(|letter| !is_dropped(letter))
        .take_while(|&letter| letter != '/')
        .map(|letter| letter.to_ascii_lowercase())
        .eq(full.chars())
}

/// NTFS folds case, drops trailing dots and spaces, reads `:` as the start of a stream name,
/// and gives each file a short name too.
fn is_on_ntfs(name: &[u8], full: &str, hashed: &str) -> bool {
    let name = &name[..name.find_byteset(":/").unwrap_or(name.len())];
    let name = name[..name.rfind_not_byteset(". ").map_or(0, |last| last + 1)].to_ascii_lowercase();
    match name.split_once_str("~") {
        None => name == full.as_bytes(),
        Some((stem, number)) if full == ".git" => stem == b"git" && number == b"1",
        Some((stem, [b'1'..=b'4'])) if stem == &full.as_bytes()[1..7] => true,
        Some((stem, [b'1'..=b'9', digits @ ..])) => {
            name.len() == 8
                && hashed.as_bytes().starts_with(stem)
                && digits.iter().all(u8::is_ascii_digit)
        }
        Some(_) => false,
    }
}
