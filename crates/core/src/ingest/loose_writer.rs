//! Writing loose objects into a quarantine.

use std::io::{ErrorKind, Write};
use std::sync::Mutex;

use super::{Base, Entries, Quarantine};
use crate::disk::{AtPath, Component, READ_ONLY};
use crate::error::{Error, Result};
use crate::format::entry::{EntryHeader, Form};
use crate::format::loose;
use crate::format::zlib::Deflater;
use crate::hash::ObjectId;
use crate::object::{Header, Kind};
use crate::parallel::lock;

pub(super) struct LooseWriter<'q> {
    quarantine: &'q Quarantine<'q>,
    level: i32,
    /// Setting one up costs more than deflating a small object.
    idle_deflaters: Mutex<Vec<Deflater>>,
}

impl<'q> LooseWriter<'q> {
    pub(super) fn new(quarantine: &'q Quarantine<'q>) -> Result<Self> {
        // Level 2 of our zlib compresses as well as git's default, level 1 of the classic one.
        let level = quarantine
            .repository
            .config()
            .compression("core.loosecompression")?
            .unwrap_or(2);
        Ok(Self {
            quarantine,
            level,
            idle_deflaters: Mutex::default(),
        })
    }

    pub(super) fn write(&self, id: &ObjectId, kind: Kind, data: &[u8]) -> Result<()> {
        let idle = lock(&self.idle_deflaters).pop();
        let mut deflater = idle.unwrap_or_else(|| Deflater::new(self.level));
        let file = loose::encode(&mut deflater, kind, data);
        lock(&self.idle_deflaters).push(deflater);
        self.write_file(id, &[], &file)
    }

    /// Entries that are not deltas keep the compression that they came with.
    pub(super) fn write_whole_entries(&self, pack: &[u8], entries: &Entries) -> Result<()> {
        for (number, row) in (0..)
            .zip(&entries.rows)
            .filter(|&(number, _)| entries.details[number as usize].base == Base::None)
        {
            let extent = entries.extent(number);
            let mut stream = &pack[extent.start as usize..extent.end as usize];
            let entry = EntryHeader::take(row.id.kind(), &mut stream)?;
            let Form::Whole(kind) = entry.form else {
                continue;
            };
            let (start, blocks, end) = loose::wrap(
                Header {
                    kind,
                    size: entry.size,
                },
                stream,
            )
            .ok_or_else(|| Error::corrupt("bad zlib stream"))?;
            if blocks.len() < 64 << 10 {
                self.write_file(&row.id, &[], &[&start, blocks, &end].concat())?;
            } else {
                self.write_file(&row.id, &[&start, blocks], &end)?;
            }
        }
        Ok(())
    }

    /// Nobody else looks into the quarantine yet, so the file gets its final name at once.
    fn write_file(&self, id: &ObjectId, first_parts: &[&[u8]], last_part: &[u8]) -> Result<()> {
        let disk = &self.quarantine.disk;
        let path = loose::path(self.quarantine.path(), id);
        let mut file = match disk.create(&path, READ_ONLY) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => return Ok(()),
            created => created.at(&path)?,
        };
        first_parts
            .iter()
            .try_for_each(|part| file.write_all(part))
            .and_then(|()| disk.finish(&file, last_part, Component::LooseObject))
            .at(&path)
    }
}
