//! The pass over a pack as it arrives.
//!
//! Only inflating finds where an entry ends, so one thread does that, and applies each delta
//! whose base is recent. Hashing is most of the work and depends on nothing, so it is shared.

use std::ops::Range;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::sync::{Arc, Mutex};
use std::thread;

use super::examine::{Context, Examiner, Findings};
use super::recent::{Batch, Recent};
use super::room::Room;
use super::spool::Spool;
use super::{Base, Detail, Entries};
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::{EntryHeader, Form};
use crate::format::index_writer::Row;
use crate::format::zlib::{self, Inflater};
use crate::hash::ObjectId;
use crate::object::{Header, Kind};
use crate::parallel::{self, lock};

/// Anything larger passes through in pieces.
const MAX_IN_MEMORY: u64 = 4 << 20;

/// Inflating a small entry again would cost far more than its size suggests.
const STASH_BYTES: usize = 12 << 20;
const MAX_STASHED: u64 = 2 << 10;

const ENTRIES_PER_THREAD: u32 = 64;

pub(super) fn scan(spool: &mut Spool<'_>, context: &Context<'_>) -> Result<(Entries, Findings)> {
    let wanted_threads = (spool.count / ENTRIES_PER_THREAD) as usize;
    let helpers = if wanted_threads > 1 {
        wanted_threads.min(context.existing.threads()) - 1
    } else {
        0
    };
    let (sender, batches) = mpsc::sync_channel::<Arc<Batch>>(4 * helpers);
    let batches = Mutex::new(batches);
    let help = || {
        let mut examiner = Examiner::new(context);
        loop {
            let Ok(batch) = lock(&batches).recv() else {
                return Ok(examiner.findings);
            };
            examine_all(&mut examiner, &batch)?;
        }
    };
    thread::scope(|scope| {
        let helpers: Vec<_> = (0..helpers)
            .filter_map(|_| thread::Builder::new().spawn_scoped(scope, help).ok())
            .collect();
        let mut scanner = Scanner {
            spool,
            context,
            inflater: Inflater::new(),
            entries: Entries::default(),
            recent: Recent::default(),
            delta: Vec::new(),

            helpers: (!helpers.is_empty()).then_some(sender),
            examiner: Examiner::new(context),
        };
        let outcome = scanner.scan_all();
        let Scanner {
            entries,
            examiner,
            helpers: sender,
            ..
        } = scanner;
        drop(sender);
        let mut findings = examiner.findings;
        helpers
            .into_iter()
            .try_for_each(|helper| parallel::join(helper).map(|more| findings.merge(more)))?;
        outcome.map(|()| (entries, findings))
    })
}

fn examine_all(examiner: &mut Examiner<'_>, batch: &Batch) -> Result<()> {
    batch.iter().try_for_each(|(object, data)| {
        examiner
            .examine(object.number, object.kind, data, object.from_delta)
            .map(drop)
    })
}

/// What becomes of an entry that passes through in pieces.
#[derive(Clone, Copy, PartialEq)]
enum Pieces {
    AreHashed,
    AreDropped,
}

struct Scanner<'a, 'i> {
    spool: &'a mut Spool<'i>,
    context: &'a Context<'a>,
    inflater: Inflater,
    entries: Entries,
    recent: Recent,
    delta: Vec<u8>,
    helpers: Option<SyncSender<Arc<Batch>>>,
    examiner: Examiner<'a>,
}

impl Scanner<'_, '_> {
    fn scan_all(&mut self) -> Result<()> {
        for number in 0..self.spool.count {
            let offset = self.spool.offset;
            let header = self.spool.entry_header()?;
            let base = self.base_of(header.form, number, offset)?;
            let stash_start = self.entries.stash.len() as u32;
            self.read_entry(number, header, base)?;
            self.pass_on()?;
            let stashed: Range<u32> = stash_start..self.entries.stash.len() as u32;
            self.entries.rows.push(Row {
                id: ObjectId::zero(self.spool.hash),
                offset,
                crc: self.spool.finish_entry(),
            });
            self.entries.details.push(Detail {
                base,
                stashed,
                kind: None,
            });
        }
        self.entries.end = self.spool.offset;
        examine_all(&mut self.examiner, &self.recent.open)
    }

    fn base_of(&mut self, form: Form, number: u32, offset: u64) -> Result<Base> {
        match form {
            Form::Whole(_) => Ok(Base::None),
            Form::DeltaBack(distance) => {
                let found = offset
                    .checked_sub(distance)
                    .and_then(|base| entry_at(&self.entries.rows, base));
                found
                    .map(|base| Base::Entry(base as u32))
                    .ok_or_else(|| Error::corrupt("a delta's base offset is not that of an entry"))
            }
            Form::DeltaOn(id) => {
                self.entries.by_base_id.entry(id).or_default().push(number);
                Ok(Base::ById)
            }
        }
    }

    fn read_entry(
        &mut self,
        number: u32,
        EntryHeader { form, size }: EntryHeader,
        base: Base,
    ) -> Result<()> {
        let limit = self.context.size_limit;
        match form {
            Form::Whole(kind) => {
                let header = Header { kind, size };
                limit.check_whole(number, header, || self.id_of_refused(number, header))?;
            }
            Form::DeltaBack(_) | Form::DeltaOn(_) => limit.check_delta_data(number, size)?,
        }
        let recent_base = if let Base::Entry(base) = base {
            self.recent.find(base)
        } else {
            None
        };
        match (form, recent_base) {
            // Trees wait, so that each can be compared with its base.
            (Form::Whole(kind), _) if kind != Kind::Tree && size <= MAX_IN_MEMORY => {
                self.recent.add(number, kind, |bytes| {
                    inflate_whole(self.spool, &mut self.inflater, size, bytes)
                })
            }
            (Form::Whole(Kind::Blob), _) => {
                self.examiner.start_hash(Header {
                    kind: Kind::Blob,
                    size,
                });
                self.inflate_in_pieces(number, form, size, Pieces::AreHashed)?;
                self.examiner.finish_hash(number, Kind::Blob).map(drop)
            }
            (_, Some(base)) if size <= MAX_IN_MEMORY => {
                self.delta.clear();
                inflate_whole(self.spool, &mut self.inflater, size, &mut self.delta)?;
                self.note_result(number, form, self.delta.len())?;
                let delta = Delta::parse(&self.delta)?;
                if delta.result_size > MAX_IN_MEMORY
                    || !limit.allows(delta.result_size)
                    || self.entries.expansion > Room::total(self.context, self.spool.offset)
                {
                    return Ok(());
                }
                self.recent.add_delta(number, delta, base)
            }
            _ if size <= MAX_STASHED && self.entries.stash.len() < STASH_BYTES => {
                self.delta.clear();
                inflate_whole(self.spool, &mut self.inflater, size, &mut self.delta)?;
                self.note_result(number, form, self.delta.len())?;
                self.entries.stash.extend_from_slice(&self.delta);
                Ok(())
            }
            _ => self.inflate_in_pieces(number, form, size, Pieces::AreDropped),
        }
    }

    fn id_of_refused(&mut self, number: u32, header: Header) -> Result<ObjectId> {
        self.examiner.start_hash(header);
        self.inflate_in_pieces(
            number,
            Form::Whole(header.kind),
            header.size,
            Pieces::AreHashed,
        )?;
        self.examiner.hasher.finish()
    }

    /// Counts what a delta says it makes. The first `len` bytes of the buffer are the start of the
    /// entry's data. A malformed delta is refused when it is resolved.
    fn note_result(&mut self, number: u32, form: Form, len: usize) -> Result<()> {
        if !matches!(form, Form::Whole(_))
            && let Ok(delta) = Delta::parse(&self.delta[..len])
        {
            self.context
                .size_limit
                .check_declared_result(number, delta.result_size)?;
            self.entries.expansion = self.entries.expansion.saturating_add(delta.result_size);
        }
        Ok(())
    }

    fn inflate_in_pieces(
        &mut self,
        number: u32,
        form: Form,
        size: u64,
        pieces: Pieces,
    ) -> Result<()> {
        self.delta
            .resize((size.min(128 << 10) + zlib::SLACK) as usize, 0);
        self.inflater.restart();
        let mut total = 0;
        while !self.inflater.is_finished() && total <= size {
            let made = self.spool.inflate(&mut self.inflater, &mut self.delta)?;
            if total == 0 {
                self.note_result(number, form, made)?;
            }
            total += made as u64;
            if pieces == Pieces::AreHashed {
                self.examiner.hasher.update(&self.delta[..made]);
            }
        }
        zlib::check_size(total, size)
    }

    fn pass_on(&mut self) -> Result<()> {
        let Some(batch) = self.recent.close_if_full() else {
            return Ok(());
        };
        let Some(helpers) = &self.helpers else {
            return examine_all(&mut self.examiner, &batch);
        };
        // When the helpers are behind, this thread hashes too.
        match helpers.try_send(batch) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(batch) | TrySendError::Disconnected(batch)) => {
                examine_all(&mut self.examiner, &batch)
            }
        }
    }
}

/// A base is mostly close behind its delta, so the search starts at the end.
fn entry_at(rows: &[Row], offset: u64) -> Option<usize> {
    let mut start = rows.len();
    let mut step = 8;
    while start > 0 && rows.get(start).is_none_or(|row| row.offset > offset) {
        start = start.saturating_sub(step);
        step = step * 8;
    }
    rows[start..]
        .binary_search_by_key(&offset, |row| row.offset)
        .ok()
        .map(|place| start + place)
}

/// Appends to `out`. `size` is small enough to be taken on trust.
fn inflate_whole(
    spool: &mut Spool<'_>,
    inflater: &mut Inflater,
    size: u64,
    out: &mut Vec<u8>,
) -> Result<()> {
    let start = out.len();
    out.resize(start + (size + zlib::SLACK) as usize, 0);
    let made = spool.inflate_whole(inflater, &mut out[start..])?;
    out.truncate(start + made);
    zlib::check_size(made as u64, size)
}
