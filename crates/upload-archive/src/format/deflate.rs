//! Compression by zlib itself. Every other deflater gives other bytes than git's, and so
//! would change the checksum of every release's `.tar.gz` and `.zip`.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::io::{self, Write};
use std::mem::MaybeUninit;

use libz_sys::{
    Z_DEFAULT_COMPRESSION, Z_DEFAULT_STRATEGY, Z_DEFLATED, Z_FINISH, Z_NO_FLUSH, Z_OK,
    Z_STREAM_END, z_stream,
};

#[derive(Clone, Copy)]
pub(super) enum Wrapper {
    None,
    Gzip,
}

pub(super) struct Deflater<W> {
    /// zlib keeps a pointer to it. Its null allocator fields are not valid for the Rust type.
    stream: Box<MaybeUninit<z_stream>>,
    buffer: Vec<u8>,
    out: W,
    written: u64,
}

impl<W: Write> Deflater<W> {
    pub(super) fn new(out: W, wrapper: Wrapper, level: Option<u32>) -> io::Result<Self> {
        const MEMORY_LEVEL: c_int = 8;
        let window_bits = match wrapper {
            Wrapper::None => -15,
            Wrapper::Gzip => 15 + 16,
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
            // SAFETY: the stream is set up, both buffers outlive the call, and zlib only reads the input.
            let (status, left, room) = unsafe {
                (*stream).next_in = unread.as_ptr().cast_mut();
                (*stream).avail_in = unread.len() as u32;
                (*stream).next_out = self.buffer.as_mut_ptr();
                (*stream).avail_out = self.buffer.len() as u32;
                (
                    libz_sys::deflate(stream, flush),
                    (*stream).avail_in as usize,
                    (*stream).avail_out as usize,
                )
            };
            let made = self.buffer.len() - room;
            self.out.write_all(&self.buffer[..made])?;
            self.written += made as u64;
            unread = &unread[unread.len() - left..];
            match status {
                Z_STREAM_END => return Ok(()),
                Z_OK if flush == Z_NO_FLUSH && unread.is_empty() => return Ok(()),
                Z_OK => {}
                _ => return Err(io::Error::other("cannot compress")),
            }
        }
    }

    /// Returns the size of the whole stream.
    pub(super) fn finish(mut self) -> io::Result<u64> {
        self.feed(&[], Z_FINISH).map(|()| self.written)
    }
}

impl<W: Write> Write for Deflater<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(1 << 30)];
        if piece.is_empty() {
            Ok(0)
        } else {
            self.feed(piece, Z_NO_FLUSH).map(|()| piece.len())
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<W> Drop for Deflater<W> {
    fn drop(&mut self) {
        // SAFETY: the stream was set up in `new`, and is not used again.
        unsafe { libz_sys::deflateEnd(self.stream.as_mut_ptr()) };
    }
}
