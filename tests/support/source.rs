//! Reading the project's own files, for the tests that check its source and manual.

use std::fs;
use std::path::{Path, PathBuf};

/// Lists every file below `directory`, which is relative to the root of the workspace.
pub(crate) fn files_below(directory: impl AsRef<Path>) -> Vec<PathBuf> {
    let mut pending = vec![Path::new(env!("CARGO_MANIFEST_DIR")).join(directory)];
    let mut files = Vec::new();
    while let Some(path) = pending.pop() {
        match fs::read_dir(&path) {
            Ok(entries) => pending.extend(entries.map(|entry| entry.unwrap().path())),
            Err(_) => files.push(path),
        }
    }
    files
}

/// A file's text without its comments and its unit tests, which must come last.
pub(crate) fn code_of(text: &str) -> String {
    let end = text.find("#[cfg(test)]\nmod tests").unwrap_or(text.len());
    let lines = text[..end]
        .lines()
        .filter(|line| !line.trim_start().starts_with("//"));
    lines.collect::<Vec<_>>().join("\n")
}
