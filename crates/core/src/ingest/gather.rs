//! Building a pack from objects that arrive one by one, so that they go through the same checks as
//! any other pack.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::path::PathBuf;

use super::loose_object::LooseObject;
use super::refusal::refuse;
use super::store_pack::rewrite_header_and_checksum;
use crate::disk::{AtPath, Disk};
use crate::error::Result;
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::pack;
use crate::format::zlib::Deflater;
use crate::hash::{HashKind, ObjectId};
use crate::object::{self, Kind};
use crate::repository::Repository;

/// The largest commit, tree or tag. Those are held in memory so that their links can be read.
const MAX_IN_MEMORY: u64 = 128 << 20;
const DEFAULT_COMPRESSION: i32 = 2;
const READ_BUFFER: usize = 64 << 10;

/// A pack that is being built from loose objects, without deltas.
///
/// Its file is unlinked at once, so nothing is left of it however the process ends.
pub struct LoosePackBuilder {
    file: BufWriter<File>,
    /// Where the file was made, for error messages.
    directory: PathBuf,
    hash: HashKind,
    deflater: Deflater,
    count: u32,
    len: u64,
}

impl LoosePackBuilder {
    /// Starts an empty pack in the objects directory of `repository`.
    pub fn new(repository: &Repository) -> Result<Self> {
        let config = repository.config();
        let directory = repository.objects_directory();
        let (name, file) = Disk::new(config)?.temporary(&directory, "tmp_pack_", 0o600)?;
        drop(name);

        let level = config.compression("pack.compression")?;
        let mut builder = Self {
            file: BufWriter::new(file),
            directory,
            hash: repository.hash(),
            deflater: Deflater::new(level.unwrap_or(DEFAULT_COMPRESSION)),
            count: 0,
            len: 0,
        };
        // The real object count is filled in at the end.
        builder.write(&pack::header(0))?;
        Ok(builder)
    }

    /// The size of the pack so far.
    pub fn bytes(&self) -> u64 {
        self.len
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.file.write_all(bytes).at(&self.directory)
    }

    /// Adds `object`, which must hash to `id`, and returns the ids that it links to, each once.
    /// After an error the pack cannot be used any more.
    pub fn add(
        &mut self,
        id: &ObjectId,
        object: LooseObject<impl BufRead>,
    ) -> Result<Vec<ObjectId>> {
        let LooseObject { kind, size, .. } = object;
        let has_links = kind != Kind::Blob;
        if has_links && size > MAX_IN_MEMORY {
            return Err(refuse(format!(
                "a {} may have at most {MAX_IN_MEMORY} bytes",
                kind.name()
            )));
        }

        let mut unwritten = Vec::new();
        let mut content = Vec::new();
        let header = EntryHeader {
            form: EntryForm::Whole(kind),
            size,
        };
        header.put(&mut unwritten);
        self.deflater.restart();
        object.read(id, &mut |piece| {
            if has_links {
                content.extend_from_slice(piece);
            }
            self.deflater.feed(piece, false, &mut unwritten);
            self.write(&std::mem::take(&mut unwritten))
        })?;
        self.deflater.feed(&[], true, &mut unwritten);
        self.write(&unwritten)?;
        self.count = self
            .count
            .checked_add(1)
            .ok_or_else(|| refuse("too many objects"))?;

        // The caller keeps the links for long, and duplicates would cost the sender almost nothing.
        let links =
            object::links(self.hash, kind, &content).map_err(|error| refuse(error.to_string()))?;
        let mut seen = foldhash::HashSet::default();
        let mut distinct = Vec::new();
        for &link in links.iter() {
            if seen.insert(link) {
                distinct.push(link);
            }
        }
        Ok(distinct)
    }

    /// Completes the pack, and returns a reader of it from the start.
    pub fn finish(self) -> Result<impl BufRead + use<>> {
        let mut file = self
            .file
            .into_inner()
            .map_err(|error| error.into_error())
            .at(&self.directory)?;
        rewrite_header_and_checksum(&file, self.count, self.len, self.hash).at(&self.directory)?;
        file.rewind().at(&self.directory)?;
        Ok(BufReader::with_capacity(READ_BUFFER, file))
    }
}
