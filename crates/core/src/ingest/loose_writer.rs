//! Writing loose objects into a quarantine directory, from any thread.
//!
//! Nobody else reads that directory yet, so each file gets its final name at once.

use std::io::{ErrorKind, Write};
use std::path::Path;
use std::sync::Mutex;

use super::entries::{EntryBase, PackEntries};
use crate::config::Config;
use crate::disk::{AtPath, Disk, FsyncComponent, READ_ONLY};
use crate::error::{Error, Result};
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::loose;
use crate::format::zlib::Deflater;
use crate::hash::ObjectId;
use crate::object::{Kind, ObjectHeader};
use crate::parallel::lock;

/// Level 2 of our zlib compresses as well as git's default, which is level 1 of classic zlib.
const DEFAULT_COMPRESSION: i32 = 2;
/// Below this size, copying the parts of a file together is cheaper than writing each.
const SINGLE_WRITE_LIMIT: usize = 64 << 10;

pub(super) struct LooseWriter<'q> {
    disk: &'q Disk,
    directory: &'q Path,
    level: i32,
    /// Deflaters are reused, since setting one up costs more than deflating a small object.
    idle_deflaters: Mutex<Vec<Deflater>>,
}

impl<'q> LooseWriter<'q> {
    pub(super) fn new(config: &Config, disk: &'q Disk, directory: &'q Path) -> Result<Self> {
        let level = config.compression("core.loosecompression")?;
        Ok(Self {
            disk,
            directory,
            level: level.unwrap_or(DEFAULT_COMPRESSION),
            idle_deflaters: Mutex::default(),
        })
    }

    /// Compresses and writes one object.
    pub(super) fn write(&self, id: &ObjectId, kind: Kind, data: &[u8]) -> Result<()> {
        let idle = lock(&self.idle_deflaters).pop();
        let mut deflater = idle.unwrap_or_else(|| Deflater::new(self.level));
        let file = loose::encode(&mut deflater, kind, data);
        lock(&self.idle_deflaters).push(deflater);
        self.write_file(id, &[], &file)
    }

    /// Writes the entries of `pack` that are not deltas. They keep the compression that they came
    /// with.
    pub(super) fn write_whole_entries(&self, pack: &[u8], entries: &PackEntries) -> Result<()> {
        for (number, entry) in entries.index.iter().enumerate() {
            if entries.details[number].base != EntryBase::None {
                continue;
            }
            let extent = entries.extent(number as u32);
            let mut stream = &pack[extent.start as usize..extent.end as usize];
            let EntryHeader { form, size } = EntryHeader::take(entry.id.kind(), &mut stream)?;
            let EntryForm::Whole(kind) = form else {
                continue;
            };

            let Some((start, blocks, end)) = loose::wrap(ObjectHeader { kind, size }, stream)
            else {
                return Err(Error::corrupt("bad zlib stream"));
            };
            if blocks.len() < SINGLE_WRITE_LIMIT {
                self.write_file(&entry.id, &[], &[&start, blocks, &end].concat())?;
            } else {
                self.write_file(&entry.id, &[&start, blocks], &end)?;
            }
        }
        Ok(())
    }

    fn write_file(&self, id: &ObjectId, first_parts: &[&[u8]], last_part: &[u8]) -> Result<()> {
        let path = loose::path(self.directory, id);
        let mut file = match self.disk.create(&path, READ_ONLY) {
            // A pack may hold the same object twice.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
            created => created.at(&path)?,
        };
        for part in first_parts {
            file.write_all(part).at(&path)?;
        }
        self.disk
            .finish(&file, last_part, FsyncComponent::LooseObject)
            .at(&path)
    }
}
