//! Bracket expressions, such as `[!a-z[:digit:]]`. One is read in a single pass.

#[derive(Clone, Copy)]
pub(super) struct Class {
    /// With both brackets.
    pub(super) len: usize,
    pub(super) has_byte: bool,
}

/// Tests `byte` against the class at the start of `pattern`. `None` if that is malformed.
///
/// With `ignore_case` the byte must be in lower case. As in git, its capital is then tried against
/// ranges and named classes, but not against single letters.
pub(super) fn test(pattern: &[u8], byte: u8, ignore_case: bool) -> Option<Class> {
    let capital = if ignore_case {
        byte.to_ascii_uppercase()
    } else {
        byte
    };
    let is_negated = matches!(pattern.get(1), Some(b'!' | b'^'));
    let first = 1 + usize::from(is_negated);
    let mut at = first;
    let mut is_member = false;
    // Kept, so that a long run of `[:` does not search for the same bracket again and again.
    let mut next_bracket = 0;
    // A bracket in the first place is a member.
    while at == first || *pattern.get(at)? != b']' {
        if pattern[at..].starts_with(b"[:") {
            if next_bracket < at {
                next_bracket = at + memchr::memchr(b']', &pattern[at..])?;
            }
            if let Some(name) = pattern[at + 2..next_bracket].strip_suffix(b":") {
                is_member |= is_in_named(name, byte)? || is_in_named(name, capital)?;
                at = next_bracket + 1;
                continue;
            }
        }
        let low = take_byte(pattern, &mut at)?;
        is_member |= byte == low;
        if pattern.get(at) == Some(&b'-') && *pattern.get(at + 1)? != b']' {
            at += 1;
            let range = low..=take_byte(pattern, &mut at)?;
            is_member |= range.contains(&byte) || range.contains(&capital);
        }
    }
    Some(Class {
        len: at + 1,
        has_byte: is_member != is_negated,
    })
}

/// Takes one byte, which may be escaped.
fn take_byte(pattern: &[u8], at: &mut usize) -> Option<u8> {
    if *pattern.get(*at)? == b'\\' {
        *at += 1;
    }
    let byte = *pattern.get(*at)?;
    *at += 1;
    Some(byte)
}

/// `None` if there is no such class.
fn is_in_named(name: &[u8], byte: u8) -> Option<bool> {
    Some(match name {
        b"alnum" => byte.is_ascii_alphanumeric(),
        b"alpha" => byte.is_ascii_alphabetic(),
        b"blank" => matches!(byte, b' ' | b'\t'),
        b"cntrl" => byte.is_ascii_control(),
        b"digit" => byte.is_ascii_digit(),
        b"graph" => byte.is_ascii_graphic(),
        b"lower" => byte.is_ascii_lowercase(),
        b"print" => byte.is_ascii_graphic() || byte == b' ',
        b"punct" => byte.is_ascii_punctuation(),
        b"space" => matches!(byte, b' ' | b'\t' | b'\n' | b'\r'),
        b"upper" => byte.is_ascii_uppercase(),
        b"xdigit" => byte.is_ascii_hexdigit(),
        _ => return None,
    })
}
