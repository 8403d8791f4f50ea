//! Bracket expressions, such as `[!a-z[:digit:]]`.
//!
//! An expression is read in a single pass, so that the time is linear in its length.

/// The result of testing a byte against a bracket expression.
#[derive(Clone, Copy)]
pub(super) struct ClassMatch {
    /// The length of the expression, including both brackets.
    pub(super) len: usize,
    pub(super) matches: bool,
}

/// Tests `byte` against the expression at the start of `pattern`. Returns `None` if the expression
/// is malformed.
///
/// With `ignore_case`, `byte` must be in lower case. As in git, its capital is then tried against
/// ranges and named classes, but not against single letters.
pub(super) fn test(pattern: &[u8], byte: u8, ignore_case: bool) -> Option<ClassMatch> {
    let capital = if ignore_case {
        byte.to_ascii_uppercase()
    } else {
        byte
    };
    let is_negated = matches!(pattern.get(1), Some(b'!' | b'^'));
    let first = if is_negated { 2 } else { 1 };
    let mut at = first;
    let mut is_member = false;
    // The position of the next `]`. Remembering it keeps a long run of `[:` from taking quadratic
    // time.
    let mut next_bracket = 0;
    // A `]` that comes first is a member, and does not end the expression.
    while at == first || *pattern.get(at)? != b']' {
        if pattern[at..].starts_with(b"[:") {
            if next_bracket < at {
                next_bracket = at + memchr::memchr(b']', &pattern[at..])?;
            }
            if let Some(name) = pattern[at + 2..next_bracket].strip_suffix(b":") {
                is_member |= is_in_named_class(name, byte)? || is_in_named_class(name, capital)?;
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

    Some(ClassMatch {
        len: at + 1,
        matches: is_member != is_negated,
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

/// Whether `byte` is in a POSIX class such as `alpha`. Returns `None` if there is no such class.
fn is_in_named_class(name: &[u8], byte: u8) -> Option<bool> {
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
