//! Resolving what the scan left, on all cores: depth first from each whole object, and from
//! each base that a thin pack expects us to have.

use super::examine::{Context, Examiner, Findings};
use super::forest::Forest;
use super::room::Room;
use super::spool::Spooled;
use super::{Entries, refuse};
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::{EntryHeader, Form};

use crate::format::zlib::Inflater;
use crate::hash::ObjectId;
use crate::history::Outline;
use crate::object::Kind;
use crate::parallel;
use crate::store::Reader;

const ENTRIES_PER_THREAD: usize = 32;

/// Gives every entry its id. Returns the bases that were taken from the repository.
pub(super) fn resolve(
    pack: &Spooled,
    entries: &mut Entries,
    context: &Context<'_>,
    findings: &mut Findings,
) -> Result<Vec<(ObjectId, Kind)>> {
    let unresolved = |entries: &Entries| {
        entries
            .details
            .iter()
            .filter(|detail| detail.kind.is_none())
            .count()
    };
    let wanted_threads = unresolved(entries) / ENTRIES_PER_THREAD;
    let threads = if wanted_threads > 1 {
        wanted_threads.min(context.existing.threads())
    } else {
        1
    };
    let forest = Forest::new(pack, entries);
    let new_worker = || Worker::new(&forest, context);

    let mut workers = parallel::run(threads, forest.roots.len(), new_worker, |worker, job| {
        worker.start_in_pack(forest.roots[job])
    })?;
    let expected = forest.awaited();
    workers.extend(parallel::run(
        threads,
        expected.len(),
        new_worker,
        |worker, job| worker.start_in_repository(&expected[job]),
    )?);

    let mut bases = Vec::new();
    for worker in workers {
        findings.merge(worker.examiner.findings);
        bases.extend(worker.bases_used);
    }
    bases.sort_unstable_by_key(|(id, _)| entries.by_base_id[id][0]);
    entries.record(findings);
    match unresolved(entries) {
        0 => Ok(bases),
        count => Err(refuse(format!(
            "pack has {count} unresolved delta{}",
            if count == 1 { "" } else { "s" }
        ))),
    }
}

/// An object with deltas on it still to resolve.
struct Frame {
    id: ObjectId,
    kind: Kind,
    /// Whether it is a tree of the pack that may hold other trees.
    may_nest: bool,
    data: Vec<u8>,
    outline: Outline,
    deltas: Vec<u32>,
}

struct Worker<'a> {
    forest: &'a Forest<'a>,
    context: &'a Context<'a>,
    examiner: Examiner<'a>,
    reader: Option<Reader<'a>>,
    room: Room,
    inflater: Inflater,
    stored: Vec<u8>,
    delta: Vec<u8>,
    buffers: Vec<Vec<u8>>,
    bases_used: Vec<(ObjectId, Kind)>,
}

impl<'a> Worker<'a> {
    fn new(forest: &'a Forest<'a>, context: &'a Context<'a>) -> Self {
        Self {
            forest,
            context,
            examiner: Examiner::new(context),
            reader: None,
            room: Room::default(),
            inflater: Inflater::new(),
            stored: Vec::new(),
            delta: Vec::new(),
            buffers: Vec::new(),
            bases_used: Vec::new(),
        }
    }

    fn start_in_pack(&mut self, root: u32) -> Result<()> {
        self.room = Room::new(self.context, self.forest.entries, 0);
        let frame = self.unpack(root, None)?;
        self.descend(frame)
    }

    /// A base that we lack may yet come out of another delta.
    fn start_in_repository(&mut self, id: &ObjectId) -> Result<()> {
        if !self.context.may_use(id)? {
            return Ok(());
        }
        let store = self.context.existing;
        let reader = self.reader.get_or_insert_with(|| store.reader());
        let Some(size) = reader.size_of(id)? else {
            return Ok(());
        };
        let deltas = self.forest.deltas_naming(id);
        if deltas.is_empty() {
            return Ok(());
        }

        Room::check_stored(size)?;
        self.room = Room::new(self.context, self.forest.entries, size);
        let object = reader.read_of(id)?;
        self.bases_used.push((*id, object.kind));
        let mut outline = (object.kind == Kind::Tree)
            .then(|| Outline::of(store.hash(), &object.data, None))
            .flatten()
            .unwrap_or_default();
        outline.report(store.hash(), &object.data, |_| ());
        let data = std::sync::Arc::unwrap_or_clone(object.data);
        self.descend(Frame {
            id: *id,
            kind: object.kind,
            may_nest: false,
            data,
            outline,
            deltas,
        })
    }

    fn descend(&mut self, root: Frame) -> Result<()> {
        let mut held = root.data.len() as u64;
        let mut frames = vec![root];
        while let Some(base) = frames.last_mut() {
            let next = base
                .deltas
                .pop()
                .map(|number| self.unpack(number, Some(base)))
                .transpose()?;
            // Dropping a base with its last delta keeps a long chain in constant memory.
            if let Some(done) = frames.pop_if(|base| base.deltas.is_empty()) {
                held -= done.data.len() as u64;
                self.buffers.push(done.data);
            }
            held += next.as_ref().map_or(0, |next| next.data.len() as u64);
            self.room.check_held(held)?;
            frames.extend(next);
        }
        self.buffers.truncate(4);
        Ok(())
    }

    fn unpack(&mut self, number: u32, base: Option<&Frame>) -> Result<Frame> {
        let Forest { pack, entries, .. } = self.forest;
        let mut data = self.buffers.pop().unwrap_or_default();
        let stashed = &entries.details[number as usize].stashed;
        let stashed = &entries.stash[stashed.start as usize..stashed.end as usize];
        let mut inflate = |out: &mut Vec<u8>| {
            let extent = entries.extent(number);
            Room::check_stored(extent.end - extent.start)?;
            // The quick way to inflate reads a little past the end. The pack's checksum is there at least.
            pack.read(
                extent.start..extent.end + pack.checksum.as_bytes().len() as u64,
                &mut self.stored,
            )?;
            let mut stream = &self.stored[..];
            let header = EntryHeader::take(self.context.existing.hash(), &mut stream)?;
            Room::check_stored(header.size)?;
            self.inflater
                .inflate(stream, header.size, out)
                .map(|()| header.form)
        };
        let (kind, derived) = match base {
            Some(base) => {
                let delta = if stashed.is_empty() {
                    inflate(&mut self.delta).map(|_| &self.delta[..])?
                } else {
                    stashed
                };
                let delta = Delta::parse(delta)?;
                self.context.size_limit.check_result(
                    number,
                    self.context.existing.hash(),
                    base.kind,
                    &base.data,
                    delta,
                )?;
                self.room.check_result(number, delta.result_size)?;
                delta.apply(&base.data, &mut data)?;
                (base.kind, Some((&base.outline, delta)))
            }
            None if stashed.is_empty() => match inflate(&mut data)? {
                Form::Whole(kind) => (kind, None),
                _ => return Err(Error::corrupt("a delta has no base")),
            },
            None => {
                stashed.clone_into(&mut data);
                (Kind::Tree, None)
            }
        };
        let id = match entries.details[number as usize].kind {
            Some(_) => entries.rows[number as usize].id,
            None => self
                .examiner
                .examine(number, kind, &data, derived.is_some())?,
        };
        let deltas = self.forest.deltas_on(number, &id);
        let mut frame = Frame {
            id,
            kind,
            may_nest: false,
            data,
            outline: Outline::default(),
            deltas,
        };
        if kind == Kind::Tree {
            add_tree_links(
                self.forest,
                &mut self.examiner.findings,
                &mut frame,
                derived,
            );
        }
        if let Some(base) = base.filter(|base| base.may_nest) {
            self.examiner.findings.nesting.add_base(&id, &base.id);
            frame.may_nest = true;
        }
        Ok(frame)
    }
}

fn add_tree_links(
    forest: &Forest<'_>,
    findings: &mut Findings,
    tree: &mut Frame,
    derived: Option<(&Outline, Delta<'_>)>,
) {
    let outline = Outline::of(tree.id.kind(), &tree.data, derived);
    findings.some_links_unknown |= outline.is_none();
    tree.outline = outline.unwrap_or_default();
    tree.outline.report(tree.id.kind(), &tree.data, |entry| {
        let Some(kind) = entry.kind else { return };
        let id = entry.id();
        if kind == Kind::Tree {
            findings.nesting.add_subtree(&tree.id, &id);
            tree.may_nest = true;
        }
        if !forest.is_resolved_as(&id, kind) {
            findings.add_link((id, kind));
        }
    });
}
