//! Converts text between UTF-8 and another encoding, accepting the names that git accepts.
//!
//! Latin-1, and conversions to UTF-16 and UTF-32, are done here, so that they work on a machine
//! without iconv's modules. Everything else goes to iconv.

use bstr::ByteSlice;

use super::iconv;
pub(crate) use super::iconv::Reencoding;

/// The name in upper case, and with `UTF-` shortened to `UTF`, since git treats the two alike.
fn canonical_name(encoding: &[u8]) -> Vec<u8> {
    let name = encoding.to_ascii_uppercase();
    match name.strip_prefix(b"UTF-") {
        Some(rest) => [b"UTF", rest].concat(),
        None => name,
    }
}

fn is_latin1(canonical_name: &[u8]) -> bool {
    matches!(
        canonical_name,
        b"ISO-8859-1" | b"ISO8859-1" | b"ISO88591" | b"LATIN1" | b"LATIN-1"
    )
}

/// Whether text in this encoding needs no conversion.
pub(crate) fn is_utf8(encoding: &[u8]) -> bool {
    matches!(&canonical_name(encoding)[..], b"" | b"UTF8")
}

/// Converts `data` from UTF-8 to `encoding`.
pub(crate) fn encode(encoding: &[u8], data: &[u8]) -> Reencoding {
    const BOM: &str = "\u{feff}";
    let name = canonical_name(encoding);
    let encoded = match &name[..] {
        b"UTF16" => to_utf16(BOM, data, u16::to_ne_bytes),
        b"UTF16LE" => to_utf16("", data, u16::to_le_bytes),
        b"UTF16BE" => to_utf16("", data, u16::to_be_bytes),
        b"UTF16LE-BOM" => to_utf16(BOM, data, u16::to_le_bytes),
        b"UTF16BE-BOM" => to_utf16(BOM, data, u16::to_be_bytes),
        b"UTF32" => to_utf32(BOM, data, u32::to_ne_bytes),
        b"UTF32LE" => to_utf32("", data, u32::to_le_bytes),
        b"UTF32BE" => to_utf32("", data, u32::to_be_bytes),
        _ if is_latin1(&name) => to_latin1(data),
        _ => return iconv::from_utf8(encoding, data),
    };
    encoded.map_or(Reencoding::Failed, Reencoding::Converted)
}

fn to_utf16(bom: &str, data: &[u8], to_bytes: fn(u16) -> [u8; 2]) -> Option<Vec<u8>> {
    let units = bom.encode_utf16().chain(data.to_str().ok()?.encode_utf16());
    Some(units.flat_map(to_bytes).collect())
}

fn to_utf32(bom: &str, data: &[u8], to_bytes: fn(u32) -> [u8; 4]) -> Option<Vec<u8>> {
    let characters = bom.chars().chain(data.to_str().ok()?.chars());
    Some(characters.map(u32::from).flat_map(to_bytes).collect())
}

fn to_latin1(data: &[u8]) -> Option<Vec<u8>> {
    let characters = data.to_str().ok()?.chars();
    characters
        .map(|character| u8::try_from(character).ok())
        .collect()
}

/// Converts `data` from `encoding` to UTF-8.
pub(crate) fn decode(encoding: &[u8], data: &[u8]) -> Reencoding {
    if is_latin1(&canonical_name(encoding)) {
        return Reencoding::Converted(
            data.iter()
                .map(|&byte| char::from(byte))
                .collect::<String>()
                .into_bytes(),
        );
    }
    iconv::to_utf8(encoding, data)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn built_in_encodings() {
        let cases: [(&str, &[u8]); 7] = [
            ("UTF-16LE", b"\xe9\0"),
            ("utf16be", b"\0\xe9"),
            ("UTF-16LE-BOM", b"\xff\xfe\xe9\0"),
            ("UTF-16BE-BOM", b"\xfe\xff\0\xe9"),
            ("UTF-32LE", b"\xe9\0\0\0"),
            ("UTF-32BE", b"\0\0\0\xe9"),
            ("latin-1", b"\xe9"),
        ];
        for (name, expected) in cases {
            let encoding = name.as_bytes();
            let expected = Reencoding::Converted(expected.to_vec());
            assert_eq!(encode(encoding, "é".as_bytes()), expected, "{name}");
            assert_eq!(encode(encoding, b"\xff"), Reencoding::Failed, "{name}");
        }
        assert_eq!(encode(b"latin1", "€".as_bytes()), Reencoding::Failed);
    }
}
