//! Small parsers for git's numbers and booleans, and safe display of untrusted bytes.

mod glob;

use std::ffi::OsStr;
use std::fmt::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use glob::{Budget, Glob, PatternList};

/// Shows untrusted bytes in single quotes on one short line, control characters escaped.
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}'", Escaped(self.0))
    }
}

/// As [`Quoted`], without the quotes.
pub struct Escaped<'a>(pub &'a [u8]);

impl Escaped<'_> {
    /// The same escapes, for text that must not be cut short.
    pub fn whole(bytes: &[u8]) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = Escaped(bytes).write(&mut text, usize::MAX);
        text
    }

    fn write(&self, f: &mut dyn Write, most_shown: usize) -> fmt::Result {
        let shown = &self.0[..self.0.len().min(most_shown)];
        for chunk in shown.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character.is_control() {
                    write!(f, "{}", character.escape_default())?;
                } else {
                    f.write_char(character)?;
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        if shown.len() < self.0.len() {
            f.write_str("...")
        } else {
            Ok(())
        }
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MOST_SHOWN: usize = 512;
        self.write(f, MOST_SHOWN)
    }
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// git's globs, in which only `**` crosses a slash. The time is at most in proportion to the product of
/// the two lengths. Patterns that a peer chooses go through [`Glob`], under a [`Budget`].
pub fn glob_matches(pattern: &[u8], text: &[u8], ignore_case: bool) -> bool {
    // No pattern and text that fit in memory can use this up.
    let mut budget = Budget::of(u64::MAX);
    matches!(
        Glob::for_paths(pattern, ignore_case).matches(text, &mut budget),
        Ok(true)
    )
}

/// A glob that matches only `literal`.
pub fn escape_glob(literal: &[u8]) -> Vec<u8> {
    let escape = |&byte: &u8| {
        b"*?[\\"
            .contains(&byte)
            .then_some(b'\\')
            .into_iter()
            .chain([byte])
    };
    literal.iter().flat_map(escape).collect()
}

/// Digits alone: no sign, space or unit.
pub fn parse_decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    digits.iter().try_fold(0u64, |value, &byte| {
        value
            .checked_mul(10)?
            .checked_add(char::from(byte).to_digit(10)?.into())
    })
}

/// An integer as git's settings write it: decimal, `0x` hex or `0` octal, with an optional
/// sign and an optional `k`, `m` or `g`.
pub fn parse_scaled(text: &[u8]) -> Option<i64> {
    let text = text.trim_ascii_start();
    let (sign, text) = match text {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] => (1, rest),
        _ => (1, text),
    };
    let (unit, text) = match text {
        [rest @ .., b'k' | b'K'] => (1 << 10, rest),
        [rest @ .., b'm' | b'M'] => (1 << 20, rest),
        [rest @ .., b'g' | b'G'] => (1 << 30, rest),
        _ => (1, text),
    };
    let (radix, digits) = match text {
        [b'0', b'x' | b'X', rest @ ..] => (16, rest),
        [b'0', ..] => (8, text),
        _ => (10, text),
    };
    if !digits.first()?.is_ascii_hexdigit() {
        return None;
    }
    i64::from_str_radix(str::from_utf8(digits).ok()?, radix)
        .ok()?
        .checked_mul(sign * unit)
}

pub fn parse_boolean(text: &[u8]) -> Option<bool> {
    match text.to_ascii_lowercase().as_slice() {
        b"true" | b"yes" | b"on" => Some(true),
        b"false" | b"no" | b"off" | b"" => Some(false),
        _ => parse_scaled(text).map(|number| number != 0),
    }
}

pub fn quote_c(plain: &[u8]) -> Vec<u8> {
    let escaped = plain.iter().flat_map(|&byte| {
        matches!(byte, b'"' | b'\\')
            .then_some(b'\\')
            .into_iter()
            .chain([byte])
    });
    [b'"'].into_iter().chain(escaped).chain([b'"']).collect()
}

/// Reads a C-style quoted string from the start of `text`, and returns the rest too.
pub(crate) fn unquote_c(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut rest = text.strip_prefix(b"\"")?;
    let mut plain = Vec::new();
    loop {
        let (byte, used) = match *rest {
            [b'"', ..] => return Some((plain, &rest[1..])),
            [
                b'\\',
                high @ b'0'..=b'3',
                middle @ b'0'..=b'7',
                low @ b'0'..=b'7',
                ..,
            ] => ((high & 7) << 6 | (middle & 7) << 3 | low & 7, 4),
            [b'\\', letter, ..] => {
                let place = memchr::memchr(letter, b"abtnvfr\\\"")?;
                (b"\x07\x08\t\n\x0b\x0c\r\\\""[place], 2)
            }
            [byte, ..] => (byte, 1),
            [] => return None,
        };
        plain.push(byte);
        rest = &rest[used..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn scaled_numbers() {
        for (text, value) in [
            ("0", 0),
            ("12", 12),
            ("-1", -1),
            ("2K", 2048),
            ("1g", 1 << 30),
            ("0x10", 16),
            ("010", 8),
        ] {
            assert_eq!(parse_scaled(text.as_bytes()), Some(value), "{text}");
        }
        for text in [
            "",
            "k",
            "1kb",
            "--1",
            "+-1",
            "08",
            "1 ",
            "9999999999g9",
            "9223372036854775807k",
        ] {
            assert_eq!(parse_scaled(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn untrusted_text_stays_on_one_line() {
        assert_eq!(
            Quoted(b"a\n\x1b[2J\xff\xc3\xa9").to_string(),
            r"'a\n\u{1b}[2J\xffé'"
        );
        assert_eq!(Escaped(&[b'x'; 9000]).to_string().len(), 515);
    }

    #[test]
    fn c_quotes() {
        assert_eq!(
            unquote_c(br#""a\t\101\"":b"#),
            Some((b"a\tA\"".to_vec(), &b":b"[..]))
        );
        assert_eq!(unquote_c(br#""open"#), None);
    }
}
