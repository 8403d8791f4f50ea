//! Keeping a received pack as a pack: completing it if it is thin, and writing its indexes.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use super::spool::Spooled;
use super::{Entries, Quarantine, refuse};
use crate::disk::{AtPath, Component, READ_ONLY};
use crate::error::Result;
use crate::format::entry::{EntryHeader, Form};
use crate::format::index_writer::{self, Row};
use crate::format::pack;
use crate::format::zlib::Deflater;
use crate::hash::{Checksum, ObjectId};

/// Returns the checksum in its name.
pub(super) fn store_pack(
    quarantine: &Quarantine<'_>,
    mut spooled: Spooled,
    mut entries: Entries,
    mut by_id: Vec<u32>,
    bases: &[ObjectId],
) -> Result<ObjectId> {
    let disk = &quarantine.disk;
    let config = quarantine.repository.config();
    if !bases.is_empty() {
        append_bases(quarantine, &mut spooled, &mut entries, bases)?;
        by_id = entries.by_id();
    }
    disk.finish(&spooled.file, b"", Component::Pack)
        .at(&spooled.path)?;

    let directory = quarantine.path();
    let named =
        |extension: &str| directory.join(format!("pack/pack-{}.{extension}", spooled.checksum));
    disk.with_directories(&named("pack"), || fs::rename(&spooled.path, named("pack")))
        .at(&spooled.path)?;
    let write = |extension: &str, fill: &dyn Fn(&File) -> io::Result<()>| {
        let path = named(extension);
        let file = disk.create(&path, READ_ONLY).at(&path)?;
        fill(&file)
            .and_then(|()| disk.finish(&file, b"", Component::PackMetadata))
            .at(&path)
    };
    let wants_reverse = config.boolean("pack.writereverseindex")?.unwrap_or(true);
    let (index, reverse) = crate::parallel::both(
        entries.are_many(),
        || {
            write("idx", &|file| {
                index_writer::write_index(file, &entries.rows, &by_id, &spooled.checksum)
            })
        },
        || {
            wants_reverse.then(|| {
                write("rev", &|file| {
                    index_writer::write_reverse_index(file, &by_id, &spooled.checksum)
                })
            })
        },
    );
    index.and(reverse.transpose())?;
    Ok(spooled.checksum)
}

fn append_bases(
    quarantine: &Quarantine<'_>,
    spooled: &mut Spooled,
    entries: &mut Entries,
    bases: &[ObjectId],
) -> Result<()> {
    let store = quarantine.repository.objects()?;
    let path = &spooled.path;
    let mut reader = store.reader();
    let mut deflater = Deflater::new(
        quarantine
            .repository
            .config()
            .compression("pack.compression")?
            .unwrap_or(-1),
    );
    let mut out = BufWriter::new(&spooled.file);
    out.seek(SeekFrom::Start(entries.end)).at(path)?;
    for id in bases {
        // The deltas were resolved against this copy, so damage to it would spread.
        reader.verify(store.number_of(id))?;
        let object = reader.read(store.number_of(id))?;
        let mut entry = Vec::new();
        EntryHeader {
            form: Form::Whole(object.kind),
            size: object.data.len() as u64,
        }
        .put(&mut entry);
        deflater.deflate(&object.data, &mut entry);
        out.write_all(&entry).at(path)?;
        entries.rows.push(Row {
            id: *id,
            offset: entries.end,
            crc: crc32fast::hash(&entry),
        });
        entries.end += entry.len() as u64;
    }
    out.flush().at(path)?;
    let count =
        u32::try_from(entries.rows.len()).map_err(|_| refuse("the pack has too many objects"))?;
    spooled.checksum = reseal(
        &spooled.file,
        count,
        entries.end,
        Checksum::new(store.hash()),
    )
    .at(path)?;
    Ok(())
}

/// Writes the new count in the header, and the new checksum at `end`.
pub(super) fn reseal(
    mut file: &File,
    count: u32,
    end: u64,
    mut checksum: Checksum,
) -> io::Result<ObjectId> {
    file.write_all_at(&pack::header(count), 0)?;
    file.set_len(end)?;
    file.rewind()?;
    let mut input = BufReader::with_capacity(256 << 10, file);
    while let piece @ [_, ..] = input.fill_buf()? {
        checksum.update(piece);
        let len = piece.len();
        input.consume(len);
    }
    let checksum = checksum.finish();
    file.write_all_at(checksum.as_bytes(), end)
        .map(|()| checksum)
}
