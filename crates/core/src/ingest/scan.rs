//! The first pass over a pack, made while it arrives.
//!
//! Only inflating an entry shows where it ends, so one thread inflates them all. That thread also
//! applies each OFS delta whose base is still in memory. Hashing is most of the work and can be
//! done in any order, so helper threads share it.
//!
//! Trees and all other deltas are left for the second pass, in `resolve`.

use std::sync::mpsc::{self, Receiver, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};
use std::thread;

use super::context::IngestContext;
use super::delta_limits;
use super::entries::{EntryBase, EntryDetail, PackEntries};
use super::examine::Examiner;
use super::findings::Findings;
use super::recent::{ObjectBatch, RecentBase, RecentObjects};
use super::spool::Spool;
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::index_writer::IndexRecord;
use crate::format::zlib::{self, Inflater};
use crate::hash::ObjectId;
use crate::object::{Kind, ObjectHeader};
use crate::parallel::{self, lock};

/// A larger entry is streamed, in pieces of `STREAM_PIECE` bytes.
const MAX_IN_MEMORY: u64 = 4 << 20;
const STREAM_PIECE: u64 = 128 << 10;

/// An unresolved entry up to this size is stashed for the second pass. Inflating so small an entry
/// again would cost far more than its size suggests.
const MAX_STASHED_ENTRY: u64 = 2 << 10;
const MAX_STASH_BYTES: usize = 12 << 20;

const ENTRIES_PER_THREAD: u32 = 64;
const QUEUED_BATCHES_PER_HELPER: usize = 4;

/// Reads all entries from `spool`, which is then at the pack's checksum.
pub(super) fn scan(
    spool: &mut Spool<'_>,
    context: &IngestContext<'_>,
) -> Result<(PackEntries, Findings)> {
    let wanted_threads = (spool.count / ENTRIES_PER_THREAD) as usize;
    let helper_count = if wanted_threads > 1 {
        wanted_threads.min(context.existing.threads()) - 1
    } else {
        0
    };
    let (sender, receiver) = mpsc::sync_channel(QUEUED_BATCHES_PER_HELPER * helper_count);
    let receiver = Mutex::new(receiver);
    let help = || examine_queued(context, &receiver);

    thread::scope(|scope| {
        // If a thread cannot be started, the others do its share.
        let mut helpers = Vec::new();
        for _ in 0..helper_count {
            if let Ok(helper) = thread::Builder::new().spawn_scoped(scope, help) {
                helpers.push(helper);
            }
        }

        let mut scanner = PackScanner {
            spool,
            context,
            inflater: Inflater::new(),
            entries: PackEntries::default(),
            recent: RecentObjects::default(),
            buffer: Vec::new(),
            to_helpers: if helpers.is_empty() {
                None
            } else {
                Some(sender)
            },
            examiner: Examiner::new(context),
        };
        let scanned = scanner.scan_all();
        // Closing the channel lets the helpers end.
        drop(scanner.to_helpers);

        let mut findings = scanner.examiner.findings;
        for helper in helpers {
            findings.merge(parallel::join(helper)?);
        }
        scanned?;
        Ok((scanner.entries, findings))
    })
}

/// The work of a helper thread: examines batches until the channel is closed.
fn examine_queued(
    context: &IngestContext<'_>,
    queue: &Mutex<Receiver<Arc<ObjectBatch>>>,
) -> Result<Findings> {
    let mut examiner = Examiner::new(context);
    loop {
        // A `while let` would hold the lock until the batch has been examined.
        let Ok(batch) = lock(queue).recv() else {
            return Ok(examiner.findings);
        };
        examine_batch(&mut examiner, &batch)?;
    }
}

fn examine_batch(examiner: &mut Examiner<'_>, batch: &ObjectBatch) -> Result<()> {
    for (object, data) in batch.iter() {
        examiner.examine(object.number, object.kind, data, object.from_delta)?;
    }
    Ok(())
}

/// What is done with the data of an entry that is streamed.
#[derive(Clone, Copy, PartialEq)]
enum StreamedData {
    Hash,
    Discard,
}

struct PackScanner<'a, 'i> {
    spool: &'a mut Spool<'i>,
    context: &'a IngestContext<'a>,
    inflater: Inflater,
    entries: PackEntries,
    recent: RecentObjects,
    /// The inflated data of the current entry, or the current piece of it.
    buffer: Vec<u8>,
    /// `None` if there are no helper threads.
    to_helpers: Option<SyncSender<Arc<ObjectBatch>>>,
    examiner: Examiner<'a>,
}

impl PackScanner<'_, '_> {
    fn scan_all(&mut self) -> Result<()> {
        for number in 0..self.spool.count {
            let offset = self.spool.offset;
            let header = self.spool.entry_header()?;
            let base = self.record_base(header.form, number, offset)?;

            let stash_start = self.entries.stash.len() as u32;
            self.read_entry(number, header, base)?;
            self.examine_batch_if_full()?;
            let stash_end = self.entries.stash.len() as u32;

            self.entries.index.push(IndexRecord {
                id: ObjectId::zero(self.spool.hash),
                offset,
                crc: self.spool.finish_entry(),
            });
            self.entries.details.push(EntryDetail {
                base,
                stashed: stash_start..stash_end,
                kind: None,
            });
        }
        self.entries.end = self.spool.offset;
        examine_batch(&mut self.examiner, &self.recent.open)
    }

    /// Finds the base of an OFS delta, or lists a REF delta under the id of its base.
    fn record_base(&mut self, form: EntryForm, number: u32, offset: u64) -> Result<EntryBase> {
        match form {
            EntryForm::Whole(_) => Ok(EntryBase::None),
            EntryForm::OfsDelta(distance) => {
                if let Some(base_offset) = offset.checked_sub(distance)
                    && let Some(base) = entry_at(&self.entries.index, base_offset)
                {
                    return Ok(EntryBase::Ofs(base as u32));
                }
                Err(Error::corrupt(
                    "a delta's base offset is not that of an entry",
                ))
            }
            EntryForm::RefDelta(id) => {
                self.entries.ref_deltas.entry(id).or_default().push(number);
                Ok(EntryBase::Ref)
            }
        }
    }

    /// Reads an entry's zlib stream, and resolves the entry if that can be done now.
    fn read_entry(&mut self, number: u32, header: EntryHeader, base: EntryBase) -> Result<()> {
        let EntryHeader { form, size } = header;
        let limit = self.context.size_limit;
        match form {
            EntryForm::Whole(kind) => {
                let header = ObjectHeader { kind, size };
                limit.check_whole(number, header, || self.id_of_oversized(number, header))?;
            }
            EntryForm::OfsDelta(_) | EntryForm::RefDelta(_) => {
                limit.check_delta_data(number, size)?
            }
        }

        let recent_base = match base {
            EntryBase::Ofs(base) => self.recent.find(base),
            EntryBase::None | EntryBase::Ref => None,
        };
        match (form, recent_base) {
            // Trees wait for the second pass, where each can be compared with its delta base.
            (EntryForm::Whole(kind), _) if kind != Kind::Tree && size <= MAX_IN_MEMORY => {
                self.recent.add(number, kind, |bytes| {
                    inflate_whole(self.spool, &mut self.inflater, size, bytes)
                })
            }
            // A large blob needs only its id, so it never has to be in memory.
            (EntryForm::Whole(kind @ Kind::Blob), _) => {
                self.examiner.start_hash(ObjectHeader { kind, size });
                self.stream(number, form, size, StreamedData::Hash)?;
                self.examiner.finish_hash(number, kind)?;
                Ok(())
            }
            (_, Some(base)) if size <= MAX_IN_MEMORY => {
                self.inflate_to_buffer(number, form, size)?;
                self.apply_buffered_delta(number, base)
            }
            _ if size <= MAX_STASHED_ENTRY && self.entries.stash.len() < MAX_STASH_BYTES => {
                self.inflate_to_buffer(number, form, size)?;
                self.entries.stash.extend_from_slice(&self.buffer);
                Ok(())
            }
            _ => self.stream(number, form, size, StreamedData::Discard),
        }
    }

    fn inflate_to_buffer(&mut self, number: u32, form: EntryForm, size: u64) -> Result<()> {
        self.buffer.clear();
        inflate_whole(self.spool, &mut self.inflater, size, &mut self.buffer)?;
        self.count_result_size(number, form, self.buffer.len())
    }

    /// Applies the delta in the buffer, unless it is too costly to apply before the whole pack has
    /// arrived. Such a delta is resolved or refused later.
    fn apply_buffered_delta(&mut self, number: u32, base: RecentBase) -> Result<()> {
        let delta = Delta::parse(&self.buffer)?;
        let is_too_costly = delta.result_size > MAX_IN_MEMORY
            || !self.context.size_limit.allows(delta.result_size)
            || self.entries.total_result_size
                > delta_limits::max_total(self.context, self.spool.offset);
        if is_too_costly {
            return Ok(());
        }
        self.recent.add_delta(number, delta, base)
    }

    /// Computes the id of an object that is over the size limit, for the message that refuses it.
    fn id_of_oversized(&mut self, number: u32, header: ObjectHeader) -> Result<ObjectId> {
        self.examiner.start_hash(header);
        self.stream(
            number,
            EntryForm::Whole(header.kind),
            header.size,
            StreamedData::Hash,
        )?;
        self.examiner.hasher.finish()
    }

    /// If the entry is a delta, checks the result size that it declares and adds that to the total.
    ///
    /// The first `len` bytes of the buffer are the start of the entry's data. A malformed delta
    /// passes here, and is refused when it is resolved.
    fn count_result_size(&mut self, number: u32, form: EntryForm, len: usize) -> Result<()> {
        if !matches!(form, EntryForm::Whole(_))
            && let Ok(delta) = Delta::parse(&self.buffer[..len])
        {
            self.context
                .size_limit
                .check_declared_result(number, delta.result_size)?;
            self.entries.total_result_size = self
                .entries
                .total_result_size
                .saturating_add(delta.result_size);
        }
        Ok(())
    }

    /// Inflates an entry piece by piece, and checks that it has the declared `size`.
    fn stream(
        &mut self,
        number: u32,
        form: EntryForm,
        size: u64,
        data: StreamedData,
    ) -> Result<()> {
        let piece_len = size.min(STREAM_PIECE) + zlib::SLACK;
        self.buffer.resize(piece_len as usize, 0);
        self.inflater.restart();

        let mut total = 0;
        while !self.inflater.is_finished() && total <= size {
            let len = self.spool.inflate(&mut self.inflater, &mut self.buffer)?;
            if total == 0 {
                self.count_result_size(number, form, len)?;
            }
            total += len as u64;
            if data == StreamedData::Hash {
                self.examiner.hasher.update(&self.buffer[..len]);
            }
        }
        zlib::check_size(total, size)
    }

    /// Hands a full batch to the helper threads, or examines it here if they are behind.
    fn examine_batch_if_full(&mut self) -> Result<()> {
        let Some(batch) = self.recent.close_if_full() else {
            return Ok(());
        };
        let Some(to_helpers) = &self.to_helpers else {
            return examine_batch(&mut self.examiner, &batch);
        };
        match to_helpers.try_send(batch) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(batch) | TrySendError::Disconnected(batch)) => {
                examine_batch(&mut self.examiner, &batch)
            }
        }
    }
}

/// The number of the entry that starts at `offset`.
///
/// A base is usually just before its delta, so this is an exponential search from the end.
fn entry_at(index: &[IndexRecord], offset: u64) -> Option<usize> {
    const GROWTH: usize = 8;
    let mut start = index.len();
    let mut step = GROWTH;
    while start > 0 && index.get(start).is_none_or(|entry| entry.offset > offset) {
        start = start.saturating_sub(step);
        step *= GROWTH;
    }
    let found = index[start..]
        .binary_search_by_key(&offset, |entry| entry.offset)
        .ok()?;
    Some(start + found)
}

/// Appends an entry's data to `out`. The declared `size` must be small enough to allocate.
fn inflate_whole(
    spool: &mut Spool<'_>,
    inflater: &mut Inflater,
    size: u64,
    out: &mut Vec<u8>,
) -> Result<()> {
    let start = out.len();
    out.resize(start + (size + zlib::SLACK) as usize, 0);
    let len = spool.inflate_whole(inflater, &mut out[start..])?;
    out.truncate(start + len);
    zlib::check_size(len as u64, size)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hash::HashKind;

    #[test]
    fn an_offset_is_found_only_at_the_start_of_an_entry() {
        let index: Vec<_> = (0..600)
            .map(|number| IndexRecord {
                id: ObjectId::zero(HashKind::Sha1),
                offset: 12 + 10 * number,
                crc: 0,
            })
            .collect();
        for (number, entry) in index.iter().enumerate() {
            assert_eq!(entry_at(&index, entry.offset), Some(number));
            assert_eq!(entry_at(&index, entry.offset + 1), None);
        }
        assert_eq!(entry_at(&index, 0), None);
        assert_eq!(entry_at(&[], 12), None);
    }
}
