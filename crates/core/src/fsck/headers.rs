//! Checks of commits and tags.

use bstr::ByteSlice;

use super::Check;
use super::problem::Problem;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::{refs, text};

/// Header lines that have not been looked at yet.
struct Lines<'a>(&'a [u8]);

impl<'a> Lines<'a> {
    /// Takes the next line if it starts with `field`, and returns the rest of it.
    fn take(&mut self, field: &str) -> Option<&'a [u8]> {
        let (value, rest) = self
            .0
            .strip_prefix(field.as_bytes())?
            .split_once_str("\n")?;
        self.0 = rest;
        Some(value)
    }
}

impl Check<'_> {
    fn header_lines<'d>(&self, data: &'d [u8]) -> Result<Lines<'d>> {
        let headers = &data[..data.find(b"\n\n").map_or(data.len(), |end| end + 1)];
        if let Some(place) = headers.find_byte(0) {
            self.report(
                Problem::NulInHeader,
                &format!("unterminated header: NUL at offset {place}"),
            )?;
        }
        self.report_if(
            !headers.ends_with(b"\n"),
            Problem::UnterminatedHeader,
            "unterminated header",
        )?;
        Ok(Lines(headers))
    }

    fn is_id(&self, hex: &[u8]) -> bool {
        ObjectId::from_hex(self.id.kind(), hex).is_some()
    }

    pub(super) fn commit(&self, data: &[u8]) -> Result<()> {
        let mut lines = self.header_lines(data)?;
        match lines.take("tree ") {
            None => {
                return self.unreadable(
                    Problem::MissingTree,
                    "invalid format - expected 'tree' line",
                );
            }
            Some(hex) if !self.is_id(hex) => {
                return self.unreadable(
                    Problem::BadTreeSha1,
                    "invalid 'tree' line format - bad sha1",
                );
            }
            Some(_) => {}
        }
        if !std::iter::from_fn(|| lines.take("parent ")).all(|hex| self.is_id(hex)) {
            return self.unreadable(
                Problem::BadParentSha1,
                "invalid 'parent' line format - bad sha1",
            );
        }
        let authors: Vec<_> = std::iter::from_fn(|| lines.take("author ")).collect();
        authors.iter().try_for_each(|author| self.person(author))?;
        self.report_if(
            authors.is_empty(),
            Problem::MissingAuthor,
            "invalid format - expected 'author' line",
        )?;
        self.report_if(
            authors.len() > 1,
            Problem::MultipleAuthors,
            "invalid format - multiple 'author' lines",
        )?;
        match lines.take("committer ") {
            Some(committer) => self.person(committer)?,
            None => self.report(
                Problem::MissingCommitter,
                "invalid format - expected 'committer' line",
            )?,
        }
        self.report_if(
            data.contains(&0),
            Problem::NulInCommit,
            "NUL byte in the commit object body",
        )
    }

    pub(super) fn tag(&self, data: &[u8]) -> Result<()> {
        let mut lines = self.header_lines(data)?;
        match lines.take("object ") {
            None => {
                return self.unreadable(
                    Problem::MissingObject,
                    "invalid format - expected 'object' line",
                );
            }
            Some(hex) if !self.is_id(hex) => {
                return self.unreadable(
                    Problem::BadObjectSha1,
                    "invalid 'object' line format - bad sha1",
                );
            }
            Some(_) => {}
        }
        match lines.take("type ").map(Kind::from_name) {
            None => {
                return self.unreadable(
                    Problem::MissingTypeEntry,
                    "invalid format - expected 'type' line",
                );
            }
            Some(None) => return self.unreadable(Problem::BadType, "invalid 'type' value"),
            Some(Some(_)) => {}
        }
        let Some(name) = lines.take("tag ") else {
            return self.unreadable(
                Problem::MissingTagEntry,
                "invalid format - expected 'tag' line",
            );
        };
        if !refs::is_valid_name(&[b"refs/tags/", name].concat()) {
            self.report(
                Problem::BadTagName,
                &format!("invalid 'tag' name: {}", text::Escaped(name)),
            )?;
        }
        match lines.take("tagger ") {
            Some(tagger) => self.person(tagger)?,
            None => self.report(
                Problem::MissingTaggerEntry,
                "invalid format - expected 'tagger' line",
            )?,
        }
        if lines
            .take("gpgsig ")
            .or_else(|| lines.take("gpgsig-sha256 "))
            .is_some()
        {
            while lines.take(" ").is_some() {}
        }
        self.report_if(
            !lines.0.is_empty(),
            Problem::ExtraHeaderEntry,
            "invalid format - extra header(s) after 'tagger'",
        )
    }

    fn person(&self, line: &[u8]) -> Result<()> {
        first_fault(line).map_or_else(
            |(problem, detail)| {
                self.report(
                    problem,
                    &format!("invalid author/committer line - {detail}"),
                )
            },
            Ok,
        )
    }
}

/// Checks the form `Name <email> seconds +hhmm`.
fn first_fault(line: &[u8]) -> Result<(), (Problem, &'static str)> {
    let at_bracket = |text: &[u8]| text.find_byteset("<>").unwrap_or(text.len());
    let rest = match line.split_at(at_bracket(line)) {
        (_, []) => Err((Problem::MissingEmail, "missing email")),
        (_, [b'>', ..]) => Err((Problem::BadName, "bad name")),
        ([], _) => Err((
            Problem::MissingNameBeforeEmail,
            "missing space before email",
        )),
        ([.., b' '], [_, rest @ ..]) => Ok(rest),
        _ => Err((
            Problem::MissingSpaceBeforeEmail,
            "missing space before email",
        )),
    }?;
    let rest = rest[at_bracket(rest)..]
        .strip_prefix(b">")
        .ok_or((Problem::BadEmail, "bad email"))?;
    let rest = rest
        .strip_prefix(b" ")
        .ok_or((Problem::MissingSpaceBeforeDate, "missing space before date"))?;
    let rest = &rest[rest.find_not_byteset(" \t").unwrap_or(rest.len())..];
    let (seconds, zone) =
        rest.split_at(rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
    match (seconds, zone) {
        ([], _) => Err((Problem::BadDate, "bad date")),
        ([b'0', ..], _) if !rest.starts_with(b"0 ") => {
            Err((Problem::ZeroPaddedDate, "zero-padded date"))
        }
        _ if text::parse_decimal(seconds).is_none_or(|seconds| seconds > i64::MAX as u64) => {
            Err((Problem::BadDateOverflow, "date causes integer overflow"))
        }
        (_, [b' ', b'+' | b'-', digits @ ..])
            if digits.len() == 4 && digits.iter().all(u8::is_ascii_digit) =>
        {
            Ok(())
        }
        (_, [b' ', ..]) => Err((Problem::BadTimezone, "bad time zone")),
        _ => Err((Problem::BadDate, "bad date")),
    }
}
