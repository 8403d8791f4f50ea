//! Helpers for byte strings: git's numbers and booleans, C-style quoting, globs, and the safe
//! display of untrusted bytes.
//!
//! Nothing here assumes that its input is UTF-8.

mod c_style;
mod display;
mod glob;
mod values;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

pub use c_style::quote_c;
pub(crate) use c_style::unquote_c;
pub use display::{Escaped, Quoted};
pub use glob::{Budget, Glob, PatternList, escape_glob, glob_matches};
pub use values::{parse_boolean, parse_decimal, parse_scaled};

/// Views bytes as a path, without copying or decoding them.
pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}
