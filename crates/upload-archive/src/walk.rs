//! Going through the tree in order, and giving a format its entries.

use std::sync::Arc;

use foldhash::HashSet;
use packwire_core::hooks::Relay;
use packwire_core::store::{ObjectNumber, Reader, TreeItem};
use packwire_core::text::{Budget, Quoted};
use packwire_core::wire::Pace;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};

use crate::attributes::{Attributes, State, Values};
use crate::convert::Converter;
use crate::format::{Content, Entry, Writer};
use crate::pathspec::Pathspecs;
use crate::request::Request;
use crate::subject::Subject;
use crate::subst::Expander;

/// git ignores a larger one.
const MAX_ATTRIBUTES_FILE: u64 = 100 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    Directory,
    Submodule,
    File,
    Executable,
    Link,
}

impl Mode {
    pub(crate) fn of(bits: u32) -> Self {
        match bits & 0o170000 {
            0o040000 => Self::Directory,
            0o100000 if bits & 0o100 == 0 => Self::File,
            0o100000 => Self::Executable,
            0o120000 => Self::Link,
            _ => Self::Submodule,
        }
    }

    pub(crate) fn is_directory(self) -> bool {
        matches!(self, Self::Directory | Self::Submodule)
    }
}

pub(crate) fn max_depth(repository: &Repository) -> Result<usize> {
    Ok(repository
        .config()
        .integer("core.maxtreedepth")?
        .unwrap_or(2048))
}

struct Directory {
    id: ObjectId,
    /// Of its path, with the slash.
    path_len: usize,
    items: std::vec::IntoIter<TreeItem>,
}

pub(crate) struct Walk<'a> {
    repository: &'a Repository,
    request: &'a Request,
    root: ObjectId,
    reader: Reader<'a>,
    attributes: Attributes,
    converter: Converter<'a>,
    expander: Option<Expander<'a>>,
    /// Larger files are streamed, and as in git get no conversion but `export-subst`.
    big_file: u64,
    tell: Relay<'a>,
    entries: u64,
    /// For the pathspecs and the attributes.
    budget: Budget,
    /// A tree that is met again adds nothing to the budget.
    met: HashSet<ObjectId>,
}

impl<'a> Walk<'a> {
    pub(crate) fn new(
        repository: &'a Repository,
        request: &'a Request,
        subject: &'a Subject<'a>,
        attributes: Attributes,
        tell: Relay<'a>,
        client: Option<&'a Pace>,
    ) -> Result<Self> {
        Ok(Self {
            repository,
            request,
            root: subject.tree,
            reader: repository.objects()?.reader(),
            attributes,
            converter: Converter::new(repository, subject, tell, client)?,
            expander: subject
                .commit
                .map(|commit| Expander::new(repository, &subject.refs, commit)),
            big_file: repository
                .config()
                .integer("core.bigfilethreshold")?
                .unwrap_or(512 << 20),
            tell,
            entries: 0,
            budget: Budget::default(),
            met: HashSet::default(),
        })
    }

    pub(crate) fn run(mut self, pathspecs: Pathspecs, writer: &mut dyn Writer) -> Result<()> {
        let prefix = &self.request.prefix;
        let max_depth = max_depth(self.repository)?;
        if prefix.ends_with(b"/") {
            let end = prefix
                .iter()
                .rposition(|&byte| byte != b'/')
                .map_or(1, |last| last + 2);
            self.announce(&prefix[..end]);
            writer.add(Entry::directory(&prefix[..end], self.root))?;
        }
        let mut path = Vec::new();
        let mut directories = vec![self.enter(self.root, 0)?];
        // A directory gets its entry only once something in it is met.
        let mut written = 1;
        while let Some(directory) = directories.last_mut() {
            path.truncate(directory.path_len);
            let Some(item) = directory.items.next() else {
                directories.pop();
                written = written.min(directories.len());
                self.attributes.leave();
                continue;
            };
            path.extend(&item.name);
            self.budget.visit(&path)?;
            if matches!(&item.name[..], b"." | b"..")
                || item.name.eq_ignore_ascii_case(b".git")
                || item.name.contains(&b'/')
            {
                return Err(Error::Request(format!("invalid path {}", Quoted(&path))));
            }
            let mode = Mode::of(item.mode);
            if mode != Mode::Directory
                && pathspecs.matches(&path, mode.is_directory(), &mut self.budget)?
            {
                for directory in &directories[std::mem::replace(&mut written, directories.len())..]
                {
                    self.add(
                        &path[..directory.path_len - 1],
                        directory.id,
                        Mode::Directory,
                        writer,
                    )?;
                }
                self.add(&path, item.id, mode, writer)?;
            } else if mode == Mode::Directory
                && pathspecs.may_match_below(&path, &mut self.budget)?
                && !self
                    .attributes
                    .of(&path, true, &mut self.budget)?
                    .is_set("export-ignore")
            {
                if directories.len() > max_depth {
                    return Err(Error::Request("exceeded maximum allowed tree depth".into()));
                }
                path.push(b'/');
                directories.push(self.enter(item.id, path.len())?);
            }
        }
        self.repository
            .facts()
            .record("objects", || self.entries.into());
        Ok(())
    }

    fn slot(&self, id: &ObjectId) -> Result<ObjectNumber> {
        self.repository
            .objects()?
            .find(id)?
            .ok_or_else(|| Error::Missing {
                what: "unable to read",
                ids: vec![*id],
            })
    }

    fn enter(&mut self, id: ObjectId, path_len: usize) -> Result<Directory> {
        let items = self.reader.tree(&id)?;
        if self.met.insert(id) {
            for _ in &items {
                self.budget.earn();
            }
        }
        let file = items
            .iter()
            .find(|item| item.name == b".gitattributes" && !Mode::of(item.mode).is_directory());
        let text = match file
            .filter(|_| !self.request.worktree_attributes)
            .map(|item| self.slot(&item.id))
            .transpose()?
        {
            Some(slot) if self.reader.size(slot)? < MAX_ATTRIBUTES_FILE => {
                self.reader.read_as(slot, Kind::Blob)?
            }
            _ => Arc::default(),
        };
        if path_len == 0 {
            self.attributes.enter_root(&text, &mut self.budget)?;
        } else {
            self.attributes.enter(path_len, &text, &mut self.budget)?;
        }
        Ok(Directory {
            id,
            path_len,
            items: items.into_iter(),
        })
    }

    fn announce(&self, name: &[u8]) {
        if self.request.verbose {
            (self.tell)(&[name, b"\n"].concat());
        }
    }

    fn add(
        &mut self,
        path: &[u8],
        id: ObjectId,
        mode: Mode,
        writer: &mut dyn Writer,
    ) -> Result<()> {
        // A directory's own attributes were looked at before it was entered.
        let values = if mode == Mode::Directory {
            Values::default()
        } else {
            self.attributes
                .of(path, mode.is_directory(), &mut self.budget)?
        };
        if values.is_set("export-ignore") {
            return Ok(());
        }
        let name = [
            &self.request.prefix[..],
            path,
            if mode.is_directory() { b"/" } else { b"" },
        ]
        .concat();
        self.announce(&name);
        self.entries += 1;
        self.budget.earn();
        if mode.is_directory() {
            return writer.add(Entry::directory(&name, id));
        }
        let slot = self.slot(&id)?;
        let is_binary = declared_binary(self.repository, &values)?;
        let size = self.reader.size(slot)?;
        if mode != Mode::Link && size > self.big_file && !values.is_set("export-subst") {
            let content = Content::Stream {
                size,
                reader: &mut self.reader,
                slot,
            };
            return writer.add(Entry {
                name: &name,
                id,
                mode,
                is_binary,
                content,
            });
        }
        let mut data = self.reader.read_as(slot, Kind::Blob)?;
        if mode != Mode::Link {
            data = self.converter.convert(path, &id, &values, data)?;
            if let Some(expander) = self
                .expander
                .as_mut()
                .filter(|_| values.is_set("export-subst"))
            {
                data = Arc::new(expander.expand_file(&data)?);
            }
        }
        writer.add(Entry {
            name: &name,
            id,
            mode,
            is_binary,
            content: Content::Bytes(&data),
        })
    }
}

/// What the `diff` attribute says, if it says anything.
fn declared_binary(repository: &Repository, values: &Values<'_>) -> Result<Option<bool>> {
    let of_driver = |name: &[u8]| {
        repository
            .config()
            .last([b"diff.", name, b".binary"].concat())
    };
    Ok(match values.get("diff") {
        Some(State::Set) => Some(false),
        Some(State::Unset) => Some(true),
        _ => values
            .text("diff")
            .and_then(of_driver)
            .and_then(|entry| entry.boolean().ok()),
    })
}
