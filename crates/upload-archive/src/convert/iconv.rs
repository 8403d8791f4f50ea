//! Converts between encodings with the C library's iconv.
//!
//! git calls the same library, so the names, the tables and the failures are git's. A library of
//! the WHATWG encodings would not do: it uses the same names for different tables.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io::{self, ErrorKind};

use bstr::ByteSlice;
use nix::libc;

/// Spare bytes after the output buffer. Some versions of glibc write a few bytes past the space
/// that they are given (CVE-2024-2961).
const SLACK: usize = 64;
const PIECE: usize = 16 << 10;

/// The result of converting text to another encoding.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Reencoding {
    Converted(Vec<u8>),
    /// The text cannot be converted, or the encoding does not exist. git then keeps the original
    /// text.
    Failed,
    /// We cannot tell what git would produce.
    Unsupported,
}

pub(crate) fn from_utf8(encoding: &[u8], text: &[u8]) -> Reencoding {
    convert(encoding, text, |name| IconvDescriptor::open(name, c"UTF-8"))
}

pub(crate) fn to_utf8(encoding: &[u8], text: &[u8]) -> Reencoding {
    convert(encoding, text, |name| IconvDescriptor::open(c"UTF-8", name))
}

fn convert(
    encoding: &[u8],
    text: &[u8],
    open: impl Fn(&CStr) -> io::Result<IconvDescriptor>,
) -> Reencoding {
    // With options such as //TRANSLIT, or without a name, the result would depend on the locale.
    let has_options = encoding
        .trim_end_with(|letter| letter == '/')
        .find_byteset("/,")
        .is_some();
    if has_options || !encoding.iter().any(u8::is_ascii_alphanumeric) {
        return Reencoding::Unsupported;
    }
    let Ok(name) = CString::new(encoding) else {
        return Reencoding::Unsupported;
    };
    match open(&name) {
        Ok(descriptor) => descriptor.convert(text),
        // iconv gives this error both for an unknown name and when it cannot load its modules. If
        // a common encoding opens, the modules are there, and so the name is unknown.
        Err(error) if error.kind() == ErrorKind::InvalidInput && open(c"CP1252").is_ok() => {
            Reencoding::Failed
        }
        Err(_) => Reencoding::Unsupported,
    }
}

/// An open conversion.
struct IconvDescriptor(libc::iconv_t);

impl IconvDescriptor {
    fn open(to: &CStr, from: &CStr) -> io::Result<Self> {
        // SAFETY: both names are C strings that outlive the call.
        let opened = unsafe { libc::iconv_open(to.as_ptr(), from.as_ptr()) };
        if opened as isize == -1 {
            Err(io::Error::last_os_error())
        } else {
            Ok(Self(opened))
        }
    }

    /// Converts all of `text`. As in git, no sequence is added at the end to reset a stateful
    /// encoding.
    fn convert(self, mut text: &[u8]) -> Reencoding {
        let mut converted = Vec::with_capacity(text.len());
        let mut piece = [0u8; PIECE + SLACK];
        while !text.is_empty() {
            let mut input = text.as_ptr().cast_mut().cast();
            let mut unread = text.len();
            let mut output = piece.as_mut_ptr().cast();
            let mut room = PIECE;
            // SAFETY: the descriptor is open. iconv only reads `unread` bytes of `text`, and writes
            // `room` bytes of `piece`.
            let result =
                unsafe { libc::iconv(self.0, &mut input, &mut unread, &mut output, &mut room) };
            if result == usize::MAX
                && io::Error::last_os_error().raw_os_error() != Some(libc::E2BIG)
            {
                return Reencoding::Failed;
            }
            // If iconv wrote into the slack, `room` has wrapped below zero, and this wraps it back.
            converted.extend(&piece[..PIECE.wrapping_sub(room).min(piece.len())]);
            // A converter that consumes no input would loop until the memory is full.
            if unread == text.len() {
                return Reencoding::Unsupported;
            }
            text = &text[text.len() - unread..];
        }
        Reencoding::Converted(converted)
    }
}

impl Drop for IconvDescriptor {
    fn drop(&mut self) {
        // SAFETY: the descriptor is open, and is not used again.
        unsafe { libc::iconv_close(self.0) };
    }
}
