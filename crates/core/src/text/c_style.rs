//! C-style quoting, which git uses for paths that contain special bytes.

/// The characters that may follow a backslash, and in the same order the bytes that they stand for.
const ESCAPE_LETTERS: &[u8] = b"abtnvfr\\\"";
const ESCAPED_BYTES: &[u8] = b"\x07\x08\t\n\x0b\x0c\r\\\"";

/// Puts `plain` in double quotes. Only double quotes and backslashes are escaped.
pub fn quote_c(plain: &[u8]) -> Vec<u8> {
    let mut quoted = vec![b'"'];
    for &byte in plain {
        if matches!(byte, b'"' | b'\\') {
            quoted.push(b'\\');
        }
        quoted.push(byte);
    }
    quoted.push(b'"');
    quoted
}

/// Decodes the quoted string at the start of `text`, and returns it with the rest of `text`.
pub(crate) fn unquote_c(text: &[u8]) -> Option<(Vec<u8>, &[u8])> {
    let mut rest = text.strip_prefix(b"\"")?;
    let mut plain = Vec::new();
    loop {
        let (byte, used) = match *rest {
            [b'"', ..] => return Some((plain, &rest[1..])),
            [
                b'\\',
                high @ b'0'..=b'3',
                middle @ b'0'..=b'7',
                low @ b'0'..=b'7',
                ..,
            ] => {
                let octal = (high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0');
                (octal, 4)
            }
            [b'\\', letter, ..] => {
                let index = memchr::memchr(letter, ESCAPE_LETTERS)?;
                (ESCAPED_BYTES[index], 2)
            }
            [byte, ..] => (byte, 1),
            [] => return None,
        };
        plain.push(byte);
        rest = &rest[used..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quotes_and_backslashes_are_escaped() {
        assert_eq!(quote_c(br#"a"b\c:d"#), br#""a\"b\\c:d""#);
    }

    #[test]
    fn escapes_are_decoded() {
        assert_eq!(
            unquote_c(br#""a\t\101\377\"":b"#),
            Some((b"a\tA\xff\"".to_vec(), &b":b"[..]))
        );
        for bad in [r#""open"#, "bare", r#""\q""#, r#""\400""#] {
            assert_eq!(unquote_c(bad.as_bytes()), None, "{bad}");
        }
    }
}
