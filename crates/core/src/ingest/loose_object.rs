//! Reading one object that a peer sends in git's loose format.

use std::io::{BufRead, Read};

use super::refusal::refuse;
use crate::error::{Error, Result};
use crate::format::loose;
use crate::hash::{IdHasher, ObjectId};
use crate::object::{Kind, ObjectHeader};

/// A loose object that is read from an already inflated stream: `TYPE SIZE\0`, then the content.
pub struct LooseObject<R> {
    /// The object type that the header declares.
    pub kind: Kind,
    /// The size of the content that the header declares.
    pub size: u64,
    input: R,
}

impl<R: BufRead> LooseObject<R> {
    /// Reads the header, which must be spelled exactly as git writes it.
    pub fn start(mut input: R) -> Result<Self> {
        let mut text = Vec::new();
        input
            .by_ref()
            .take(loose::MAX_HEADER as u64)
            .read_until(0, &mut text)
            .map_err(Error::Connection)?;
        match loose::parse_header(&text) {
            Some((header, _)) if header.text().as_bytes() == text => Ok(Self {
                kind: header.kind,
                size: header.size,
                input,
            }),
            _ => Err(refuse("bad object header")),
        }
    }

    /// Passes the content to `consume` in pieces. Then checks its size, and that it hashes to `id`,
    /// with collision detection. The pieces must not be trusted until this has succeeded.
    pub fn read(
        mut self,
        id: &ObjectId,
        consume: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let header = ObjectHeader {
            kind: self.kind,
            size: self.size,
        };
        let mut hasher = IdHasher::new(id.kind());
        hasher.update(header.text().as_bytes());

        let wrong_size = || refuse("its size is not the declared one");
        let mut remaining = self.size;
        loop {
            let piece = self.input.fill_buf().map_err(Error::Connection)?;
            let len = piece.len();
            if len == 0 {
                break;
            }
            remaining = remaining.checked_sub(len as u64).ok_or_else(wrong_size)?;
            hasher.update(piece);
            consume(piece)?;
            self.input.consume(len);
        }

        if remaining > 0 {
            return Err(wrong_size());
        }
        if hasher.finish()? != *id {
            return Err(refuse("it does not match its id"));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn header_size_and_id_must_all_be_right() {
        // The id of the blob "hello\n".
        let id = ObjectId::from_any_hex(b"ce013625030ba8dba906f756967f9e9ca394464a").unwrap();
        for (text, is_accepted) in [
            ("blob 6\0hello\n", true),
            ("blob 06\0hello\n", false),
            ("blob 5\0hello\n", false),
            ("blob 7\0hello\n", false),
            ("blob 6\0jello\n", false),
            ("tree 6\0hello\n", false),
        ] {
            let outcome = LooseObject::start(text.as_bytes())
                .and_then(|object| object.read(&id, &mut |_| Ok(())));
            assert_eq!(outcome.is_ok(), is_accepted, "{text:?}");
        }
    }
}
