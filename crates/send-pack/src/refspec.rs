//! Refspecs: their syntax, and the matching of their patterns.
//!
//! The same parser reads the refspecs of a push and those of `remote.<name>.fetch`.

use bstr::ByteSlice;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result, refs};

/// A parsed `[+]<src>[:<dst>]`.
pub(crate) struct Refspec {
    /// Whether it starts with `+`.
    pub(crate) may_force: bool,
    pub(crate) form: RefspecForm,
}

#[derive(Debug, PartialEq)]
pub(crate) enum RefspecForm {
    /// `:`, which stands for the branches that both sides have.
    Matching,
    /// One ref. `source` is a ref name or another revision, or empty for a deletion.
    Single {
        source: Vec<u8>,
        destination: Option<Vec<u8>>,
    },
    /// Each side has exactly one `*`.
    Pattern {
        source: Vec<u8>,
        destination: Vec<u8>,
    },
    /// `^NAME`, where the name may have a `*`.
    Negative(Vec<u8>),
}

impl Refspec {
    pub(crate) fn parse(text: &[u8]) -> Result<Self> {
        let may_force = text.starts_with(b"+");
        let rest = text.strip_prefix(b"+").unwrap_or(text);
        // The source may be a revision that has a colon itself, so the last colon divides.
        let form = match rest.rsplit_once_str(":") {
            Some((source, destination)) => RefspecForm::new(source, Some(destination)),
            None => RefspecForm::new(rest, None),
        };
        match form {
            Some(form) => Ok(Self { may_force, form }),
            None => Err(Error::Setup(format!("invalid refspec {}", Quoted(text)))),
        }
    }

    /// Whether this is a negative refspec that matches the full ref name `name`.
    pub(crate) fn excludes(&self, name: &[u8]) -> bool {
        let RefspecForm::Negative(pattern) = &self.form else {
            return false;
        };
        pattern == name || apply_pattern(name, pattern, pattern).is_some()
    }
}

impl RefspecForm {
    /// Returns `None` if the two sides do not make a valid refspec.
    fn new(source: &[u8], destination: Option<&[u8]>) -> Option<Self> {
        let source = if source == b"@" { b"HEAD" } else { source };
        if source.is_empty() && destination == Some(b"") {
            return Some(Self::Matching);
        }
        if let Some(name) = source.strip_prefix(b"^") {
            if destination.is_some() || !is_name_or_pattern(name) {
                return None;
            }
            return Some(Self::Negative(name.to_vec()));
        }

        // Without a destination, the source names the remote ref too.
        let remote_name = destination.unwrap_or(source);
        if !is_name_or_pattern(remote_name) {
            return None;
        }
        match (source.contains(&b'*'), remote_name.contains(&b'*')) {
            (false, false) => Some(Self::Single {
                source: source.to_vec(),
                destination: destination.map(<[u8]>::to_vec),
            }),
            (true, true) if is_name_or_pattern(source) => Some(Self::Pattern {
                source: source.to_vec(),
                destination: remote_name.to_vec(),
            }),
            _ => None,
        }
    }
}

/// Whether `name` is a valid full or short ref name, apart from at most one `*`.
fn is_name_or_pattern(name: &[u8]) -> bool {
    refs::is_valid_name(&[b"refs/", &name.replacen("*", "x", 1)[..]].concat())
}

/// If `name` matches the pattern `from`, returns `to` with its `*` replaced by the matched part.
pub(crate) fn apply_pattern(name: &[u8], from: &[u8], to: &[u8]) -> Option<Vec<u8>> {
    let (prefix, suffix) = from.split_once_str("*")?;
    let matched = name.strip_prefix(prefix)?.strip_suffix(suffix)?;
    Some(to.replacen("*", matched, 1))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn single(source: &str, destination: Option<&str>) -> RefspecForm {
        RefspecForm::Single {
            source: source.into(),
            destination: destination.map(Into::into),
        }
    }

    fn pattern(source: &str, destination: &str) -> RefspecForm {
        RefspecForm::Pattern {
            source: source.into(),
            destination: destination.into(),
        }
    }

    #[test]
    fn valid_refspecs_are_parsed() {
        for (text, may_force, form) in [
            (":", false, RefspecForm::Matching),
            ("+:", true, RefspecForm::Matching),
            ("main", false, single("main", None)),
            ("+main:next", true, single("main", Some("next"))),
            (":old", false, single("", Some("old"))),
            ("@", false, single("HEAD", None)),
            ("@:main", false, single("HEAD", Some("main"))),
            ("main~2:next", false, single("main~2", Some("next"))),
            ("main:file:blob", false, single("main:file", Some("blob"))),
            ("refs/tags/*", false, pattern("refs/tags/*", "refs/tags/*")),
            ("+refs/a-*:refs/*/b", true, pattern("refs/a-*", "refs/*/b")),
            ("^refs/a/*", false, RefspecForm::Negative("refs/a/*".into())),
        ] {
            let refspec = Refspec::parse(text.as_bytes()).expect(text);
            assert_eq!(refspec.may_force, may_force, "{text}");
            assert_eq!(refspec.form, form, "{text}");
        }
    }

    #[test]
    fn invalid_refspecs_are_refused() {
        for text in [
            "",
            "+",
            "main:",
            "main~2",
            "main:a..b",
            "main:a b",
            "main:a.lock",
            "refs/*:main",
            "main:refs/*",
            ":refs/*",
            "refs/*/*:refs/*/*",
            "a..*:refs/*",
            "^",
            "^main:next",
        ] {
            assert!(Refspec::parse(text.as_bytes()).is_err(), "{text}");
        }
    }

    #[test]
    fn patterns_carry_over_the_matched_part() {
        for (name, from, to, expected) in [
            ("refs/a/b/c", "refs/a/*", "refs/x/*", Some("refs/x/b/c")),
            ("refs/a-1-z", "refs/a-*-z", "refs/*/y", Some("refs/1/y")),
            ("refs/a", "refs/a*", "refs/x*", Some("refs/x")),
            ("refs/b/c", "refs/a/*", "refs/x/*", None),
            // The prefix and the suffix must not overlap.
            ("refs/a", "refs/a*a", "refs/*", None),
            ("refs/a", "refs/a", "refs/x", None),
        ] {
            let applied = apply_pattern(name.as_bytes(), from.as_bytes(), to.as_bytes());
            assert_eq!(applied, expected.map(Vec::from), "{name} against {from}");
        }
    }

    #[test]
    fn only_negative_refspecs_exclude() {
        for (text, expected) in [
            ("^refs/heads/main", true),
            ("^refs/heads/m*", true),
            ("^refs/heads/m", false),
            ("^refs/tags/*", false),
            ("refs/heads/main", false),
        ] {
            let refspec = Refspec::parse(text.as_bytes()).unwrap();
            assert_eq!(refspec.excludes(b"refs/heads/main"), expected, "{text}");
        }
    }
}
