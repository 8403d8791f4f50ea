//! Parses the command that a git client sends over ssh, such as `git-upload-pack 'project.git'`.
//!
//! No shell ever sees the command. Only the quoting that git's client produces is accepted.

use bstr::ByteSlice;
use packwire_core::{Error, Result};

/// The path in `line`, if `line` is `git-NAME 'PATH'` or `git NAME 'PATH'` for the given `name`.
///
/// Returns `None` for any other command. Fails if the command is right but its argument is not one
/// single-quoted word.
pub fn path_for(name: &str, line: &[u8]) -> Result<Option<Vec<u8>>> {
    let rest = line
        .strip_prefix(b"git-")
        .or_else(|| line.strip_prefix(b"git "))
        .unwrap_or_default();
    let (command, argument) = rest.split_once_str(" ").unwrap_or((rest, b""));
    if command != name.as_bytes() {
        return Ok(None);
    }

    match unquote(argument) {
        Some(path) => Ok(Some(path)),
        None => Err(Error::Request("bad argument".into())),
    }
}

/// Undoes git's shell quoting: one word in single quotes, in which `'` is written as `'\''` and `!`
/// as `'\!'`.
fn unquote(argument: &[u8]) -> Option<Vec<u8>> {
    let mut path = Vec::new();
    let mut rest = argument;
    loop {
        let (quoted, after) = rest.strip_prefix(b"'")?.split_once_str("'")?;
        path.extend(quoted);
        match after {
            [] => return Some(path),
            [b'\\', escaped @ (b'\'' | b'!'), more @ ..] => {
                path.push(*escaped);
                rest = more;
            }
            _ => return None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_path_is_one_single_quoted_word() {
        let cases = [
            ("git-upload-pack 'a.git'", "a.git"),
            ("git upload-pack 'a.git'", "a.git"),
            ("git-upload-pack '~/a b'", "~/a b"),
            (r"git-upload-pack 'it'\''s'", "it's"),
            (r"git-upload-pack 'a'\!''", "a!"),
            (r"git-upload-pack '$(a);\b'", r"$(a);\b"),
            ("git-upload-pack ''", ""),
        ];
        for (line, path) in cases {
            let found = path_for("upload-pack", line.as_bytes()).unwrap();
            assert_eq!(found, Some(path.into()), "{line}");
        }
    }

    #[test]
    fn any_other_argument_is_an_error() {
        for argument in [
            "",
            " a",
            " \"a\"",
            " 'a",
            "  'a'",
            " 'a' ",
            " 'a' 'b'",
            " 'a';b",
            " 'a''b'",
            r" 'a'\b''",
            r" 'a'\'",
        ] {
            let line = format!("git-upload-pack{argument}");
            let outcome = path_for("upload-pack", line.as_bytes());
            assert!(matches!(outcome, Err(Error::Request(_))), "{line}");
        }
    }

    #[test]
    fn another_command_has_no_path() {
        for line in [
            "",
            "upload-pack 'a'",
            "git-receive-pack 'a'",
            "git-upload-packs 'a'",
            "git  upload-pack 'a'",
            "/bin/git-upload-pack 'a'",
        ] {
            assert_eq!(
                path_for("upload-pack", line.as_bytes()).unwrap(),
                None,
                "{line}"
            );
        }
    }
}
