//! Parsing the numbers and booleans of git's settings and protocols.
//!
//! A number that overflows is rejected. It never wraps or saturates.

/// Parses a number that consists only of decimal digits, with no sign, space or unit.
pub fn parse_decimal(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }

    let mut value = 0u64;
    for &byte in digits {
        let digit = char::from(byte).to_digit(10)?;
        value = value.checked_mul(10)?.checked_add(digit.into())?;
    }
    Some(value)
}

/// Parses an integer as git's config does: decimal, hex after `0x` or octal after `0`, with an
/// optional sign. A suffix of `k`, `m` or `g` scales it by a power of 1024.
pub fn parse_scaled(text: &[u8]) -> Option<i64> {
    let text = text.trim_ascii_start();
    let (sign, text) = match text {
        [b'-', rest @ ..] => (-1, rest),
        [b'+', rest @ ..] => (1, rest),
        _ => (1, text),
    };
    let (unit, text) = match text {
        [rest @ .., b'k' | b'K'] => (1 << 10, rest),
        [rest @ .., b'm' | b'M'] => (1 << 20, rest),
        [rest @ .., b'g' | b'G'] => (1 << 30, rest),
        _ => (1, text),
    };
    let (radix, digits) = match text {
        [b'0', b'x' | b'X', rest @ ..] => (16, rest),
        [b'0', ..] => (8, text),
        _ => (10, text),
    };

    // `from_str_radix` would accept a second sign.
    if !digits.first()?.is_ascii_hexdigit() {
        return None;
    }
    let digits = str::from_utf8(digits).ok()?;
    let magnitude = i64::from_str_radix(digits, radix).ok()?;
    magnitude.checked_mul(sign * unit)
}

/// Parses a boolean as git's config does, ignoring case. True is `true`, `yes`, `on` or a non-zero
/// integer. False is `false`, `no`, `off`, zero or the empty string.
pub fn parse_boolean(text: &[u8]) -> Option<bool> {
    match text.to_ascii_lowercase().as_slice() {
        b"true" | b"yes" | b"on" => Some(true),
        b"false" | b"no" | b"off" | b"" => Some(false),
        _ => parse_scaled(text).map(|number| number != 0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_numbers() {
        for (text, expected) in [
            ("0", Some(0)),
            ("010", Some(10)),
            ("18446744073709551615", Some(u64::MAX)),
            ("18446744073709551616", None),
            ("", None),
            ("+1", None),
            (" 1", None),
            ("1k", None),
        ] {
            assert_eq!(parse_decimal(text.as_bytes()), expected, "{text}");
        }
    }

    #[test]
    fn scaled_numbers() {
        for (text, value) in [
            ("0", 0),
            ("12", 12),
            (" +12", 12),
            ("-1", -1),
            ("2K", 2048),
            ("-3m", -3 << 20),
            ("1g", 1 << 30),
            ("0x10", 16),
            ("0XfK", 15 << 10),
            ("010", 8),
            ("9223372036854775807", i64::MAX),
        ] {
            assert_eq!(parse_scaled(text.as_bytes()), Some(value), "{text}");
        }
        for text in [
            "",
            "k",
            "1kb",
            "1t",
            "1.5",
            "--1",
            "+-1",
            "08",
            "0x",
            "1 ",
            "9999999999g9",
            "9223372036854775808",
            "9223372036854775807k",
        ] {
            assert_eq!(parse_scaled(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn booleans() {
        for (texts, expected) in [
            (
                &["true", "TRUE", "Yes", "on", "1", "-1", "2k"][..],
                Some(true),
            ),
            (&["false", "No", "OFF", "", "0", "0x0"], Some(false)),
            (&["y", "t", "maybe", " true", "on "], None),
        ] {
            for text in texts {
                assert_eq!(parse_boolean(text.as_bytes()), expected, "{text:?}");
            }
        }
    }
}
