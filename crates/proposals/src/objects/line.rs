//! The lines that both sides send, and their parsing.
//!
//! A line is text that ends in a line feed. Sizes and error codes are in hexadecimal.

use std::io::{BufRead, Read, Write};

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, ObjectId, Result};

/// The longest line that is accepted, with its line feed.
const MAX_LEN: u64 = 8 << 10;

/// The code in an `error` line. Clients depend on these numbers, which git-object-server(1) lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ErrorCode {
    BadCommand = 1,
    NotFound = 2,
    Denied = 3,
    BadObject = 4,
    Stale = 5,
    Locked = 6,
    Refused = 7,
    TooLarge = 8,
    Busy = 9,
    CutShort = 0xa,
    Internal = 0xb,
}

/// One line of the protocol.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum ObjectLine {
    /// `head NAME` asks for a ref's value.
    Query { name: Vec<u8> },
    /// `head NAME ID` answers a query, or confirms an update.
    Value { name: Vec<u8>, id: ObjectId },
    /// `head NAME OLD NEW` asks to change a ref.
    Update {
        name: Vec<u8>,
        old: ObjectId,
        new: ObjectId,
    },
    /// `send ID` asks for an object.
    Ask(ObjectId),
    /// `send ID SIZE` is followed by the object, in `SIZE` bytes.
    Object(ObjectId, u64),
    /// `exists ID` says that the server now has the object and all that it reaches.
    Exists(ObjectId),
    /// `error SUBJECT CODE TEXT`.
    Error(ErrorReply),
}

/// The content of an `error` line.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct ErrorReply {
    /// A ref's name, an id, or `-`.
    pub(super) subject: Vec<u8>,
    /// An [`ErrorCode`], or any other number that a peer has sent.
    pub(super) code: u64,
    pub(super) text: String,
}

impl ErrorReply {
    pub(super) fn new(
        subject: impl AsRef<[u8]>,
        code: ErrorCode,
        text: impl std::fmt::Display,
    ) -> Self {
        Self {
            subject: subject.as_ref().to_vec(),
            code: code as u64,
            text: Escaped(text.to_string().as_bytes()).to_string(),
        }
    }

    /// The reply for `error`. `peer_error` is the code to use if the peer has sent something wrong.
    pub(super) fn of(subject: impl AsRef<[u8]>, error: &Error, peer_error: ErrorCode) -> Self {
        let code = match error {
            Error::Request(_) => peer_error,
            Error::Connection(_) => ErrorCode::CutShort,
            Error::Busy(_) => ErrorCode::Busy,
            _ => ErrorCode::Internal,
        };
        Self::new(subject, code, error.for_peer())
    }

    pub(super) fn is(&self, code: ErrorCode) -> bool {
        self.code == code as u64
    }
}

impl From<ErrorReply> for Error {
    fn from(reply: ErrorReply) -> Self {
        let ErrorReply {
            subject,
            code,
            text,
        } = reply;
        Self::Request(format!(
            "error {code:02x} for {}: {text}",
            Escaped(&subject)
        ))
    }
}

fn parse_number(digits: &[u8]) -> Option<u64> {
    // `from_str_radix` alone would accept a plus sign.
    if !digits.iter().all(u8::is_ascii_hexdigit) {
        return None;
    }
    u64::from_str_radix(digits.to_str().ok()?, 16).ok()
}

fn parse_name(name: &[u8]) -> Option<Vec<u8>> {
    if name.is_empty() || name.iter().any(u8::is_ascii_control) {
        return None;
    }
    Some(name.to_vec())
}

impl ObjectLine {
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        Some(match line.splitn_str(4, " ").collect::<Vec<_>>()[..] {
            [b"head", written] => Self::Query {
                name: parse_name(written)?,
            },
            [b"head", written, id] => Self::Value {
                name: parse_name(written)?,
                id: ObjectId::from_any_hex(id)?,
            },
            [b"head", written, old, new] => Self::Update {
                name: parse_name(written)?,
                old: ObjectId::from_any_hex(old)?,
                new: ObjectId::from_any_hex(new)?,
            },
            [b"send", id] => Self::Ask(ObjectId::from_any_hex(id)?),
            [b"send", id, size] => Self::Object(ObjectId::from_any_hex(id)?, parse_number(size)?),
            [b"exists", id] => Self::Exists(ObjectId::from_any_hex(id)?),
            [b"error", subject, code, text] => Self::Error(ErrorReply {
                subject: parse_name(subject)?,
                code: parse_number(code)?,
                text: Escaped(text).to_string(),
            }),
            _ => return None,
        })
    }

    /// Reads the next line, without its line feed. Returns `None` if the stream ends between lines.
    pub(super) fn read_text(input: &mut dyn BufRead) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        let len = input
            .take(MAX_LEN)
            .read_until(b'\n', &mut line)
            .map_err(Error::Connection)?;
        if line.last() == Some(&b'\n') {
            line.pop();
            return Ok(Some(line));
        }
        match len as u64 {
            0 => Ok(None),
            MAX_LEN => Err(Error::Request(format!(
                "a line may have at most {MAX_LEN} bytes"
            ))),
            _ => Err(Error::hung_up()),
        }
    }

    /// Reads and parses the next line, where the end of the stream is an error.
    pub(super) fn read(input: &mut dyn BufRead) -> Result<Self> {
        let text = Self::read_text(input)?.ok_or_else(Error::hung_up)?;
        Self::parse(&text).ok_or_else(|| Error::Request(format!("bad line {}", Quoted(&text))))
    }

    fn text(&self) -> Vec<u8> {
        let about = |word: &str, name: &[u8], rest: String| {
            [word.as_bytes(), name, rest.as_bytes()].concat()
        };
        match self {
            Self::Query { name } => about("head ", name, String::new()),
            Self::Value { name, id } => about("head ", name, format!(" {id}")),
            Self::Update { name, old, new } => about("head ", name, format!(" {old} {new}")),
            Self::Ask(id) => format!("send {id}").into(),
            Self::Object(id, size) => format!("send {id} {size:x}").into(),
            Self::Exists(id) => format!("exists {id}").into(),
            Self::Error(ErrorReply {
                subject,
                code,
                text,
            }) => about("error ", subject, format!(" {code:02x} {text}")),
        }
    }

    pub(super) fn write(&self, output: &mut dyn Write) -> Result<()> {
        output
            .write_all(&[&self.text()[..], b"\n"].concat())
            .map_err(Error::Connection)
    }

    /// The error for receiving this line where another was expected. An `error` line gives its own
    /// text.
    pub(super) fn unexpected(self) -> Error {
        match self {
            Self::Error(reply) => reply.into(),
            other => Error::Request(format!("unexpected line {}", Quoted(&other.text()))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_valid_line_is_written_as_it_was_read() {
        for (template, is_valid) in [
            ("head main", true),
            ("head main ID", true),
            ("head main ID ID", true),
            ("send ID", true),
            ("send ID 1f", true),
            ("exists ID", true),
            ("error - 0a two words", true),
            ("head ", false),
            ("head a\tb", false),
            ("head main ID ID ID", false),
            ("send ID +1", false),
            ("send 12", false),
            ("error - 0a", false),
            ("", false),
        ] {
            let text = template.replace("ID", &"1".repeat(40)).into_bytes();
            let written = ObjectLine::parse(&text).map(|line| line.text());
            assert_eq!(written.is_some(), is_valid, "{template}");
            if let Some(written) = written {
                assert_eq!(written, text);
            }
        }
    }
}
