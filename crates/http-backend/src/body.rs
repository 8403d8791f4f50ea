//! A request's body, decoded and held to its limits.

use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read, Take};

use flate2::bufread::GzDecoder;
use hyper::StatusCode;
use packwire_access::Service;
use packwire_core::text::Quoted;

use crate::response::Rejection;

/// A push is mostly a pack, which does not shrink, and its commands shrink far less than this.
const MAX_EXPANSION: u64 = 64;
/// Lists of ids shrink to under a half.
const MAX_FETCH_EXPANSION: u64 = 4;

/// Lets each byte that is read buy so many inflated ones.
struct Inflating<R> {
    /// `Take` counts down from `u64::MAX` what has been read.
    decoder: GzDecoder<Take<R>>,
    made: u64,
    /// What is allowed however little was read.
    allowance: u64,
}

impl<R: BufRead> Read for Inflating<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.decoder.read(buffer)?;
        self.made += count as u64;
        if self.made.saturating_sub(self.allowance)
            > (u64::MAX - self.decoder.get_ref().limit()) * MAX_EXPANSION
        {
            return Err(io::Error::new(
                ErrorKind::FileTooLarge,
                "the gzip body expands too far",
            ));
        }
        Ok(count)
    }
}

/// A push is streamed. Any other request is read whole, and may have `limit` bytes: some web
/// servers deadlock if the answer starts first.
pub(crate) fn open<'b>(
    service: Service,
    encoding: &[u8],
    limit: u64,
    body: &'b mut dyn BufRead,
) -> Result<Box<dyn BufRead + 'b>, Rejection> {
    let is_gzip = match &encoding.to_ascii_lowercase()[..] {
        b"gzip" | b"x-gzip" => true,
        b"" | b"identity" => false,
        _ => {
            return Err(Rejection::public(
                StatusCode::UNSUPPORTED_MEDIA_TYPE,
                format_args!("unsupported Content-Encoding {}", Quoted(encoding)),
            ));
        }
    };
    if service == Service::ReceivePack {
        if !is_gzip {
            return Ok(Box::new(body));
        }
        let decoder = GzDecoder::new(body.take(u64::MAX));
        return Ok(Box::new(BufReader::with_capacity(
            64 << 10,
            Inflating {
                decoder,
                made: 0,
                allowance: limit,
            },
        )));
    }
    let mut bytes = read_whole(body, limit)?;
    if is_gzip {
        bytes = read_whole(
            &mut GzDecoder::new(&bytes[..]),
            limit.saturating_mul(MAX_FETCH_EXPANSION),
        )?;
    }
    Ok(Box::new(Cursor::new(bytes)))
}

fn read_whole(input: &mut dyn Read, limit: u64) -> Result<Vec<u8>, Rejection> {
    let mut bytes = Vec::new();
    match input.take(limit.saturating_add(1)).read_to_end(&mut bytes) {
        Err(error) => Err(Rejection::public(
            status_for(&error),
            format_args!("fatal: cannot read the request: {error}"),
        )),
        Ok(len) if len as u64 > limit => Err(Rejection::public(
            StatusCode::PAYLOAD_TOO_LARGE,
            format_args!(
                "fatal: request was larger than our maximum size ({limit}); try setting GIT_HTTP_MAX_REQUEST_BUFFER"
            ),
        )),
        Ok(_) => Ok(bytes),
    }
}

pub(crate) fn status_for(error: &io::Error) -> StatusCode {
    match error.kind() {
        ErrorKind::TimedOut => StatusCode::REQUEST_TIMEOUT,
        ErrorKind::FileTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
        _ => StatusCode::BAD_REQUEST,
    }
}
