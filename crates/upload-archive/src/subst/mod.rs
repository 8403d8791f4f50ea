//! `export-subst`: filling in `$Format:...$` from the commit.

mod describe;
mod message;
mod names;
mod person;

use std::collections::HashMap;
use std::rc::Rc;

use bstr::ByteSlice;
use message::Message;
use names::Decoration;
use packwire_core::protocol::VisibleRefs;
use packwire_core::text::Quoted;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};
use person::Person;

/// A short placeholder can stand for a whole commit message, and be repeated.
const MAX_ADDED_BYTES: usize = 64 << 20;
/// Setting a conversion up counts as much as converting this many bytes.
const CONVERSION_BYTES: usize = 1024;
/// Each is a pass over the refs.
const MAX_DECORATIONS: usize = 16;
/// How far a placeholder's closing bracket is looked for.
const MAX_BRACKETED: usize = 1024;

pub(crate) struct Expander<'a> {
    repository: &'a Repository,
    refs: &'a VisibleRefs<'a>,
    commit: ObjectId,
    /// As in git, only the first `%(describe)` is filled in, since each is a walk.
    may_describe: bool,
    message: Option<Rc<Message>>,
    /// The values of the placeholders that take work, by their text.
    known: HashMap<Vec<u8>, Vec<u8>>,
    decorations: usize,
}

/// What a placeholder stands for, and the text after it. `None` if it is no placeholder.
type Expansion<'t> = Option<(Vec<u8>, &'t [u8])>;

impl<'a> Expander<'a> {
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
            message: None,
            known: HashMap::new(),
            decorations: 0,
        }
    }

    fn message(&mut self) -> Result<Rc<Message>> {
        if let Some(message) = &self.message {
            return Ok(Rc::clone(message));
        }
        let store = self.repository.objects()?;
        let missing = || Error::Missing {
            what: "unable to read",
            ids: vec![self.commit],
        };
        let commit = store
            .reader()
            .read_as(store.find(&self.commit)?.ok_or_else(missing)?, Kind::Commit)?;
        Ok(Rc::clone(
            self.message.insert(Rc::new(Message::parse(&commit)?)),
        ))
    }

    pub(crate) fn expand_file(&mut self, mut data: &[u8]) -> Result<Vec<u8>> {
        let message = self.message()?;
        let mut room = data.len() + MAX_ADDED_BYTES;
        let mut out = Vec::new();
        while let Some((before, after)) = data.split_once_str("$Format:")
            && let Some((format, rest)) = after.split_once_str("$")
        {
            out.extend(before);
            self.expand(&message, format, &mut room, &mut out)?;
            data = rest;
        }
        out.extend(data);
        Ok(out)
    }

    /// What is filled in counts against `room` even if `%-` takes it away again, as the work was done.
    fn expand(
        &mut self,
        message: &Message,
        mut format: &[u8],
        room: &mut usize,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        let mut has_read_commit = false;
        while let Some((before, after)) = format.split_once_str("%") {
            out.extend(before);
            let modifier = after.first().filter(|byte| b"+- ".contains(byte));
            has_read_commit |= reads_commit(&after[usize::from(modifier.is_some())..]);
            let (text, rest) = match (modifier, &after[usize::from(modifier.is_some())..]) {
                (None, [b'%', rest @ ..]) => (b"%".to_vec(), rest),
                // As in git, what is no placeholder stays, but for a modifier and its sign.
                (_, start) => self
                    .remembered(message, start)?
                    .unwrap_or((Vec::from_iter(modifier.is_none().then_some(b'%')), start)),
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
        // git now converts to the commit's encoding, and does so to all of the file up to here.
        if has_read_commit && !message.is_stored_as_utf8() {
            take_room(room, out.len() + CONVERSION_BYTES)?;
            if let Some(encoded) = message.encode(out)? {
                *out = encoded;
            }
        }
        Ok(())
    }

    fn remembered<'t>(&mut self, message: &Message, text: &'t [u8]) -> Result<Expansion<'t>> {
        let key = match *text {
            [b'a' | b'c', _, ..] => &text[..2],
            [b'(', ..]
                if text.starts_with(b"(decorate")
                    && let Some((_, rest)) = in_brackets(text, 1) =>
            {
                &text[..text.len() - rest.len()]
            }
            [letter, ..] if b"hTtPpdDesfbB".contains(&letter) => &text[..1],
            _ => return self.placeholder(message, text),
        };
        if let Some(value) = self.known.get(key) {
            return Ok(Some((value.clone(), &text[key.len()..])));
        }
        let expansion = self.placeholder(message, text)?;
        self.known.extend(
            expansion
                .as_ref()
                .map(|(value, _)| (key.to_vec(), value.clone())),
        );
        Ok(expansion)
    }

    fn placeholder<'t>(&mut self, message: &Message, text: &'t [u8]) -> Result<Expansion<'t>> {
        let ids = |field| {
            message
                .headers(field)
                .filter_map(|hex| ObjectId::from_hex(self.repository.hash(), hex))
        };
        let show = |ids: Vec<ObjectId>, letter: u8| {
            let one = |id: &ObjectId| {
                if letter.is_ascii_uppercase() {
                    Ok(id.to_string())
                } else {
                    self.abbreviate(id)
                }
            };
            ids.iter()
                .map(one)
                .collect::<Result<Vec<_>>>()
                .map(|ids| ids.join(" ").into_bytes())
        };

        let (value, len) = match *text {
            [b'n', ..] => (b"\n".to_vec(), 1),
            [b'm', ..] => (b">".to_vec(), 1),
            [b'x', high, low, ..] if let Some(byte) = hex_byte(high, low) => (vec![byte], 3),
            [letter @ (b'H' | b'h'), ..] => (show(vec![self.commit], letter)?, 1),
            [letter @ (b'T' | b't'), ..] => (show(ids("tree").collect(), letter)?, 1),
            [letter @ (b'P' | b'p'), ..] => (show(ids("parent").collect(), letter)?, 1),
            [b'd', ..] => (Decoration::default().of(self.refs, &self.commit)?, 1),
            [b'D', ..] => (Decoration::bare().of(self.refs, &self.commit)?, 1),
            [letter @ (b'e' | b's' | b'f' | b'b' | b'B'), ..] => (message.part(letter), 1),
            [role @ (b'a' | b'c'), letter, ..] if b"nNeElLdDtiIs".contains(&letter) => {
                let line = message
                    .headers(if role == b'a' { "author" } else { "committer" })
                    .next()
                    .unwrap_or_default();
                (
                    Person::parse(line).map_or(Ok(Vec::new()), |person| {
                        person.part(self.repository, letter)
                    })?,
                    2,
                )
            }
            [b'g', letter, ..] if b"DdnNeEs".contains(&letter) => (Vec::new(), 2),
            [b'C', ..]
                if let Some(name) = ["Cred", "Cgreen", "Cblue", "Creset"]
                    .iter()
                    .find(|name| text.starts_with_str(name)) =>
            {
                (Vec::new(), name.len())
            }
            [b'C', b'(', ..]
                if let Some((_, rest)) =
                    in_brackets(text, 2).filter(|(colour, _)| !colour.starts_with(b"always")) =>
            {
                return Ok(Some((Vec::new(), rest)));
            }
            [b'(', ..]
                if let Some((atom, rest)) =
                    in_brackets(text, 1).filter(|(atom, _)| !atom.starts_with(b"trailers")) =>
            {
                return Ok(self.atom(atom)?.map(|value| (value, rest)));
            }
            // git would fill these in. An archive that differs from git's would be worse than none.
            [b'a' | b'c', b'r' | b'h', ..]
            | [b'N', ..]
            | [b'G', b'G' | b'?' | b'S' | b'K' | b'F' | b'P' | b'T', ..] => {
                return Err(unsupported(text));
            }
            _ if [
                "w(",
                "<(",
                "<|(",
                ">(",
                ">|(",
                ">>",
                "><",
                "C(always",
                "(trailers",
            ]
            .iter()
            .any(|start| text.starts_with_str(start)) =>
            {
                return Err(unsupported(text));
            }
            _ if text.len() > MAX_BRACKETED
                && ["C(", "(decorate", "(describe"]
                    .iter()
                    .any(|start| text.starts_with_str(start)) =>
            {
                return Err(Error::Request(format!(
                    "export-subst: a placeholder may have at most {MAX_BRACKETED} bytes"
                )));
            }
            _ => return Ok(None),
        };
        Ok(Some((value, &text[len..])))
    }

    fn atom(&mut self, atom: &[u8]) -> Result<Option<Vec<u8>>> {
        let (name, options) = atom.split_once_str(":").unwrap_or((atom, b""));
        let options = options.split_str(",").filter(|option| !option.is_empty());
        let options = options.map(|option| {
            option
                .split_once_str("=")
                .map_or((option, None), |(key, value)| (key, Some(value)))
        });
        match name {
            b"decorate" => Decoration::with(options)
                .map(|style| self.decorate(style))
                .transpose(),
            b"describe" if std::mem::take(&mut self.may_describe) => {
                describe::Options::parse(options)
                    .map(|options| describe::describe(self, &options))
                    .transpose()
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

    fn abbreviate(&self, id: &ObjectId) -> Result<String> {
        let store = self.repository.objects()?;
        match self.repository.config().last("core.abbrev") {
            Some(entry) if let Ok(least) = entry.integer() => store.abbreviate_to(id, least),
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

/// Whether git looks at the commit's text for the placeholder at the start of `text`. It does for
/// most that it does not know, too.
fn reads_commit(text: &[u8]) -> bool {
    match *text {
        [b'x', high, low, ..] => hex_byte(high, low).is_none(),
        [b'(', ..] => !text.starts_with(b"(describe") && !text.starts_with(b"(decorate"),
        [letter, ..] => !b"%nmHhTtPpdDgGSCw<>".contains(&letter),
        [] => true,
    }
}

/// What stands between `start` and the closing bracket, and what follows that.
fn in_brackets(text: &[u8], start: usize) -> Option<(&[u8], &[u8])> {
    let end = text[..text.len().min(MAX_BRACKETED)].find_byte(b')')?;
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
