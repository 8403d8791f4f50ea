//! Decodes a request's body, and holds it to its size limits.
//!
//! A small gzip body must not be able to cause an unbounded amount of work or memory.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read, Take};

use flate2::bufread::GzDecoder;
use hyper::StatusCode;
use packwire_access::Service;
use packwire_core::text::Quoted;

use crate::response::{HttpRejection, status_for_read_error};

/// How far the gzip body of a push may expand. A push is mostly a pack, which does not compress,
/// and its commands compress far less than this.
const MAX_PUSH_EXPANSION: u64 = 64;
/// Any other gzip body may inflate to this many times the size limit. Lists of object ids compress
/// to a little under half.
const MAX_FETCH_EXPANSION: u64 = 4;
const INFLATE_BUFFER_SIZE: usize = 64 << 10;

/// Inflates a gzip stream, and fails once the output is more than `allowance` plus
/// [`MAX_PUSH_EXPANSION`] times the input so far.
struct BoundedGzipReader<R> {
    /// The `Take` only counts the input: its limit goes down from `u64::MAX`.
    decoder: GzDecoder<Take<R>>,
    inflated_len: u64,
    allowance: u64,
}

impl<R: BufRead> BoundedGzipReader<R> {
    fn new(input: R, allowance: u64) -> Self {
        Self {
            decoder: GzDecoder::new(input.take(u64::MAX)),
            inflated_len: 0,
            allowance,
        }
    }
}

impl<R: BufRead> Read for BoundedGzipReader<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer)?;
        self.inflated_len += count as u64;

        let compressed_len = u64::MAX - self.decoder.get_ref().limit();
        if self.inflated_len.saturating_sub(self.allowance) > compressed_len * MAX_PUSH_EXPANSION {
            return Err(io::Error::new(
                ErrorKind::FileTooLarge,
                "the gzip body expands too far",
            ));
        }
        Ok(count)
    }
}

/// Returns the decoded body. `encoding` is the request's `Content-Encoding`.
///
/// A push is streamed. Any other body may have at most `limit` bytes, and is read whole, because
/// some web servers deadlock if the response starts before the request has been read.
pub(crate) fn open<'b>(
    service: Service,
    encoding: &[u8],
    limit: u64,
    body: &'b mut dyn BufRead,
) -> Result<Box<dyn BufRead + 'b>, HttpRejection> {
    let is_gzip = match &encoding.to_ascii_lowercase()[..] {
        b"gzip" | b"x-gzip" => true,
        b"" | b"identity" => false,
        _ => {
            let reason = format!("unsupported Content-Encoding {}", Quoted(encoding));
            return Err(HttpRejection::public(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                reason,
            ));
        }
    };

    if service == Service::ReceivePack {
        if !is_gzip {
            return Ok(Box::new(body));
        }
        let inflated = BoundedGzipReader::new(body, limit);
        return Ok(Box::new(BufReader::with_capacity(
            INFLATE_BUFFER_SIZE,
            inflated,
        )));
    }

    let mut bytes = read_whole(body, limit)?;
    if is_gzip {
        let inflated_limit = limit.saturating_mul(MAX_FETCH_EXPANSION);
        bytes = read_whole(&mut GzDecoder::new(&bytes[..]), inflated_limit)?;
    }
    Ok(Box::new(Cursor::new(bytes)))
}

fn read_whole(input: &mut dyn Read, limit: u64) -> Result<Vec<u8>, HttpRejection> {
    let mut bytes = Vec::new();
    // Reading one byte more than the limit shows whether the body exceeds it.
    if let Err(error) = input.take(limit.saturating_add(1)).read_to_end(&mut bytes) {
        let reason = format!("fatal: cannot read the request: {error}");
        return Err(HttpRejection::public(status_for_read_error(&error), reason));
    }
    if bytes.len() as u64 > limit {
        let reason = format!(
            "fatal: request was larger than our maximum size ({limit}); try setting GIT_HTTP_MAX_REQUEST_BUFFER"
        );
        return Err(HttpRejection::public(StatusCode::PAYLOAD_TOO_LARGE, reason));
    }
    Ok(bytes)
}
