//! The encodings that git knows: its own spellings, and then whatever iconv has.
//!
//! UTF-16, UTF-32 and Latin-1 are done here, so they work on a machine without iconv's code pages.

use bstr::ByteSlice;

use super::iconv;
pub(crate) use super::iconv::Outcome;

/// In capitals, and with `UTF-` as `UTF`, which to git is the same.
fn plain_name(encoding: &[u8]) -> Vec<u8> {
    let name = encoding.to_ascii_uppercase();
    match name.strip_prefix(b"UTF-") {
        Some(rest) => [b"UTF", rest].concat(),
        None => name,
    }
}

fn is_latin1(plain_name: &[u8]) -> bool {
    matches!(
        plain_name,
        b"ISO-8859-1" | b"ISO8859-1" | b"ISO88591" | b"LATIN1" | b"LATIN-1"
    )
}

/// Whether text in this encoding needs no conversion.
pub(crate) fn is_utf8(encoding: &[u8]) -> bool {
    matches!(&plain_name(encoding)[..], b"" | b"UTF8")
}

pub(crate) fn encode(encoding: &[u8], data: &[u8]) -> Outcome {
    let name = plain_name(encoding);
    let text = data.to_str().ok();
    let marked = |has_mark: bool| {
        Some(
            has_mark
                .then_some('\u{feff}')
                .into_iter()
                .chain(text?.chars()),
        )
    };
    let utf16 = |has_mark, bytes: fn(u16) -> [u8; 2]| {
        Some(
            marked(has_mark)?
                .collect::<String>()
                .encode_utf16()
                .flat_map(bytes)
                .collect(),
        )
    };
    let utf32 = |has_mark, bytes: fn(u32) -> [u8; 4]| {
        Some(marked(has_mark)?.map(u32::from).flat_map(bytes).collect())
    };
    let encoded = match &name[..] {
        b"UTF16" => utf16(true, u16::to_ne_bytes),
        b"UTF16LE" | b"UTF16LE-BOM" => utf16(name.ends_with(b"BOM"), u16::to_le_bytes),
        b"UTF16BE" | b"UTF16BE-BOM" => utf16(name.ends_with(b"BOM"), u16::to_be_bytes),
        b"UTF32" => utf32(true, u32::to_ne_bytes),
        b"UTF32LE" => utf32(false, u32::to_le_bytes),
        b"UTF32BE" => utf32(false, u32::to_be_bytes),
        _ if is_latin1(&name) => text.and_then(|text| {
            text.chars()
                .map(|letter| u8::try_from(letter).ok())
                .collect()
        }),
        _ => return iconv::from_utf8(encoding, data),
    };
    encoded.map_or(Outcome::Failed, Outcome::Converted)
}

pub(crate) fn decode(encoding: &[u8], data: &[u8]) -> Outcome {
    if is_latin1(&plain_name(encoding)) {
        return Outcome::Converted(
            data.iter()
                .map(|&byte| char::from(byte))
                .collect::<String>()
                .into_bytes(),
        );
    }
    iconv::to_utf8(encoding, data)
}
