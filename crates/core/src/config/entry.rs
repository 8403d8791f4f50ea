//! One setting, and the conversion of its value to a string, a boolean or an integer.
//!
//! The errors use git's wording, because scripts and git's tests match it.

use bstr::ByteSlice;

use super::{ConfigScope, parse};
use crate::error::{Error, Result};
use crate::text::{self, Quoted};

/// One setting: a key, and the value if it has one.
#[derive(Clone, Debug)]
pub struct Entry {
    pub(super) key: Vec<u8>,
    /// `None` for a variable without `=`.
    pub(super) value: Option<Vec<u8>>,
    pub(super) scope: ConfigScope,
}

impl Entry {
    /// Parses text in git's config syntax, without following includes. Returns each setting with
    /// its line number, or else the number of the first bad line.
    pub fn parse_all(text: &[u8]) -> Result<Vec<(usize, Self)>, usize> {
        Ok(Self::parse_sections(text)?.into_iter().flatten().collect())
    }

    /// Like [`parse_all`](Self::parse_all), but returns one list for each section header that has
    /// settings.
    pub fn parse_sections(text: &[u8]) -> Result<Vec<Vec<(usize, Self)>>, usize> {
        let mut sections: Vec<Vec<_>> = Vec::new();
        let mut line = 1;
        let mut counted_to = 0;
        let bad_line = parse::visit(text, |position, (key, value)| {
            let uncounted = &position.text[counted_to..position.offset];
            line += memchr::memchr_iter(b'\n', uncounted).count();
            counted_to = position.offset;

            let entry = Self {
                key,
                value,
                scope: ConfigScope::System,
            };
            match sections.last_mut() {
                Some(section) if !position.starts_section => section.push((line, entry)),
                _ => sections.push(vec![(line, entry)]),
            }
        });

        match bad_line {
            Some(line) => Err(line),
            None => Ok(sections),
        }
    }

    /// Whether the setting comes from a repository's own files, and so is not
    /// [protected](super::Config::protected).
    pub fn is_from_repository(&self) -> bool {
        self.scope == ConfigScope::Repository
    }

    /// The key, as `section.name` or `section.subsection.name`. The section and the name are in
    /// lower case.
    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Returns the subsection and the name, if the key is in a subsection of `section`.
    pub fn within(&self, section: &str) -> Option<(&[u8], &[u8])> {
        self.key
            .strip_prefix(section.as_bytes())?
            .strip_prefix(b".")?
            .rsplit_once_str(".")
    }

    /// Returns the value. Fails for a variable without `=`.
    pub fn string(&self) -> Result<&[u8]> {
        if let Some(value) = &self.value {
            return Ok(value);
        }

        let key = Quoted(&self.key);
        Err(Error::Setup(match self.scope {
            ConfigScope::Command => {
                format!("missing value for {key}: unable to parse {key} from command-line config")
            }
            _ => format!("missing value for {key}"),
        }))
    }

    /// Parses the value with [`text::parse_boolean`]. A variable without `=` is true.
    pub fn boolean(&self) -> Result<bool> {
        let Some(value) = &self.value else {
            return Ok(true);
        };
        text::parse_boolean(value).ok_or_else(|| self.bad("boolean"))
    }

    /// Parses the value with [`text::parse_scaled`]. Fails if the number does not fit in `T`.
    pub fn integer<T: TryFrom<i64>>(&self) -> Result<T> {
        let number = text::parse_scaled(self.string()?).ok_or_else(|| self.bad("numeric"))?;
        T::try_from(number).map_err(|_| self.bad("numeric"))
    }

    /// Returns the error for a value that is not what was `expected`, such as `"boolean"`.
    pub fn bad(&self, expected: &str) -> Error {
        let value = Quoted(self.value.as_deref().unwrap_or_default());
        Error::Setup(format!(
            "bad {expected} config value {value} for {}",
            Quoted(&self.key)
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn only_entry(text: &str) -> Entry {
        let [(_, entry)] = Entry::parse_all(text.as_bytes())
            .unwrap()
            .try_into()
            .unwrap();
        entry
    }

    #[test]
    fn values_convert_to_each_type() {
        for (line, string, boolean, integer) in [
            ("k", None, Some(true), None),
            ("k =", Some(""), Some(false), None),
            ("k = off", Some("off"), Some(false), None),
            ("k = 0", Some("0"), Some(false), Some(0u16)),
            ("k = 2k", Some("2k"), Some(true), Some(2048)),
            ("k = 64k", Some("64k"), Some(true), None),
            ("k = -1", Some("-1"), Some(true), None),
            ("k = word", Some("word"), None, None),
        ] {
            let entry = only_entry(&format!("[s]\n{line}\n"));
            assert_eq!(entry.string().ok(), string.map(str::as_bytes), "{line}");
            assert_eq!(entry.boolean().ok(), boolean, "{line}");
            assert_eq!(entry.integer().ok(), integer, "{line}");
        }
    }

    #[test]
    fn a_subsection_may_contain_dots() {
        for (header, expected) in [
            (r#"[remote "a.B"]"#, Some((&b"a.B"[..], &b"url"[..]))),
            ("[remote]", None),
            (r#"[remotes "a"]"#, None),
        ] {
            let entry = only_entry(&format!("{header}\nURL = x\n"));
            assert_eq!(entry.within("remote"), expected, "{header}");
        }
    }

    #[test]
    fn settings_are_grouped_by_header_and_numbered_by_line() {
        let text = b"[a]\nx = 1\\\n2\ny\n[empty]\n\n[a] z\n";
        let lines: Vec<Vec<usize>> = Entry::parse_sections(text)
            .unwrap()
            .iter()
            .map(|section| section.iter().map(|(line, _)| *line).collect())
            .collect();
        assert_eq!(lines, [vec![2, 4], vec![7]]);
    }
}
