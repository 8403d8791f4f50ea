//! End-of-line conversion: turns LF into CRLF in the files where a checkout would.
//!
//! The attributes `text`, `crlf` and `eol` decide, and after them `core.autocrlf` and `core.eol`.

use bstr::ByteSlice;
use packwire_core::Result;
use packwire_core::config::Config;

use crate::attributes::{PathAttributes, State};

pub(super) struct EolSettings {
    /// `core.autocrlf` is true, so a file without attributes is converted if it looks like text.
    autocrlf: bool,
    /// Whether a text file without an `eol` attribute gets CRLF.
    text_gets_crlf: bool,
}

/// The state of the attribute `text`, or of its older form `crlf`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum TextAttribute {
    /// `-text`.
    Binary,
    /// `text`.
    Text,
    /// `text=input`: the file keeps LF unless `eol` says otherwise.
    Input,
    /// `text=auto`: the content decides.
    Auto,
}

impl TextAttribute {
    fn read(attributes: &PathAttributes<'_>, name: &str) -> Option<Self> {
        match (attributes.get(name)?, attributes.text(name)) {
            (State::Set, _) => Some(Self::Text),
            (State::Unset, _) => Some(Self::Binary),
            (_, Some(b"input")) => Some(Self::Input),
            (_, Some(b"auto")) => Some(Self::Auto),
            _ => None,
        }
    }
}

impl EolSettings {
    pub(super) fn read(config: &Config) -> Result<Self> {
        let has_value = |key, word: &[u8]| {
            config
                .string(key)
                .is_ok_and(|value| value.is_some_and(|value| value.eq_ignore_ascii_case(word)))
        };
        let is_input = has_value("core.autocrlf", b"input");
        let autocrlf = !is_input && config.boolean("core.autocrlf")? == Some(true);
        Ok(Self {
            autocrlf,
            text_gets_crlf: autocrlf || (!is_input && has_value("core.eol", b"crlf")),
        })
    }

    /// Returns `data` with CRLF line endings, or `None` if the file stays as it is.
    pub(super) fn convert(&self, attributes: &PathAttributes<'_>, data: &[u8]) -> Option<Vec<u8>> {
        if !self.wants_crlf(attributes, data) {
            return None;
        }
        let parts = data.lines_with_terminator().flat_map(|line| {
            if line.ends_with(b"\n") && !line.ends_with(b"\r\n") {
                [&line[..line.len() - 1], b"\r\n"]
            } else {
                [line, b""]
            }
        });
        Some(bstr::concat(parts))
    }

    fn wants_crlf(&self, attributes: &PathAttributes<'_>, data: &[u8]) -> bool {
        let text = TextAttribute::read(attributes, "text")
            .or_else(|| TextAttribute::read(attributes, "crlf"));
        match (text, attributes.text("eol")) {
            (Some(TextAttribute::Binary), _) | (_, Some(b"lf")) => false,
            (Some(TextAttribute::Auto), Some(b"crlf")) => is_plain_text(data),
            (_, Some(b"crlf")) => true,
            (Some(TextAttribute::Input), _) => false,
            (Some(TextAttribute::Text), _) => self.text_gets_crlf,
            (Some(TextAttribute::Auto), _) => self.text_gets_crlf && is_plain_text(data),
            (None, _) => self.autocrlf && is_plain_text(data),
        }
    }
}

/// Whether automatic conversion applies to `data`: it has no NUL and no CR, and at most one control
/// character for every 128 printable ones.
fn is_plain_text(data: &[u8]) -> bool {
    // A final Ctrl-Z is the end-of-file mark of DOS.
    let data = data.strip_suffix(b"\x1a").unwrap_or(data);
    if data.find_byteset(b"\0\r").is_some() {
        return false;
    }

    // Backspace, tab, form feed and escape count as printable, and LF counts as neither.
    let is_control = |byte: &&u8| byte.is_ascii_control() && !b"\x08\t\n\x0c\x1b".contains(byte);
    let controls = data.iter().filter(is_control).count();
    let newlines = data.iter().filter(|&&byte| byte == b'\n').count();
    let printable = data.len() - controls - newlines;
    controls <= printable / 128
}
