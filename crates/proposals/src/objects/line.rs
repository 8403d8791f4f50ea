//! The lines that both sides send.

use std::io::{BufRead, ErrorKind, Read, Write};

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, ObjectId, Result};

const MAX_LEN: u64 = 8 << 10;

/// The numbers are interface, and are listed in git-object-server(1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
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

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Line {
    Query {
        name: Vec<u8>,
    },
    Value {
        name: Vec<u8>,
        id: ObjectId,
    },
    Update {
        name: Vec<u8>,
        old: ObjectId,
        new: ObjectId,
    },
    Ask(ObjectId),
    /// So many bytes follow.
    Object(ObjectId, u64),
    Exists(ObjectId),
    Fault(Fault),
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Fault {
    /// A ref's name, an id, or `-`.
    pub(super) subject: Vec<u8>,
    pub(super) code: u64,
    pub(super) text: String,
}

impl Fault {
    pub(super) fn new(subject: impl AsRef<[u8]>, code: Code, text: impl std::fmt::Display) -> Self {
        Self {
            subject: subject.as_ref().to_vec(),
            code: code as u64,
            text: Escaped(text.to_string().as_bytes()).to_string(),
        }
    }

    /// `peers_fault` is the code if the peer sent something wrong.
    pub(super) fn of(subject: impl AsRef<[u8]>, error: &Error, peers_fault: Code) -> Self {
        let code = match error {
            Error::Request(_) => peers_fault,
            Error::Connection(_) => Code::CutShort,
            Error::Busy(_) => Code::Busy,
            _ => Code::Internal,
        };
        Self::new(subject, code, error.for_peer())
    }

    pub(super) fn is(&self, code: Code) -> bool {
        self.code == code as u64
    }
}

impl From<Fault> for Error {
    fn from(
        Fault {
            subject,
            code,
            text,
        }: Fault,
    ) -> Self {
        Self::Request(format!(
            "error {code:02x} for {}: {text}",
            Escaped(&subject)
        ))
    }
}

fn parse_number(digits: &[u8]) -> Option<u64> {
    u64::from_str_radix(
        digits
            .to_str()
            .ok()
            .filter(|_| digits.iter().all(u8::is_ascii_hexdigit))?,
        16,
    )
    .ok()
}

impl Line {
    pub(super) fn parse(line: &[u8]) -> Option<Self> {
        let name = |name: &[u8]| {
            (!name.is_empty() && !name.iter().any(|byte| byte.is_ascii_control()))
                .then(|| name.to_vec())
        };
        Some(match line.splitn_str(4, " ").collect::<Vec<_>>()[..] {
            [b"head", written] => Self::Query {
                name: name(written)?,
            },
            [b"head", written, id] => Self::Value {
                name: name(written)?,
                id: ObjectId::from_any_hex(id)?,
            },
            [b"head", written, old, new] => Self::Update {
                name: name(written)?,
                old: ObjectId::from_any_hex(old)?,
                new: ObjectId::from_any_hex(new)?,
            },
            [b"send", id] => Self::Ask(ObjectId::from_any_hex(id)?),
            [b"send", id, size] => Self::Object(ObjectId::from_any_hex(id)?, parse_number(size)?),
            [b"exists", id] => Self::Exists(ObjectId::from_any_hex(id)?),
            [b"error", subject, code, text] => Self::Fault(Fault {
                subject: name(subject)?,
                code: parse_number(code)?,
                text: Escaped(text).to_string(),
            }),
            _ => return None,
        })
    }

    /// The text of the next line. `None` if the stream ends between two.
    pub(super) fn read_text(input: &mut dyn BufRead) -> Result<Option<Vec<u8>>> {
        let mut line = Vec::new();
        match input
            .take(MAX_LEN)
            .read_until(b'\n', &mut line)
            .map_err(Error::Connection)? as u64
        {
            0 => Ok(None),
            _ if line.pop_if(|end| *end == b'\n').is_some() => Ok(Some(line)),
            MAX_LEN => Err(Error::Request(format!(
                "a line may have at most {MAX_LEN} bytes"
            ))),
            _ => Err(Error::Connection(ErrorKind::UnexpectedEof.into())),
        }
    }

    /// A line that the peer owes.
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
            Self::Fault(Fault {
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

    /// The error for a line that does not belong where it came.
    pub(super) fn unexpected(self) -> Error {
        match self {
            Self::Fault(fault) => fault.into(),
            other => Error::Request(format!("unexpected line {}", Quoted(&other.text()))),
        }
    }
}
