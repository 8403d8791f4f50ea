//! A commit's headers and the parts of its message.

use bstr::ByteSlice;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};

/// In UTF-8.
pub(super) struct Message {
    headers: Vec<u8>,
    text: Vec<u8>,
}

impl Message {
    pub(super) fn parse(commit: &[u8]) -> Result<Self> {
        let (headers, text) = commit.split_once_str("\n\n").unwrap_or((commit, b""));
        let message = Self { headers: headers.to_vec(), text: text.to_vec() };
        let from_latin1 = |bytes: &[u8]| bytes.iter().map(|&byte| char::from(byte)).collect::<String>().into_bytes();
        let encoding = message.part(b'e');
        match &encoding.to_ascii_uppercase().replace("-", "")[..] {
            _ if commit.is_ascii() => Ok(message),
            b"" | b"UTF8" => Ok(message),
            b"ISO88591" | b"LATIN1" => Ok(Self { headers: from_latin1(headers), text: from_latin1(text) }),
            _ => Err(Error::Request(format!(
                "export-subst: the commit's encoding {} is not supported",
                Quoted(&encoding)
            ))),
        }
    }

    pub(super) fn headers(&self, field: &str) -> impl Iterator<Item = &[u8]> {
        self.headers.split_str("\n").filter_map(move |line| line.strip_prefix(field.as_bytes())?.strip_prefix(b" "))
    }

    /// What `%e`, `%s`, `%f`, `%b` or `%B` stands for.
    pub(super) fn part(&self, letter: u8) -> Vec<u8> {
        let is_blank = |line: &&[u8]| line.trim_ascii().is_empty();
        let lines = || self.text.lines_with_terminator().skip_while(is_blank);
        match letter {
            b'e' => self.headers("encoding").next().unwrap_or_default().to_vec(),
            b's' => bstr::join(" ", lines().take_while(|line| !is_blank(line)).map(<[u8]>::trim_ascii_end)),
            b'f' => file_name(lines().next().unwrap_or_default()),
            b'b' => bstr::concat(lines().skip_while(|line| !is_blank(line)).skip_while(is_blank)),
            _ => self.text.clone(),
        }
    }
}

fn file_name(line: &[u8]) -> Vec<u8> {
    let words = line.split(|byte| !byte.is_ascii_alphanumeric() && !b"._".contains(byte));
    let mut name = bstr::join("-", words.filter(|word| !word.is_empty()));
    name.dedup_by(|next, last| *next == b'.' && *last == b'.');
    name.truncate(name.rfind_not_byteset(".-").map_or(0, |last| last + 1));
    name
}
