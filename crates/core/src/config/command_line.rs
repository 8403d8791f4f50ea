//! Settings of the command scope, which are passed in the environment: `GIT_CONFIG_COUNT` with its
//! numbered variables, and `GIT_CONFIG_PARAMETERS`, in which git passes on its `-c` options.
//!
//! The errors use git's wording, because scripts and git's tests match it.

use bstr::ByteSlice;

use super::parse::{Setting, is_name_byte};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::text::{self, Quoted};

/// Returns the settings in rising order of precedence, with their keys normalized.
pub(super) fn settings(environment: &Environment) -> Result<Vec<Setting>> {
    let mut settings = numbered_settings(environment)?;
    if let Some(parameters) = environment.get("GIT_CONFIG_PARAMETERS") {
        let bogus = || Error::Setup("bogus format in GIT_CONFIG_PARAMETERS".into());
        settings.extend(split_parameters(parameters).ok_or_else(bogus)?);
    }

    settings
        .into_iter()
        .map(|(key, value)| Ok((normalize_key(&key)?, value)))
        .collect()
}

/// Reads the pairs of `GIT_CONFIG_KEY_<n>` and `GIT_CONFIG_VALUE_<n>`.
fn numbered_settings(environment: &Environment) -> Result<Vec<Setting>> {
    let count = match environment.get("GIT_CONFIG_COUNT") {
        None | Some(b"") => 0,
        Some(count) => text::parse_decimal(count)
            .ok_or_else(|| Error::Setup("bogus count in GIT_CONFIG_COUNT".into()))?,
    };

    let variable = |part: &str, number: u64| {
        let name = format!("GIT_CONFIG_{}_{number}", part.to_uppercase());
        let value = environment.get(&name).map(<[u8]>::to_vec);
        value.ok_or_else(|| Error::Setup(format!("missing config {part} {name}")))
    };

    let mut settings = Vec::new();
    for number in 0..count {
        let key = variable("key", number)?;
        let value = variable("value", number)?;
        settings.push((key, Some(value)));
    }
    Ok(settings)
}

/// Splits `GIT_CONFIG_PARAMETERS` into settings, which must be separated by white space.
fn split_parameters(mut rest: &[u8]) -> Option<Vec<Setting>> {
    let mut settings = Vec::new();
    loop {
        rest = rest.trim_ascii_start();
        if rest.is_empty() {
            return Some(settings);
        }
        settings.push(take_parameter(&mut rest)?);
        if rest.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
            return None;
        }
    }
}

/// Takes one setting of the form `'key'='value'` or `'key'=`, or the older `'key=value'` or
/// `'key'`.
fn take_parameter(rest: &mut &[u8]) -> Option<Setting> {
    let word = take_quoted(rest)?;

    if let Some(after_equals) = rest.strip_prefix(b"=") {
        *rest = after_equals;
        if !rest.starts_with(b"'") {
            return Some((word, None));
        }
        let value = take_quoted(rest)?;
        return Some((word, Some(value)));
    }

    match word.split_once_str("=") {
        Some((key, value)) => Some((key.trim_ascii().to_vec(), Some(value.to_vec()))),
        None => Some((word, None)),
    }
}

/// Takes one shell-quoted word, in which `'` and `!` are written `'\''` and `'\!'`.
fn take_quoted(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    loop {
        let (part, after) = rest.strip_prefix(b"'")?.split_once_str("'")?;
        word.extend_from_slice(part);
        *rest = after;
        let [b'\\', escaped @ (b'\'' | b'!'), b'\'', ..] = *after else {
            return Some(word);
        };
        word.push(escaped);
        *rest = &after[2..];
    }
}

/// Checks a key, and puts its section and its name in lower case.
fn normalize_key(key: &[u8]) -> Result<Vec<u8>> {
    let invalid = || Error::Setup(format!("invalid key: {}", Quoted(key)));
    let first_dot = key.find_byte(b'.').ok_or_else(invalid)?;
    let last_dot = key.rfind_byte(b'.').ok_or_else(invalid)?;
    let section = &key[..first_dot];
    let subsection_and_dots = &key[first_dot..=last_dot];
    let name = &key[last_dot + 1..];

    let is_valid = last_dot > 0
        && name.first().is_some_and(u8::is_ascii_alphabetic)
        && section.iter().chain(name).copied().all(is_name_byte)
        && !subsection_and_dots.contains(&b'\n');
    if !is_valid {
        return Err(invalid());
    }

    let section = section.to_ascii_lowercase();
    let name = name.to_ascii_lowercase();
    Ok([&section, subsection_and_dots, &name].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parameters(text: &str) -> Result<Vec<Setting>> {
        let mut environment = Environment::default();
        environment.set("GIT_CONFIG_PARAMETERS", text);
        settings(&environment)
    }

    #[test]
    fn both_forms_of_parameters() {
        let expected = [
            ("a.b", Some("it's!")),
            ("a.X=y.c", None),
            ("d.e", Some("f=g")),
            ("h.i", None),
        ]
        .map(|(key, value)| {
            (
                key.as_bytes().to_vec(),
                value.map(|value| value.as_bytes().to_vec()),
            )
        });
        assert_eq!(
            parameters(r"'A.B'='it'\''s'\!'' 'a.X=y.C'= 'd.e=f=g' 'h.i'").unwrap(),
            expected
        );
    }

    #[test]
    fn keys_are_checked_and_normalized() {
        for (key, expected) in [
            ("Core.Bare", Some("core.bare")),
            (
                "URL.Any_Thing.At All.InsteadOf",
                Some("url.Any_Thing.At All.insteadof"),
            ),
            ("1-a.b-2", Some("1-a.b-2")),
            ("core", None),
            ("core.", None),
            (".bare", None),
            ("a_b.c", None),
            ("a.b_c", None),
            ("a.x\ny.b", None),
        ] {
            let normalized = normalize_key(key.as_bytes()).ok();
            assert_eq!(normalized.as_deref(), expected.map(str::as_bytes), "{key}");
        }
    }

    #[test]
    fn the_count_says_how_many_numbered_variables_are_read() {
        let mut environment = Environment::default();
        environment.set("GIT_CONFIG_KEY_0", "a.b");
        environment.set("GIT_CONFIG_VALUE_0", "c");
        environment.set("GIT_CONFIG_KEY_1", "a.no-value");
        for (count, expected) in [
            ("", Some(0)),
            ("0", Some(0)),
            ("1", Some(1)),
            ("2", None),
            ("x", None),
        ] {
            environment.set("GIT_CONFIG_COUNT", count);
            let found = settings(&environment).ok().map(|settings| settings.len());
            assert_eq!(found, expected, "{count}");
        }
    }

    #[test]
    fn malformed_parameters_are_refused() {
        for bad in ["a.b=c", "'a.b", "'a.b'x", "'nodot=1'", "'a.1=1'"] {
            assert!(parameters(bad).is_err(), "{bad}");
        }
    }
}
