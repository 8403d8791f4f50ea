//! One object on the wire. It has the form of a loose object: a header and the content, in one zlib
//! stream.

use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};

use flate2::Compression;
use flate2::bufread::ZlibDecoder;
use flate2::write::ZlibEncoder;
use packwire_core::ingest::LooseObject;
use packwire_core::store::{ObjectNumber, Reader};
use packwire_core::{Error, ObjectId, Result};

use super::line::ObjectLine;

/// Counts the bytes that are written to it, and keeps them as long as they are few.
#[derive(Default)]
struct SizeCounter {
    kept: Vec<u8>,
    len: u64,
}

impl Write for SizeCounter {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        const MAX_KEPT: u64 = 16 << 20;
        self.len += bytes.len() as u64;
        if self.len <= MAX_KEPT {
            self.kept.extend_from_slice(bytes);
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes the line `send ID SIZE` and the object. The deflated size has to be known first, so a
/// large object is deflated twice, rather than held in memory.
pub(super) fn send(
    reader: &mut Reader<'_>,
    object: ObjectNumber,
    id: ObjectId,
    output: &mut dyn Write,
) -> Result<()> {
    let header = format!("{} {}\0", reader.kind(object)?.name(), reader.size(object)?);
    let mut deflate = |out: &mut dyn Write| {
        let mut encoder = ZlibEncoder::new(out, Compression::new(2));
        encoder
            .write_all(header.as_bytes())
            .map_err(Error::Connection)?;
        reader.stream(object, &mut |piece| {
            encoder.write_all(piece).map_err(Error::Connection)
        })?;
        encoder.finish().map(drop).map_err(Error::Connection)
    };

    let mut measured = SizeCounter::default();
    deflate(&mut measured)?;
    ObjectLine::Object(id, measured.len).write(output)?;
    if measured.kept.len() as u64 == measured.len {
        output.write_all(&measured.kept).map_err(Error::Connection)
    } else {
        deflate(output)
    }
}

/// Calls `take` with the object in the next `size` bytes, which must be exactly one zlib stream.
pub(super) fn receive<T>(
    input: &mut dyn BufRead,
    size: u64,
    take: impl FnOnce(LooseObject<&mut dyn BufRead>) -> Result<T>,
) -> Result<T> {
    let mut body = input.take(size);
    let outcome =
        LooseObject::start(&mut BufReader::new(ZlibDecoder::new(&mut body)) as &mut dyn BufRead)
            .and_then(take);

    // The decoder reports bad data as an I/O error, which must not pass for a lost connection.
    let bad_length = || Error::Request("its length is not the declared one".into());
    match outcome {
        Ok(_) if body.limit() > 0 => Err(bad_length()),
        Err(Error::Connection(cause)) => Err(match cause.kind() {
            ErrorKind::UnexpectedEof if body.limit() == 0 => bad_length(),
            ErrorKind::InvalidInput | ErrorKind::InvalidData => {
                Error::Request("it is not a zlib stream".into())
            }
            _ => Error::Connection(cause),
        }),
        outcome => outcome,
    }
}
