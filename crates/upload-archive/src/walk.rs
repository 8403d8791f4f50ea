//! Walks the tree depth-first, and hands each entry that belongs in the archive to the format's
//! writer.
//!
//! The order of the entries is git's. A name that could escape the directory in which the archive
//! is unpacked, or create a `.git` there, fails the request.

use std::sync::Arc;

use foldhash::HashSet;
use packwire_core::hooks::Relay;
use packwire_core::store::{ObjectNumber, Reader, TreeItem};
use packwire_core::text::{Budget, Quoted};
use packwire_core::wire::Pace;
use packwire_core::{Error, Kind, ObjectId, Repository, Result};

use crate::attributes::{Attributes, PathAttributes, State};
use crate::convert::Converter;
use crate::format::{ArchiveEntry, ArchiveWriter, EntryContent};
use crate::mode::TreeEntryMode;
use crate::pathspec::Pathspecs;
use crate::request::ArchiveRequest;
use crate::subst::SubstExpander;
use crate::treeish::TreeIsh;

/// git ignores a `.gitattributes` file of this size or more.
const MAX_ATTRIBUTES_FILE: u64 = 100 << 20;

/// `core.maxTreeDepth`.
pub(crate) fn max_depth(repository: &Repository) -> Result<usize> {
    Ok(repository
        .config()
        .integer("core.maxtreedepth")?
        .unwrap_or(2048))
}

/// A directory that the walk has entered and not yet left.
struct WalkedDirectory {
    id: ObjectId,
    /// The length of its path, with the trailing slash. Zero for the root.
    path_len: usize,
    items: std::vec::IntoIter<TreeItem>,
}

pub(crate) struct ArchiveWalk<'a> {
    repository: &'a Repository,
    request: &'a ArchiveRequest,
    root: ObjectId,
    reader: Reader<'a>,
    attributes: Attributes,
    converter: Converter<'a>,
    /// `None` if a tree is archived without a commit, in which case `export-subst` does nothing.
    expander: Option<SubstExpander<'a>>,
    /// Larger files are streamed without conversion, as in git, unless they have `export-subst`.
    big_file_threshold: u64,
    progress: Relay<'a>,
    entries: u64,
    /// Limits the work of matching pathspecs and attributes.
    budget: Budget,
    /// Only the first visit to a tree adds to the budget.
    seen_trees: HashSet<ObjectId>,
}

impl<'a> ArchiveWalk<'a> {
    pub(crate) fn new(
        repository: &'a Repository,
        request: &'a ArchiveRequest,
        treeish: &'a TreeIsh<'a>,
        attributes: Attributes,
        progress: Relay<'a>,
        client: Option<&'a Pace>,
    ) -> Result<Self> {
        Ok(Self {
            repository,
            request,
            root: treeish.tree,
            reader: repository.objects()?.reader(),
            attributes,
            converter: Converter::new(repository, treeish, progress, client)?,
            expander: treeish
                .commit
                .map(|commit| SubstExpander::new(repository, &treeish.refs, commit)),
            big_file_threshold: repository
                .config()
                .integer("core.bigfilethreshold")?
                .unwrap_or(512 << 20),
            progress,
            entries: 0,
            budget: Budget::default(),
            seen_trees: HashSet::default(),
        })
    }

    /// Adds every entry that `pathspecs` select and `export-ignore` does not exclude.
    pub(crate) fn run(
        mut self,
        pathspecs: Pathspecs,
        writer: &mut dyn ArchiveWriter,
    ) -> Result<()> {
        let max_depth = max_depth(self.repository)?;
        self.add_prefix_directory(writer)?;

        let mut path = Vec::new();
        let mut directories = vec![self.enter(self.root, 0)?];
        // As in git, a directory gets its entry only once a file in it matches. This is how many of
        // `directories` need none any more. The root never gets one.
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
            if is_unsafe_name(&item.name) {
                return Err(Error::Request(format!("invalid path {}", Quoted(&path))));
            }

            let mode = TreeEntryMode::of(item.mode);
            if mode == TreeEntryMode::Directory {
                if !self.should_enter(&path, &pathspecs)? {
                    continue;
                }
                if directories.len() > max_depth {
                    return Err(Error::Request("exceeded maximum allowed tree depth".into()));
                }
                path.push(b'/');
                directories.push(self.enter(item.id, path.len())?);
            } else if pathspecs.matches(&path, mode.is_directory(), &mut self.budget)? {
                for parent in &directories[written..] {
                    let parent_path = &path[..parent.path_len - 1];
                    self.add(parent_path, parent.id, TreeEntryMode::Directory, writer)?;
                }
                written = directories.len();
                self.add(&path, item.id, mode, writer)?;
            }
        }

        self.repository
            .facts()
            .record("objects", || self.entries.into());
        Ok(())
    }

    /// A prefix that ends in a slash gets a directory entry, with repeated final slashes cut to
    /// one.
    fn add_prefix_directory(&self, writer: &mut dyn ArchiveWriter) -> Result<()> {
        let mut name = &self.request.prefix[..];
        if !name.ends_with(b"/") {
            return Ok(());
        }
        while name.ends_with(b"//") {
            name = &name[..name.len() - 1];
        }
        self.list_if_verbose(name);
        writer.add(ArchiveEntry::directory(name, self.root))
    }

    fn should_enter(&mut self, directory: &[u8], pathspecs: &Pathspecs) -> Result<bool> {
        if !pathspecs.may_match_below(directory, &mut self.budget)? {
            return Ok(false);
        }
        let attributes = self.attributes.of(directory, true, &mut self.budget)?;
        Ok(!attributes.is_set("export-ignore"))
    }

    fn find_blob(&self, id: &ObjectId) -> Result<ObjectNumber> {
        self.repository
            .objects()?
            .find(id)?
            .ok_or_else(|| Error::Missing {
                what: "unable to read",
                ids: vec![*id],
            })
    }

    /// Reads a tree, and puts its `.gitattributes` in force.
    fn enter(&mut self, id: ObjectId, path_len: usize) -> Result<WalkedDirectory> {
        let items = self.reader.tree(&id)?;
        if self.seen_trees.insert(id) {
            for _ in &items {
                self.budget.earn();
            }
        }

        let text = self.read_gitattributes(&items)?;
        if path_len == 0 {
            self.attributes.enter_root(&text, &mut self.budget)?;
        } else {
            self.attributes.enter(path_len, &text, &mut self.budget)?;
        }
        Ok(WalkedDirectory {
            id,
            path_len,
            items: items.into_iter(),
        })
    }

    /// The `.gitattributes` file among `items`. Empty if there is none, or if it is to be ignored.
    fn read_gitattributes(&mut self, items: &[TreeItem]) -> Result<Arc<Vec<u8>>> {
        if self.request.worktree_attributes {
            return Ok(Arc::default());
        }
        let file = items.iter().find(|item| {
            item.name == b".gitattributes" && !TreeEntryMode::of(item.mode).is_directory()
        });
        let Some(file) = file else {
            return Ok(Arc::default());
        };

        let blob = self.find_blob(&file.id)?;
        if self.reader.size(blob)? >= MAX_ATTRIBUTES_FILE {
            return Ok(Arc::default());
        }
        self.reader.read_as(blob, Kind::Blob)
    }

    fn list_if_verbose(&self, name: &[u8]) {
        if self.request.verbose {
            (self.progress)(&[name, b"\n"].concat());
        }
    }

    /// Converts one entry and writes it, unless it has `export-ignore`.
    fn add(
        &mut self,
        path: &[u8],
        id: ObjectId,
        mode: TreeEntryMode,
        writer: &mut dyn ArchiveWriter,
    ) -> Result<()> {
        // A directory's own attributes were looked at before it was entered.
        let attributes = if mode == TreeEntryMode::Directory {
            PathAttributes::default()
        } else {
            self.attributes
                .of(path, mode.is_directory(), &mut self.budget)?
        };
        if attributes.is_set("export-ignore") {
            return Ok(());
        }

        let slash: &[u8] = if mode.is_directory() { b"/" } else { b"" };
        let name = [&self.request.prefix[..], path, slash].concat();
        self.list_if_verbose(&name);
        self.entries += 1;
        self.budget.earn();
        if mode.is_directory() {
            return writer.add(ArchiveEntry::directory(&name, id));
        }

        let blob = self.find_blob(&id)?;
        let is_binary = declared_binary(self.repository, &attributes);
        let size = self.reader.size(blob)?;
        if mode != TreeEntryMode::Symlink
            && size > self.big_file_threshold
            && !attributes.is_set("export-subst")
        {
            let content = EntryContent::Stream {
                size,
                reader: &mut self.reader,
                blob,
            };
            return writer.add(ArchiveEntry {
                name: &name,
                id,
                mode,
                is_binary,
                content,
            });
        }

        let mut data = self.reader.read_as(blob, Kind::Blob)?;
        if mode != TreeEntryMode::Symlink {
            data = self.converter.convert(path, &id, &attributes, data)?;
            if attributes.is_set("export-subst")
                && let Some(expander) = &mut self.expander
            {
                data = Arc::new(expander.expand_file(&data)?);
            }
        }
        writer.add(ArchiveEntry {
            name: &name,
            id,
            mode,
            is_binary,
            content: EntryContent::Bytes(&data),
        })
    }
}

fn is_unsafe_name(name: &[u8]) -> bool {
    matches!(name, b"." | b"..") || name.eq_ignore_ascii_case(b".git") || name.contains(&b'/')
}

/// Whether the `diff` attribute, or the diff driver that it names, declares a file binary. `None`
/// if neither says.
fn declared_binary(repository: &Repository, attributes: &PathAttributes<'_>) -> Option<bool> {
    let driver_setting = |driver: &[u8]| {
        repository
            .config()
            .last([b"diff.", driver, b".binary"].concat())
    };
    match attributes.get("diff") {
        Some(State::Set) => Some(false),
        Some(State::Unset) => Some(true),
        _ => attributes
            .text("diff")
            .and_then(driver_setting)
            .and_then(|entry| entry.boolean().ok()),
    }
}
