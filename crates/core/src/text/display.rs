//! Showing untrusted bytes in messages and logs.
//!
//! The result never contains a control character, so a peer cannot forge a log line or send escape
//! sequences to a terminal.

use std::fmt::{self, Write};

/// Longer input is truncated, so that a peer cannot fill a log.
const MAX_SHOWN_LEN: usize = 512;

/// Displays untrusted bytes as [`Escaped`] does, in single quotes.
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "'{}'", Escaped(self.0))
    }
}

/// Displays untrusted bytes on one line, escaping control characters and invalid UTF-8. Anything
/// after the first 512 bytes is replaced by `...`.
pub struct Escaped<'a>(pub &'a [u8]);

impl Escaped<'_> {
    /// Escapes all of `bytes`, for text that must not be truncated.
    pub fn whole(bytes: &[u8]) -> String {
        let mut text = String::new();
        // Writing to a string cannot fail.
        let _ = Escaped(bytes).write(&mut text, usize::MAX);
        text
    }

    fn write(&self, f: &mut dyn Write, max_len: usize) -> fmt::Result {
        let shown = &self.0[..self.0.len().min(max_len)];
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
            f.write_str("...")?;
        }
        Ok(())
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write(f, MAX_SHOWN_LEN)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn untrusted_text_stays_on_one_line() {
        assert_eq!(
            Quoted(b"a\n\x1b[2J\xff\xc3\xa9").to_string(),
            r"'a\n\u{1b}[2J\xffé'"
        );
        assert_eq!(Escaped(&[b'x'; 9000]).to_string().len(), 515);
    }
}
