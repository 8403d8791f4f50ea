//! Storing a received pack as a pack in quarantine: completing it if it is thin, naming it, and
//! writing its index and reverse index.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;

use super::entries::PackEntries;
use super::quarantine::Quarantine;
use super::refusal::refuse;
use super::spool::SpooledPack;
use crate::disk::{AtPath, FsyncComponent, READ_ONLY};
use crate::error::Result;
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::index_writer::{self, IndexRecord};
use crate::format::pack;
use crate::format::zlib::Deflater;
use crate::hash::{Checksum, HashKind, ObjectId};
use crate::parallel;

/// The level that stands for zlib's own default.
const DEFAULT_COMPRESSION: i32 = -1;
const READ_BUFFER: usize = 256 << 10;

/// Stores the pack with `thin_bases` appended, and returns the checksum in its name.
/// `numbers_by_id` are the numbers of `entries` in id order.
pub(super) fn store(
    quarantine: &Quarantine<'_>,
    mut spooled: SpooledPack,
    mut entries: PackEntries,
    mut numbers_by_id: Vec<u32>,
    thin_bases: &[ObjectId],
) -> Result<ObjectId> {
    let disk = &quarantine.disk;
    if !thin_bases.is_empty() {
        append_bases(quarantine, &mut spooled, &mut entries, thin_bases)?;
        numbers_by_id = entries.numbers_by_id();
    }
    disk.finish(&spooled.file, b"", FsyncComponent::Pack)
        .at(&spooled.path)?;

    let checksum = spooled.checksum;
    let directory = quarantine.path();
    let path_for = |extension: &str| directory.join(format!("pack/pack-{checksum}.{extension}"));
    let pack_path = path_for("pack");
    disk.with_directories(&pack_path, || fs::rename(&spooled.path, &pack_path))
        .at(&spooled.path)?;

    let write_file = |extension: &str, fill: &dyn Fn(&File) -> io::Result<()>| {
        let path = path_for(extension);
        let file = disk.create(&path, READ_ONLY).at(&path)?;
        fill(&file).at(&path)?;
        disk.finish(&file, b"", FsyncComponent::PackMetadata)
            .at(&path)
    };
    let config = quarantine.repository.config();
    let wants_reverse_index = config.boolean("pack.writereverseindex")?.unwrap_or(true);
    let write_index = || {
        write_file("idx", &|file| {
            index_writer::write_index(file, &entries.index, &numbers_by_id, &checksum)
        })
    };
    let write_reverse_index = || {
        if !wants_reverse_index {
            return Ok(());
        }
        write_file("rev", &|file| {
            index_writer::write_reverse_index(file, &numbers_by_id, &checksum)
        })
    };
    let (index_written, reverse_index_written) = parallel::both(
        entries.is_worth_a_thread(),
        write_index,
        write_reverse_index,
    );
    index_written?;
    reverse_index_written?;
    Ok(checksum)
}

/// Completes a thin pack with objects from the repository, as `git index-pack --fix-thin` does.
fn append_bases(
    quarantine: &Quarantine<'_>,
    spooled: &mut SpooledPack,
    entries: &mut PackEntries,
    bases: &[ObjectId],
) -> Result<()> {
    let repository = quarantine.repository;
    let store = repository.objects()?;
    let path = &spooled.path;
    let mut reader = store.reader();
    let level = repository.config().compression("pack.compression")?;
    let mut deflater = Deflater::new(level.unwrap_or(DEFAULT_COMPRESSION));

    // The new entries overwrite the old checksum.
    let mut out = BufWriter::new(&spooled.file);
    out.seek(SeekFrom::Start(entries.end)).at(path)?;
    for id in bases {
        // The deltas were resolved against this copy, so corruption in it would spread to them.
        let number = store.number_of(id);
        reader.verify(number)?;
        let object = reader.read(number)?;

        let header = EntryHeader {
            form: EntryForm::Whole(object.kind),
            size: object.data.len() as u64,
        };
        let mut entry = Vec::new();
        header.put(&mut entry);
        deflater.deflate(&object.data, &mut entry);
        out.write_all(&entry).at(path)?;
        entries.index.push(IndexRecord {
            id: *id,
            offset: entries.end,
            crc: crc32fast::hash(&entry),
        });
        entries.end += entry.len() as u64;
    }
    out.flush().at(path)?;

    let count =
        u32::try_from(entries.index.len()).map_err(|_| refuse("the pack has too many objects"))?;
    spooled.checksum =
        rewrite_header_and_checksum(&spooled.file, count, entries.end, store.hash()).at(path)?;
    Ok(())
}

/// Writes `count` into a pack's header, and a new checksum at the offset `end`, where its entries
/// end. Returns that checksum.
pub(super) fn rewrite_header_and_checksum(
    mut file: &File,
    count: u32,
    end: u64,
    hash: HashKind,
) -> io::Result<ObjectId> {
    file.write_all_at(&pack::header(count), 0)?;
    file.set_len(end)?;

    file.rewind()?;
    let mut checksum = Checksum::new(hash);
    let mut input = BufReader::with_capacity(READ_BUFFER, file);
    loop {
        let piece = input.fill_buf()?;
        let len = piece.len();
        if len == 0 {
            break;
        }
        checksum.update(piece);
        input.consume(len);
    }

    let checksum = checksum.finish();
    file.write_all_at(checksum.as_bytes(), end)?;
    Ok(checksum)
}
