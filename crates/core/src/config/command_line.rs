//! Settings passed in the environment: `GIT_CONFIG_COUNT`, and `git -c` in
//! `GIT_CONFIG_PARAMETERS`.

use bstr::ByteSlice;

use super::parse::{Setting, is_name_byte};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::text::{self, Quoted};

pub(super) fn settings(environment: &Environment) -> Result<Vec<Setting>> {
    let mut settings = counted(environment)?;
    if let Some(parameters) = environment.get("GIT_CONFIG_PARAMETERS") {
        let bogus = || Error::Setup("bogus format in GIT_CONFIG_PARAMETERS".into());
        settings.extend(split_parameters(parameters).ok_or_else(bogus)?);
    }
    settings
        .into_iter()
        .map(|(key, value)| Ok((normalize(&key)?, value)))
        .collect()
}

fn counted(environment: &Environment) -> Result<Vec<Setting>> {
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
    (0..count)
        .map(|number| Ok((variable("key", number)?, Some(variable("value", number)?))))
        .collect()
}

/// Splits words of the forms `'key'='value'`, `'key'=` and the older `'key=value'`.
fn split_parameters(mut rest: &[u8]) -> Option<Vec<Setting>> {
    let mut settings = Vec::new();
    loop {
        rest = rest.trim_ascii_start();
        if rest.is_empty() {
            return Some(settings);
        }
        let word = take_quoted(&mut rest)?;
        settings.push(if let Some(after) = rest.strip_prefix(b"=") {
            rest = after;
            (
                word,
                if rest.starts_with(b"'") {
                    Some(take_quoted(&mut rest)?)
                } else {
                    None
                },
            )
        } else if let Some((key, value)) = word.split_once_str("=") {
            (key.trim_ascii().to_vec(), Some(value.to_vec()))
        } else {
            (word, None)
        });
        if rest.first().is_some_and(|byte| !byte.is_ascii_whitespace()) {
            return None;
        }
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

fn normalize(key: &[u8]) -> Result<Vec<u8>> {
    let invalid = || Error::Setup(format!("invalid key: {}", Quoted(key)));
    let (first_dot, last_dot) = key
        .find_byte(b'.')
        .zip(key.rfind_byte(b'.'))
        .ok_or_else(invalid)?;
    let section = &key[..first_dot];
    let subsection = &key[first_dot..=last_dot];
    let name = &key[last_dot + 1..];
    let valid = last_dot > 0
        && name.first().is_some_and(u8::is_ascii_alphabetic)
        && section.iter().chain(name).copied().all(is_name_byte)
        && !subsection.contains(&b'\n');
    let normal = [
        &section.to_ascii_lowercase()[..],
        subsection,
        &name.to_ascii_lowercase(),
    ]
    .concat();
    valid.then_some(normal).ok_or_else(invalid)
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
    fn malformed_parameters_are_refused() {
        for bad in ["a.b=c", "'a.b", "'a.b'x", "'nodot=1'", "'a.1=1'"] {
            assert!(parameters(bad).is_err(), "{bad}");
        }
    }
}
