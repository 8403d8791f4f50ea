//! Checks of the headers of commits and tags.

use bstr::ByteSlice;

use super::checker::ObjectCheck;
use super::problem::Problem;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::{refs, text};

/// The header lines that have not been checked yet.
struct HeaderLines<'a>(&'a [u8]);

impl<'a> HeaderLines<'a> {
    /// Takes the next line if it starts with `field`, and returns the rest of that line.
    fn take(&mut self, field: &str) -> Option<&'a [u8]> {
        let (value, rest) = self
            .0
            .strip_prefix(field.as_bytes())?
            .split_once_str("\n")?;
        self.0 = rest;
        Some(value)
    }
}

impl ObjectCheck<'_> {
    pub(super) fn commit(&self, data: &[u8]) -> Result<()> {
        let mut lines = self.header_lines(data)?;

        let Some(tree) = lines.take("tree ") else {
            return self.reject_unparsable(
                Problem::MissingTree,
                "invalid format - expected 'tree' line",
            );
        };
        if !self.is_id(tree) {
            return self.reject_unparsable(
                Problem::BadTreeSha1,
                "invalid 'tree' line format - bad sha1",
            );
        }
        while let Some(parent) = lines.take("parent ") {
            if !self.is_id(parent) {
                return self.reject_unparsable(
                    Problem::BadParentSha1,
                    "invalid 'parent' line format - bad sha1",
                );
            }
        }

        let mut authors = 0_usize;
        while let Some(author) = lines.take("author ") {
            self.ident(author)?;
            authors += 1;
        }
        if authors == 0 {
            self.report(
                Problem::MissingAuthor,
                "invalid format - expected 'author' line",
            )?;
        } else if authors > 1 {
            self.report(
                Problem::MultipleAuthors,
                "invalid format - multiple 'author' lines",
            )?;
        }
        match lines.take("committer ") {
            Some(committer) => self.ident(committer)?,
            None => self.report(
                Problem::MissingCommitter,
                "invalid format - expected 'committer' line",
            )?,
        }

        if data.contains(&0) {
            self.report(Problem::NulInCommit, "NUL byte in the commit object body")?;
        }
        Ok(())
    }

    pub(super) fn tag(&self, data: &[u8]) -> Result<()> {
        let mut lines = self.header_lines(data)?;

        let Some(target) = lines.take("object ") else {
            return self.reject_unparsable(
                Problem::MissingObject,
                "invalid format - expected 'object' line",
            );
        };
        if !self.is_id(target) {
            return self.reject_unparsable(
                Problem::BadObjectSha1,
                "invalid 'object' line format - bad sha1",
            );
        }
        let Some(type_name) = lines.take("type ") else {
            return self.reject_unparsable(
                Problem::MissingTypeEntry,
                "invalid format - expected 'type' line",
            );
        };
        if Kind::from_name(type_name).is_none() {
            return self.reject_unparsable(Problem::BadType, "invalid 'type' value");
        }

        let Some(name) = lines.take("tag ") else {
            return self.reject_unparsable(
                Problem::MissingTagEntry,
                "invalid format - expected 'tag' line",
            );
        };
        if !refs::is_valid_name(&[b"refs/tags/", name].concat()) {
            let detail = format!("invalid 'tag' name: {}", text::Escaped(name));
            self.report(Problem::BadTagName, &detail)?;
        }
        match lines.take("tagger ") {
            Some(tagger) => self.ident(tagger)?,
            None => self.report(
                Problem::MissingTaggerEntry,
                "invalid format - expected 'tagger' line",
            )?,
        }

        // Only a signature may follow. Its continuation lines start with a space.
        if lines.take("gpgsig ").is_some() || lines.take("gpgsig-sha256 ").is_some() {
            while lines.take(" ").is_some() {}
        }
        if !lines.0.is_empty() {
            self.report(
                Problem::ExtraHeaderEntry,
                "invalid format - extra header(s) after 'tagger'",
            )?;
        }
        Ok(())
    }

    /// The lines before the first empty one. They must hold no NUL and end with an LF.
    fn header_lines<'d>(&self, data: &'d [u8]) -> Result<HeaderLines<'d>> {
        let headers = match data.find(b"\n\n") {
            Some(last_lf) => &data[..=last_lf],
            None => data,
        };
        if let Some(offset) = headers.find_byte(0) {
            let detail = format!("unterminated header: NUL at offset {offset}");
            self.report(Problem::NulInHeader, &detail)?;
        }
        if !headers.ends_with(b"\n") {
            self.report(Problem::UnterminatedHeader, "unterminated header")?;
        }
        Ok(HeaderLines(headers))
    }

    fn is_id(&self, hex: &[u8]) -> bool {
        ObjectId::from_hex(self.id.kind(), hex).is_some()
    }

    /// Checks the value of an `author`, `committer` or `tagger` line.
    fn ident(&self, ident: &[u8]) -> Result<()> {
        if let Err((problem, detail)) = check_ident(ident) {
            self.report(
                problem,
                &format!("invalid author/committer line - {detail}"),
            )?;
        }
        Ok(())
    }
}

/// Checks the form `Name <email> seconds +hhmm`. The error is the first problem, with its detail.
fn check_ident(ident: &[u8]) -> Result<(), (Problem, &'static str)> {
    let Some(opening) = ident.find_byteset("<>") else {
        return Err((Problem::MissingEmail, "missing email"));
    };
    if ident[opening] == b'>' {
        return Err((Problem::BadName, "bad name"));
    }
    let name = &ident[..opening];
    if name.is_empty() {
        return Err((
            Problem::MissingNameBeforeEmail,
            "missing space before email",
        ));
    }
    if !name.ends_with(b" ") {
        return Err((
            Problem::MissingSpaceBeforeEmail,
            "missing space before email",
        ));
    }

    let rest = &ident[opening + 1..];
    let email_len = rest.find_byteset("<>").unwrap_or(rest.len());
    let Some(rest) = rest[email_len..].strip_prefix(b">") else {
        return Err((Problem::BadEmail, "bad email"));
    };
    if !rest.starts_with(b" ") {
        return Err((Problem::MissingSpaceBeforeDate, "missing space before date"));
    }

    let date_start = rest.find_not_byteset(" \t").unwrap_or(rest.len());
    check_date(&rest[date_start..])
}

/// Checks the form `seconds +hhmm`.
fn check_date(date: &[u8]) -> Result<(), (Problem, &'static str)> {
    let digit_count = date.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (seconds, zone) = date.split_at(digit_count);
    if seconds.is_empty() {
        return Err((Problem::BadDate, "bad date"));
    }
    if date.starts_with(b"0") && !date.starts_with(b"0 ") {
        return Err((Problem::ZeroPaddedDate, "zero-padded date"));
    }
    if text::parse_decimal(seconds).is_none_or(|seconds| seconds > i64::MAX as u64) {
        return Err((Problem::BadDateOverflow, "date causes integer overflow"));
    }
    match zone {
        [b' ', b'+' | b'-', digits @ ..]
            if digits.len() == 4 && digits.iter().all(u8::is_ascii_digit) =>
        {
            Ok(())
        }
        [b' ', ..] => Err((Problem::BadTimezone, "bad time zone")),
        _ => Err((Problem::BadDate, "bad date")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_ident_gets_the_message_id_of_its_first_problem() {
        for (ident, expected) in [
            ("Ann <a@b> 1700000000 +0100", None),
            (" <> 0 -0000", None),
            ("Ann 1 +0000", Some(Problem::MissingEmail)),
            ("Ann > <a@b> 1 +0000", Some(Problem::BadName)),
            ("<a@b> 1 +0000", Some(Problem::MissingNameBeforeEmail)),
            ("Ann<a@b> 1 +0000", Some(Problem::MissingSpaceBeforeEmail)),
            ("Ann <a<b> 1 +0000", Some(Problem::BadEmail)),
            ("Ann <a@b>1 +0000", Some(Problem::MissingSpaceBeforeDate)),
            ("Ann <a@b> -1 +0000", Some(Problem::BadDate)),
            ("Ann <a@b> 1x +0000", Some(Problem::BadDate)),
            ("Ann <a@b> 01 +0000", Some(Problem::ZeroPaddedDate)),
            (
                "A <a> 9223372036854775808 +0000",
                Some(Problem::BadDateOverflow),
            ),
            ("Ann <a@b> 1 0100", Some(Problem::BadTimezone)),
            ("Ann <a@b> 1 +01000", Some(Problem::BadTimezone)),
        ] {
            let found = check_ident(ident.as_bytes()).err();
            assert_eq!(found.map(|(problem, _)| problem), expected, "{ident}");
        }
    }
}
