//! The `export-subst` attribute: expands each `$Format:...$` in a file as `git log --format` would.
//!
//! Anyone who can push controls the format strings, so the output and the work that they cause are
//! limited. A placeholder that git knows and we do not implement fails the request, because an
//! archive that differs from git's would be worse than none.

mod commit;
mod decorate;
mod describe;
mod person;

use std::collections::HashMap;
use std::rc::Rc;

use bstr::ByteSlice;
use commit::CommitText;
use decorate::Decoration;
use describe::DescribeOptions;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Quoted;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};
use person::Person;

use crate::request::split_key_value;

/// The most that placeholders may add to one file. A short one can stand for a whole commit
/// message, and can be repeated.
const MAX_ADDED_BYTES: usize = 64 << 20;
/// What setting up a conversion of encoding is charged against [`MAX_ADDED_BYTES`].
const CONVERSION_BYTES: usize = 1024;
/// The most distinct `%(decorate)` placeholders in an archive. Each costs a pass over the refs.
const MAX_DECORATIONS: usize = 16;
/// How far to search for the closing parenthesis of a placeholder.
const MAX_PLACEHOLDER_LEN: usize = 1024;
/// The starts of the placeholders for wrapping, padding, forced colour and trailers.
const UNSUPPORTED_PREFIXES: [&str; 9] = [
    "w(",
    "<(",
    "<|(",
    ">(",
    ">|(",
    ">>",
    "><",
    "C(always",
    "(trailers",
];

/// Expands the placeholders in all files of one archive.
pub(crate) struct SubstExpander<'a> {
    repository: &'a Repository,
    refs: &'a VisibleRefs<'a>,
    commit: ObjectId,
    /// As in git, only an archive's first `%(describe)` is expanded, since each walks the history.
    may_describe: bool,
    /// Read on first use.
    commit_text: Option<Rc<CommitText>>,
    /// The values of the placeholders that are costly to compute, by their text.
    cache: HashMap<Vec<u8>, Vec<u8>>,
    decorations: usize,
}

/// The value of a placeholder, and the text that follows it. `None` if the text is not a
/// placeholder.
type Expansion<'t> = Option<(Vec<u8>, &'t [u8])>;

impl<'a> SubstExpander<'a> {
    pub(crate) fn new(
        repository: &'a Repository,
        refs: &'a VisibleRefs<'a>,
        commit: ObjectId,
    ) -> Self {
        Self {
            repository,
            refs,
            commit,
            may_describe: true,
            commit_text: None,
            cache: HashMap::new(),
            decorations: 0,
        }
    }

    fn commit_text(&mut self) -> Result<Rc<CommitText>> {
        if let Some(commit_text) = &self.commit_text {
            return Ok(Rc::clone(commit_text));
        }
        let store = self.repository.objects()?;
        let missing = || Error::Missing {
            what: "unable to read",
            ids: vec![self.commit],
        };
        let commit = store.find(&self.commit)?.ok_or_else(missing)?;
        let data = store.reader().read_as(commit, Kind::Commit)?;

        let commit_text = Rc::new(CommitText::parse(&data)?);
        self.commit_text = Some(Rc::clone(&commit_text));
        Ok(commit_text)
    }

    /// Returns `data` with each `$Format:...$` replaced.
    pub(crate) fn expand_file(&mut self, mut data: &[u8]) -> Result<Vec<u8>> {
        let commit_text = self.commit_text()?;
        let mut room = data.len() + MAX_ADDED_BYTES;
        let mut out = Vec::new();
        while let Some((before, after)) = data.split_once_str("$Format:")
            && let Some((format, rest)) = after.split_once_str("$")
        {
            out.extend(before);
            self.expand(&commit_text, format, &mut room, &mut out)?;
            data = rest;
        }
        out.extend(data);
        Ok(out)
    }

    /// Appends the expansion of one format string to `out`.
    ///
    /// Every value is charged to `room`, even if a later `%-` removes it, since the work has been
    /// done.
    fn expand(
        &mut self,
        commit_text: &CommitText,
        mut format: &[u8],
        room: &mut usize,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let mut has_read_commit = false;
        while let Some((before, after)) = format.split_once_str("%") {
            out.extend(before);
            // `%+x` puts a newline before a value that is not empty, and `% x` a space. `%-x`
            // removes the newlines before an empty value.
            let (modifier, start) = match after {
                [modifier @ (b'+' | b'-' | b' '), start @ ..] => (Some(*modifier), start),
                _ => (None, after),
            };
            has_read_commit |= reads_commit(start);

            let (text, rest) = if let Some(rest) = after.strip_prefix(b"%") {
                (b"%".to_vec(), rest)
            } else if let Some(expansion) = self.cached_placeholder(commit_text, start)? {
                expansion
            } else if modifier.is_some() {
                // As in git, an unknown placeholder loses its `%` and its modifier.
                (Vec::new(), start)
            } else {
                // Without a modifier, an unknown placeholder stays as it is.
                (b"%".to_vec(), start)
            };
            match (modifier, text.is_empty()) {
                (Some(b'+'), false) => out.push(b'\n'),
                (Some(b' '), false) => out.push(b' '),
                (Some(b'-'), true) => {
                    out.truncate(out.rfind_not_byteset("\n").map_or(0, |last| last + 1))
                }
                _ => {}
            }
            take_room(room, text.len())?;
            out.extend(text);
            format = rest;
        }
        out.extend(format);

        // At this point git converts to the commit's encoding. It converts the whole file so far,
        // not just this expansion.
        if has_read_commit && !commit_text.is_stored_as_utf8() {
            take_room(room, out.len() + CONVERSION_BYTES)?;
            if let Some(encoded) = commit_text.encode(out)? {
                *out = encoded;
            }
        }
        Ok(())
    }

    /// As [`placeholder`](Self::placeholder), but computes each costly value only once.
    fn cached_placeholder<'t>(
        &mut self,
        commit_text: &CommitText,
        text: &'t [u8],
    ) -> Result<Expansion<'t>> {
        let key = match *text {
            [b'a' | b'c', _, ..] => &text[..2],
            [b'(', ..]
                if text.starts_with(b"(decorate")
                    && let Some((_, rest)) = in_parentheses(text, 1) =>
            {
                &text[..text.len() - rest.len()]
            }
            [letter, ..] if b"hTtPpdDesfbB".contains(&letter) => &text[..1],
            _ => return self.placeholder(commit_text, text),
        };
        if let Some(value) = self.cache.get(key) {
            return Ok(Some((value.clone(), &text[key.len()..])));
        }
        let expansion = self.placeholder(commit_text, text)?;
        if let Some((value, _)) = &expansion {
            self.cache.insert(key.to_vec(), value.clone());
        }
        Ok(expansion)
    }

    /// Expands the placeholder at the start of `text`, which is what follows a `%`.
    fn placeholder<'t>(
        &mut self,
        commit_text: &CommitText,
        text: &'t [u8],
    ) -> Result<Expansion<'t>> {
        let ids = |field| -> Vec<ObjectId> {
            commit_text
                .headers(field)
                .filter_map(|hex| ObjectId::from_hex(self.repository.hash(), hex))
                .collect()
        };
        let starts_with_any =
            |prefixes: &[&str]| prefixes.iter().any(|prefix| text.starts_with_str(prefix));

        let (value, len) = match *text {
            [b'n', ..] => (b"\n".to_vec(), 1),
            [b'm', ..] => (b">".to_vec(), 1),
            [b'x', high, low, ..] if let Some(byte) = hex_byte(high, low) => (vec![byte], 3),
            [letter @ (b'H' | b'h'), ..] => (self.format_ids(&[self.commit], letter)?, 1),
            [letter @ (b'T' | b't'), ..] => (self.format_ids(&ids("tree"), letter)?, 1),
            [letter @ (b'P' | b'p'), ..] => (self.format_ids(&ids("parent"), letter)?, 1),
            [b'd', ..] => (Decoration::default().of(self.refs, &self.commit)?, 1),
            [b'D', ..] => (Decoration::bare().of(self.refs, &self.commit)?, 1),
            [letter @ (b'e' | b's' | b'f' | b'b' | b'B'), ..] => (commit_text.part(letter), 1),
            [role @ (b'a' | b'c'), letter, ..] if b"nNeElLdDtiIs".contains(&letter) => {
                let field = if role == b'a' { "author" } else { "committer" };
                let line = commit_text.headers(field).next().unwrap_or_default();
                match Person::parse(line) {
                    Some(person) => (person.part(self.repository, letter)?, 2),
                    None => (Vec::new(), 2),
                }
            }
            // Reflog placeholders and colours are empty in an archive.
            [b'g', letter, ..] if b"DdnNeEs".contains(&letter) => (Vec::new(), 2),
            [b'C', ..]
                if let Some(name) = ["Cred", "Cgreen", "Cblue", "Creset"]
                    .iter()
                    .find(|name| text.starts_with_str(name)) =>
            {
                (Vec::new(), name.len())
            }
            [b'C', b'(', ..]
                if let Some((colour, rest)) = in_parentheses(text, 2)
                    && !colour.starts_with(b"always") =>
            {
                return Ok(Some((Vec::new(), rest)));
            }
            [b'(', ..]
                if let Some((atom, rest)) = in_parentheses(text, 1)
                    && !atom.starts_with(b"trailers") =>
            {
                return Ok(self.atom(atom)?.map(|value| (value, rest)));
            }
            // Relative and "human" dates, notes, and signatures.
            [b'a' | b'c', b'r' | b'h', ..]
            | [b'N', ..]
            | [b'G', b'G' | b'?' | b'S' | b'K' | b'F' | b'P' | b'T', ..] => {
                return Err(unsupported(text));
            }
            _ if starts_with_any(&UNSUPPORTED_PREFIXES) => {
                return Err(unsupported(text));
            }
            _ if text.len() > MAX_PLACEHOLDER_LEN
                && starts_with_any(&["C(", "(decorate", "(describe"]) =>
            {
                return Err(Error::Request(format!(
                    "export-subst: a placeholder may have at most {MAX_PLACEHOLDER_LEN} bytes"
                )));
            }
            _ => return Ok(None),
        };
        Ok(Some((value, &text[len..])))
    }

    /// Joins `ids` with spaces. They are abbreviated if the placeholder's `letter` is in lower
    /// case.
    fn format_ids(&self, ids: &[ObjectId], letter: u8) -> Result<Vec<u8>> {
        let mut words = Vec::new();
        for id in ids {
            if letter.is_ascii_uppercase() {
                words.push(id.to_string());
            } else {
                words.push(self.abbreviate(id)?);
            }
        }
        Ok(words.join(" ").into_bytes())
    }

    /// Expands `%(name:options)`, given the text between the parentheses. Returns `None` if it is
    /// to stay as it is.
    fn atom(&mut self, atom: &[u8]) -> Result<Option<Vec<u8>>> {
        let (name, options) = atom.split_once_str(":").unwrap_or((atom, b""));
        let options = options
            .split_str(",")
            .filter(|option| !option.is_empty())
            .map(split_key_value);
        match name {
            b"decorate" => match Decoration::with(options) {
                Some(style) => self.decorate(style).map(Some),
                None => Ok(None),
            },
            b"describe" if self.may_describe => {
                self.may_describe = false;
                match DescribeOptions::parse(options) {
                    Some(options) => describe::describe(self, &options).map(Some),
                    None => Ok(None),
                }
            }
            _ => Ok(None),
        }
    }

    fn decorate(&mut self, style: Decoration) -> Result<Vec<u8>> {
        self.decorations += 1;
        if self.decorations > MAX_DECORATIONS {
            return Err(Error::Request(format!(
                "export-subst may use at most {MAX_DECORATIONS} styles of %(decorate)"
            )));
        }
        style.of(self.refs, &self.commit)
    }

    /// Abbreviates `id` as `core.abbrev` says.
    fn abbreviate(&self, id: &ObjectId) -> Result<String> {
        let store = self.repository.objects()?;
        match self.repository.config().last("core.abbrev") {
            Some(entry) if let Ok(min_digits) = entry.integer() => {
                store.abbreviate_to(id, min_digits)
            }
            Some(entry) if entry.boolean().is_ok_and(|is_on| !is_on) => Ok(id.to_string()),
            _ => store.abbreviate(id),
        }
    }
}

fn take_room(room: &mut usize, len: usize) -> Result<()> {
    let too_much = || {
        Error::Request(format!(
            "export-subst may add at most {} MiB to a file",
            MAX_ADDED_BYTES >> 20
        ))
    };
    *room = room.checked_sub(len).ok_or_else(too_much)?;
    Ok(())
}

/// Whether git reads the commit's text to expand the placeholder at the start of `text`, which it
/// also does for most unknown ones. Only then does git convert to the commit's encoding.
fn reads_commit(text: &[u8]) -> bool {
    match *text {
        [b'x', high, low, ..] => hex_byte(high, low).is_none(),
        [b'(', ..] => !text.starts_with(b"(describe") && !text.starts_with(b"(decorate"),
        [letter, ..] => !b"%nmHhTtPpdDgGSCw<>".contains(&letter),
        [] => true,
    }
}

/// The text from `start` up to the closing parenthesis, and the text after that.
fn in_parentheses(text: &[u8], start: usize) -> Option<(&[u8], &[u8])> {
    let end = text[..text.len().min(MAX_PLACEHOLDER_LEN)].find_byte(b')')?;
    Some((text.get(start..end)?, &text[end + 1..]))
}

fn hex_byte(high: u8, low: u8) -> Option<u8> {
    Some((char::from(high).to_digit(16)? << 4 | char::from(low).to_digit(16)?) as u8)
}

fn unsupported(text: &[u8]) -> Error {
    Error::Request(format!(
        "export-subst: the placeholder at {} is not supported",
        Quoted(&[b"%", text].concat())
    ))
}
