//! Code pages, through the C library's iconv.
//!
//! git calls the same library, so the names, the tables and the failures are git's. The encodings of
//! the web go by the same names but have other tables.

#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io::{self, ErrorKind};

use bstr::ByteSlice;
use nix::libc;

/// Some versions of glibc write a few bytes past the room that they are given (CVE-2024-2961).
const SLACK: usize = 64;
const PIECE: usize = 16 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Converted(Vec<u8>),
    /// The text does not fit the encoding, or there is no such encoding. git then keeps the text.
    Failed,
    /// What git would make is not known.
    Unsupported,
}

pub(crate) fn from_utf8(encoding: &[u8], text: &[u8]) -> Outcome {
    convert(encoding, text, |name| Descriptor::open(name, c"UTF-8"))
}

pub(crate) fn to_utf8(encoding: &[u8], text: &[u8]) -> Outcome {
    convert(encoding, text, |name| Descriptor::open(c"UTF-8", name))
}

fn convert(
    encoding: &[u8],
    text: &[u8],
    open: impl Fn(&CStr) -> io::Result<Descriptor>,
) -> Outcome {
    // With options such as //TRANSLIT, or without a name, the result would depend on the locale.
    let has_options = encoding
        .trim_end_with(|letter| letter == '/')
        .find_byteset("/,")
        .is_some();
    if has_options || !encoding.iter().any(u8::is_ascii_alphanumeric) {
        return Outcome::Unsupported;
    }
    let Ok(name) = CString::new(encoding) else {
        return Outcome::Unsupported;
    };
    match open(&name) {
        Ok(descriptor) => descriptor.convert(text),
        // A code page that cannot be loaded gives the same error as a name that is unknown.
        Err(error) if error.kind() == ErrorKind::InvalidInput && open(c"CP1252").is_ok() => {
            Outcome::Failed
        }
        Err(_) => Outcome::Unsupported,
    }
}

/// An open conversion.
struct Descriptor(libc::iconv_t);

impl Descriptor {
    fn open(to: &CStr, from: &CStr) -> io::Result<Self> {
        // SAFETY: both names are C strings that outlive the call.
        let opened = unsafe { libc::iconv_open(to.as_ptr(), from.as_ptr()) };
        if opened as isize == -1 {
            Err(io::Error::last_os_error())
        } else {
            Ok(Self(opened))
        }
    }

    /// As in git, an encoding with shift states is left in the state that the text ends in.
    fn convert(self, mut text: &[u8]) -> Outcome {
        let mut converted = Vec::with_capacity(text.len());
        let mut piece = [0u8; PIECE + SLACK];
        while !text.is_empty() {
            let mut input = text.as_ptr().cast_mut().cast();
            let mut unread = text.len();
            let mut output = piece.as_mut_ptr().cast();
            let mut room = PIECE;
            // SAFETY: the descriptor is open. iconv only reads `unread` bytes of `text`, and writes `room`
            // bytes of `piece`.
            let result =
                unsafe { libc::iconv(self.0, &mut input, &mut unread, &mut output, &mut room) };
            if result == usize::MAX
                && io::Error::last_os_error().raw_os_error() != Some(libc::E2BIG)
            {
                return Outcome::Failed;
            }
            // The subtraction wraps as the library's did, if that wrote past its room.
            converted.extend(&piece[..PIECE.wrapping_sub(room).min(piece.len())]);
            // A converter that is stuck would fill the memory.
            if unread == text.len() {
                return Outcome::Unsupported;
            }
            text = &text[text.len() - unread..];
        }
        Outcome::Converted(converted)
    }
}

impl Drop for Descriptor {
    fn drop(&mut self) {
        // SAFETY: the descriptor is open, and is not used again.
        unsafe { libc::iconv_close(self.0) };
    }
}
