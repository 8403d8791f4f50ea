//! Splits a commit into the headers and the parts of its message that placeholders refer to.

use bstr::ByteSlice;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};

use crate::convert::encoding::{self, Reencoding};

/// The text of a commit, converted to UTF-8. If that conversion fails, the text is kept as it is,
/// as in git.
pub(super) struct CommitText {
    headers: Vec<u8>,
    text: Vec<u8>,
    /// The value of the `encoding` header. Empty if there is none.
    encoding: Vec<u8>,
}

impl CommitText {
    pub(super) fn parse(commit: &[u8]) -> Result<Self> {
        let mut message = Self::split(commit, Vec::new());
        let encoding = message
            .headers("encoding")
            .next()
            .unwrap_or_default()
            .to_vec();
        if !encoding::is_utf8(&encoding)
            && let Some(converted) =
                converted_text(encoding::decode(&encoding, commit), &encoding, commit)?
        {
            return Ok(Self::split(&converted, encoding));
        }
        message.encoding = encoding;
        Ok(message)
    }

    pub(super) fn is_stored_as_utf8(&self) -> bool {
        encoding::is_utf8(&self.encoding)
    }

    /// Converts `text` to the encoding that the commit is stored in. Returns `None` if it stays as
    /// it is.
    pub(super) fn encode(&self, text: &[u8]) -> Result<Option<Vec<u8>>> {
        converted_text(encoding::encode(&self.encoding, text), &self.encoding, text)
    }

    fn split(commit: &[u8], encoding: Vec<u8>) -> Self {
        let (headers, text) = commit.split_once_str("\n\n").unwrap_or((commit, b""));
        Self {
            headers: headers.to_vec(),
            text: text.to_vec(),
            encoding,
        }
    }

    /// The values of the headers named `field`.
    pub(super) fn headers(&self, field: &str) -> impl Iterator<Item = &[u8]> {
        self.headers
            .split_str("\n")
            .filter_map(move |line| line.strip_prefix(field.as_bytes())?.strip_prefix(b" "))
    }

    /// The value of `%e` (encoding), `%s` (subject), `%f` (subject as a file name), `%b` (body) or
    /// `%B` (whole message).
    pub(super) fn part(&self, letter: u8) -> Vec<u8> {
        let is_blank = |line: &&[u8]| line.trim_ascii().is_empty();
        let lines = || self.text.lines_with_terminator().skip_while(is_blank);
        match letter {
            b'e' => self.encoding.clone(),
            b's' => bstr::join(
                " ",
                lines()
                    .take_while(|line| !is_blank(line))
                    .map(<[u8]>::trim_ascii_end),
            ),
            b'f' => sanitized_subject(lines().next().unwrap_or_default()),
            b'b' => bstr::concat(
                lines()
                    .skip_while(|line| !is_blank(line))
                    .skip_while(is_blank),
            ),
            _ => self.text.clone(),
        }
    }
}

/// Interprets the `outcome` of converting `text`. Returns `None` if the text stays as it is.
fn converted_text(outcome: Reencoding, encoding: &[u8], text: &[u8]) -> Result<Option<Vec<u8>>> {
    match outcome {
        Reencoding::Converted(converted) => Ok(Some(converted)),
        Reencoding::Failed => Ok(None),
        // Plain ASCII is the same in any encoding that commits use, except for ESC (ISO 2022), and
        // the backslash and tilde (Shift JIS).
        Reencoding::Unsupported if text.is_ascii() && text.find_byteset("\x1b\\~").is_none() => {
            Ok(None)
        }
        Reencoding::Unsupported => Err(Error::Request(format!(
            "export-subst: the commit's encoding {} is not supported",
            Quoted(encoding)
        ))),
    }
}

/// Makes a subject fit for a file name: its words joined by `-`, with no repeated or trailing dots.
fn sanitized_subject(line: &[u8]) -> Vec<u8> {
    let words = line.split(|byte| !byte.is_ascii_alphanumeric() && !b"._".contains(byte));
    let mut name = bstr::join("-", words.filter(|word| !word.is_empty()));
    name.dedup_by(|next, last| *next == b'.' && *last == b'.');
    name.truncate(name.rfind_not_byteset(".-").map_or(0, |last| last + 1));
    name
}
