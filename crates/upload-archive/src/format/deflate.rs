//! Compresses with the original zlib. Any other implementation of deflate produces different bytes
//! than git does, and so would change the checksum of every release's `.tar.gz` and `.zip`.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io::{self, Write};
use std::mem::MaybeUninit;

use libz_sys::{
    Z_DEFAULT_COMPRESSION, Z_DEFAULT_STRATEGY, Z_DEFLATED, Z_FINISH, Z_NO_FLUSH, Z_OK,
    Z_STREAM_END, z_stream,
};

/// What surrounds the deflate stream.
#[derive(Clone, Copy)]
pub(super) enum DeflateContainer {
    Raw,
    Gzip,
}

/// A writer that compresses into `out`. The stream is complete only after [`finish`](Self::finish).
pub(super) struct ZlibCompressor<W> {
    /// Boxed, because zlib keeps a pointer to it. `MaybeUninit`, because its allocator fields start
    /// as null, which their Rust type does not allow.
    stream: Box<MaybeUninit<z_stream>>,
    buffer: Vec<u8>,
    out: W,
    written: u64,
}

impl<W: Write> ZlibCompressor<W> {
    pub(super) fn new(out: W, container: DeflateContainer, level: Option<u32>) -> io::Result<Self> {
        const MEMORY_LEVEL: c_int = 8;
        // zlib's convention: a negative size means raw deflate, and adding 16 means gzip.
        let window_bits = match container {
            DeflateContainer::Raw => -15,
            DeflateContainer::Gzip => 15 + 16,
        };
        let level = level.map_or(Z_DEFAULT_COMPRESSION, |level| level as c_int);
        let mut stream = Box::new(MaybeUninit::<z_stream>::zeroed());
        // SAFETY: a zeroed stream asks for the default allocator, and the box keeps it in place.
        let status = unsafe {
            let version = libz_sys::zlibVersion();
            let size = size_of::<z_stream>() as c_int;
            libz_sys::deflateInit2_(
                stream.as_mut_ptr(),
                level,
                Z_DEFLATED,
                window_bits,
                MEMORY_LEVEL,
                Z_DEFAULT_STRATEGY,
                version,
                size,
            )
        };
        if status != Z_OK {
            return Err(io::Error::other("cannot start compressing"));
        }
        Ok(Self {
            stream,
            buffer: vec![0; 32 << 10],
            out,
            written: 0,
        })
    }

    /// `input` must have fewer than 2³² bytes.
    fn feed(&mut self, input: &[u8], flush: c_int) -> io::Result<()> {
        let stream = self.stream.as_mut_ptr();
        let mut unread = input;
        loop {
            // SAFETY: the stream is set up, both buffers outlive the call, and zlib only reads the
            // input.
            let status = unsafe {
                (*stream).next_in = unread.as_ptr().cast_mut();
                (*stream).avail_in = unread.len() as u32;
                (*stream).next_out = self.buffer.as_mut_ptr();
                (*stream).avail_out = self.buffer.len() as u32;
                libz_sys::deflate(stream, flush)
            };
            // SAFETY: the stream is set up, and zlib has returned.
            let left = unsafe { (*stream).avail_in } as usize;
            // SAFETY: as above.
            let room = unsafe { (*stream).avail_out } as usize;

            let produced = self.buffer.len() - room;
            self.out.write_all(&self.buffer[..produced])?;
            self.written += produced as u64;
            unread = &unread[unread.len() - left..];
            match status {
                Z_STREAM_END => return Ok(()),
                Z_OK if flush == Z_NO_FLUSH && unread.is_empty() => return Ok(()),
                Z_OK => {}
                _ => return Err(io::Error::other("cannot compress")),
            }
        }
    }

    /// Ends the stream, and returns its compressed size.
    pub(super) fn finish(mut self) -> io::Result<u64> {
        self.feed(&[], Z_FINISH)?;
        Ok(self.written)
    }
}

impl<W: Write> Write for ZlibCompressor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // zlib counts its input in 32 bits.
        let piece = &bytes[..bytes.len().min(1 << 30)];
        if !piece.is_empty() {
            self.feed(piece, Z_NO_FLUSH)?;
        }
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<W> Drop for ZlibCompressor<W> {
    fn drop(&mut self) {
        // SAFETY: the stream was set up in `new`, and is not used again.
        unsafe { libz_sys::deflateEnd(self.stream.as_mut_ptr()) };
    }
}
