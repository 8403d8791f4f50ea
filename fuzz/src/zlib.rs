//! Compares the core's inflater for short streams with zlib-rs. Ours may decline any stream, but
//! what it does inflate must be what zlib-rs makes of it.

#[path = "../../crates/core/src/format/zlib/short/mod.rs"]
mod short;

use zlib_rs::{Inflate, InflateFlush, Status};

const MAX_OUTPUT: usize = 40_000;

/// The content as far as it is sound, and the stream's length if all of it is.
fn by_library(input: &[u8], has_header: bool) -> (Vec<u8>, Option<usize>) {
    let mut inflate = Inflate::new(has_header, 15);
    let mut out = vec![0; MAX_OUTPUT];
    let is_whole =
        inflate.decompress(input, &mut out, InflateFlush::Finish) == Ok(Status::StreamEnd);
    out.truncate(inflate.total_out() as usize);
    (out, is_whole.then(|| inflate.total_in() as usize))
}

/// A zlib stream. It gets the checksum of what the library makes of it, as few changes would pass otherwise.
pub fn zlib_stream(input: &[u8]) {
    let Some(blocks) = input.get(2..) else { return };
    let (content, len) = by_library(blocks, false);
    let checksum = zlib_rs::adler32::adler32(1, &content).to_be_bytes();
    let mut decoder = short::ShortInflater::default();
    for stream in [
        input,
        &[
            &input[..2 + len.unwrap_or(blocks.len())],
            &checksum,
            &[0; 16],
        ]
        .concat(),
    ] {
        let mut rest = stream;
        let mut out = vec![0; MAX_OUTPUT];
        if let Some(made) = decoder.decode(&mut rest, &mut out) {
            assert!(
                by_library(stream, true) == (out[..made].to_vec(), Some(stream.len() - rest.len()))
            );
        }
    }
}
