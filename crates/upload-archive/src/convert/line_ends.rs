//! Which files get CRLF.

use bstr::ByteSlice;
use packwire_core::Result;
use packwire_core::config::Config;

use crate::attributes::{State, Values};

pub(super) struct LineEnds {
    /// `core.autocrlf` is true, so files without attributes are looked at too.
    is_automatic: bool,
    text_gets_crlf: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Sort {
    Binary,
    Text,
    /// Text that keeps LF unless `eol` says otherwise.
    Input,
    Guess,
}

impl LineEnds {
    pub(super) fn read(config: &Config) -> Result<Self> {
        let is = |key, word: &[u8]| {
            config
                .string(key)
                .is_ok_and(|value| value.is_some_and(|value| value.eq_ignore_ascii_case(word)))
        };
        let is_input = is("core.autocrlf", b"input");
        let is_automatic = !is_input && config.boolean("core.autocrlf")? == Some(true);
        Ok(Self {
            is_automatic,
            text_gets_crlf: is_automatic || !is_input && is("core.eol", b"crlf"),
        })
    }

    /// `None` if the file stays as it is.
    pub(super) fn convert(&self, values: &Values<'_>, data: &[u8]) -> Option<Vec<u8>> {
        let sort_by = |name| match (values.get(name)?, values.text(name)) {
            (State::Set, _) => Some(Sort::Text),
            (State::Unset, _) => Some(Sort::Binary),
            (_, Some(b"input")) => Some(Sort::Input),
            (_, Some(b"auto")) => Some(Sort::Guess),
            _ => None,
        };
        let (wants_crlf, is_guess) = match (
            sort_by("text").or_else(|| sort_by("crlf")),
            values.text("eol"),
        ) {
            (Some(Sort::Binary), _) | (_, Some(b"lf")) => return None,
            (sort, Some(b"crlf")) => (true, sort == Some(Sort::Guess)),
            (Some(sort), _) => (
                self.text_gets_crlf && sort != Sort::Input,
                sort == Sort::Guess,
            ),
            (None, _) => (self.is_automatic, true),
        };
        if !wants_crlf || is_guess && !is_plain_text(data) {
            return None;
        }
        let ends_bare = |line: &[u8]| line.ends_with(b"\n") && !line.ends_with(b"\r\n");
        let parts = data.lines_with_terminator().flat_map(|line| {
            if ends_bare(line) {
                [&line[..line.len() - 1], b"\r\n"]
            } else {
                [line, b""]
            }
        });
        Some(bstr::concat(parts))
    }
}

/// Text with no CR, and at most one control character for every 128 others.
fn is_plain_text(data: &[u8]) -> bool {
    let data = data.strip_suffix(b"\x1a").unwrap_or(data);
    let count = |is_one: fn(&u8) -> bool| data.iter().filter(|byte| is_one(byte)).count();
    let controls = count(|byte| byte.is_ascii_control() && !b"\x08\t\n\x0c\x1b".contains(byte));
    data.find_byteset(b"\0\r").is_none()
        && controls <= (data.len() - controls - count(|&byte| byte == b'\n')) / 128
}
