//! A commit's headers and the parts of its message.

use bstr::ByteSlice;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};

use crate::convert::encoding::{self, Outcome};

/// In UTF-8, unless it could not be converted. git then shows it as it is too.
pub(super) struct Message {
    headers: Vec<u8>,
    text: Vec<u8>,
    encoding: Vec<u8>,
}

impl Message {
    pub(super) fn parse(commit: &[u8]) -> Result<Self> {
        let mut message = Self::split(commit, Vec::new());
        let encoding = message
            .headers("encoding")
            .next()
            .unwrap_or_default()
            .to_vec();
        if !encoding::is_utf8(&encoding)
            && let Some(converted) = settle(encoding::decode(&encoding, commit), &encoding, commit)?
        {
            return Ok(Self::split(&converted, encoding));
        }
        message.encoding = encoding;
        Ok(message)
    }

    pub(super) fn is_stored_as_utf8(&self) -> bool {
        encoding::is_utf8(&self.encoding)
    }

    /// Converts `text` to the encoding that the commit is stored in. `None` if it stays as it is.
    pub(super) fn encode(&self, text: &[u8]) -> Result<Option<Vec<u8>>> {
        settle(encoding::encode(&self.encoding, text), &self.encoding, text)
    }

    fn split(commit: &[u8], encoding: Vec<u8>) -> Self {
        let (headers, text) = commit.split_once_str("\n\n").unwrap_or((commit, b""));
        Self {
            headers: headers.to_vec(),
            text: text.to_vec(),
            encoding,
        }
    }

    pub(super) fn headers(&self, field: &str) -> impl Iterator<Item = &[u8]> {
        self.headers
            .split_str("\n")
            .filter_map(move |line| line.strip_prefix(field.as_bytes())?.strip_prefix(b" "))
    }

    /// What `%e`, `%s`, `%f`, `%b` or `%B` stands for.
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
            b'f' => file_name(lines().next().unwrap_or_default()),
            b'b' => bstr::concat(
                lines()
                    .skip_while(|line| !is_blank(line))
                    .skip_while(is_blank),
            ),
            _ => self.text.clone(),
        }
    }
}

/// What a conversion of `text` comes to. `None` if the text stays as it is.
fn settle(outcome: Outcome, encoding: &[u8], text: &[u8]) -> Result<Option<Vec<u8>>> {
    match outcome {
        Outcome::Converted(converted) => Ok(Some(converted)),
        Outcome::Failed => Ok(None),
        // The encodings that commits come in differ from ASCII only in these three.
        Outcome::Unsupported if text.is_ascii() && text.find_byteset("\x1b\\~").is_none() => {
            Ok(None)
        }
        Outcome::Unsupported => Err(Error::Request(format!(
            "export-subst: the commit's encoding {} is not supported",
            Quoted(encoding)
        ))),
    }
}

fn file_name(line: &[u8]) -> Vec<u8> {
    let words = line.split(|byte| !byte.is_ascii_alphanumeric() && !b"._".contains(byte));
    let mut name = bstr::join("-", words.filter(|word| !word.is_empty()));
    name.dedup_by(|next, last| *next == b'.' && *last == b'.');
    name.truncate(name.rfind_not_byteset(".-").map_or(0, |last| last + 1));
    name
}
