//! The second pass over a pack: resolving, on all cores, the entries that the scan left.
//!
//! Each job starts at one object and goes depth first through the deltas that depend on it. The
//! first jobs start at the pack's entries that are not deltas. The later ones start at the bases
//! that a thin pack expects the repository to have.

use std::sync::Arc;

use super::context::IngestContext;
use super::delta_graph::DeltaGraph;
use super::delta_limits::{ChainLimits, check_fits_in_memory};
use super::entries::PackEntries;
use super::examine::Examiner;
use super::findings::{Findings, ObjectLink};
use super::refusal::refuse;
use super::spool::SpooledPack;
use crate::error::{Error, Result};
use crate::format::delta::Delta;
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::zlib::Inflater;
use crate::hash::ObjectId;
use crate::history::TreeOutline;
use crate::object::Kind;
use crate::parallel;
use crate::store::Reader;

const ENTRIES_PER_THREAD: usize = 32;
/// How many buffers a thread keeps from one job to the next.
const MAX_SPARE_BUFFERS: usize = 4;

/// Gives every entry its id. Returns the delta bases that were taken from the repository, in the
/// pack order of their first deltas.
pub(super) fn resolve(
    pack: &SpooledPack,
    entries: &mut PackEntries,
    context: &IngestContext<'_>,
    findings: &mut Findings,
) -> Result<Vec<ObjectLink>> {
    let wanted_threads = entries.unresolved_count() / ENTRIES_PER_THREAD;
    let threads = if wanted_threads > 1 {
        wanted_threads.min(context.existing.threads())
    } else {
        1
    };
    let graph = DeltaGraph::new(entries);
    let new_resolver = || DeltaResolver::new(pack, &graph, context);

    let from_pack = parallel::run(threads, graph.roots.len(), new_resolver, |resolver, job| {
        resolver.resolve_from_entry(graph.roots[job])
    })?;
    let missing = graph.missing_bases();
    let from_repository = parallel::run(threads, missing.len(), new_resolver, |resolver, job| {
        resolver.resolve_from_thin_base(&missing[job])
    })?;

    let mut thin_bases = Vec::new();
    for resolver in from_pack.into_iter().chain(from_repository) {
        findings.merge(resolver.examiner.findings);
        thin_bases.extend(resolver.thin_bases);
    }
    thin_bases.sort_unstable_by_key(|(id, _)| entries.ref_deltas[id][0]);
    entries.record(findings);

    let unresolved = entries.unresolved_count();
    if unresolved > 0 {
        let plural = if unresolved == 1 { "" } else { "s" };
        return Err(refuse(format!(
            "pack has {unresolved} unresolved delta{plural}"
        )));
    }
    Ok(thin_bases)
}

/// An object that is in memory until the deltas on it have been resolved.
struct BaseFrame {
    id: ObjectId,
    kind: Kind,
    /// Whether it is a tree of the pack that may have subtrees.
    may_have_subtrees: bool,
    data: Vec<u8>,
    /// For a tree, where its entries start. A delta on it can then skip the entries that it copies.
    outline: TreeOutline,
    /// The deltas on it that are still to be resolved, the last first.
    deltas: Vec<u32>,
}

/// Reads entries back from the spooled pack.
struct SpoolReader<'a> {
    pack: &'a SpooledPack,
    entries: &'a PackEntries,
    inflater: Inflater,
    compressed: Vec<u8>,
}

impl SpoolReader<'_> {
    /// Replaces `out` with the inflated data of entry `number`, and returns the entry's form.
    fn inflate(&mut self, number: u32, out: &mut Vec<u8>) -> Result<EntryForm> {
        let hash = self.pack.checksum.kind();
        let extent = self.entries.extent(number);
        check_fits_in_memory(extent.end - extent.start)?;
        // The fast inflater reads a little past the end of a stream. Even the last entry is
        // followed by enough bytes for that, in the pack's checksum.
        let padded_end = extent.end + hash.len() as u64;
        self.pack
            .read(extent.start..padded_end, &mut self.compressed)?;

        let mut stream = &self.compressed[..];
        let header = EntryHeader::take(hash, &mut stream)?;
        check_fits_in_memory(header.size)?;
        self.inflater.inflate(stream, header.size, out)?;
        Ok(header.form)
    }
}

/// The state of one thread.
struct DeltaResolver<'a> {
    graph: &'a DeltaGraph<'a>,
    context: &'a IngestContext<'a>,
    examiner: Examiner<'a>,
    spool: SpoolReader<'a>,
    /// Reads the repository. Only a thin pack needs it.
    reader: Option<Reader<'a>>,
    /// The limits of the current job.
    limits: ChainLimits,
    delta: Vec<u8>,
    spare_buffers: Vec<Vec<u8>>,
    /// The bases that this thread has taken from the repository.
    thin_bases: Vec<ObjectLink>,
}

impl<'a> DeltaResolver<'a> {
    fn new(
        pack: &'a SpooledPack,
        graph: &'a DeltaGraph<'a>,
        context: &'a IngestContext<'a>,
    ) -> Self {
        Self {
            graph,
            context,
            examiner: Examiner::new(context),
            spool: SpoolReader {
                pack,
                entries: graph.entries,
                inflater: Inflater::new(),
                compressed: Vec::new(),
            },
            reader: None,
            limits: ChainLimits::default(),
            delta: Vec::new(),
            spare_buffers: Vec::new(),
            thin_bases: Vec::new(),
        }
    }

    /// Resolves the entry `root`, which is not a delta, and all that depends on it.
    fn resolve_from_entry(&mut self, root: u32) -> Result<()> {
        self.limits = ChainLimits::new(self.context, self.graph.entries, 0);
        let frame = self.resolve_entry(root, None)?;
        self.resolve_descendants(frame)
    }

    /// Resolves all that depends on the repository's object `id`.
    ///
    /// It is no error if that object is missing or hidden, since another delta may yet produce it.
    fn resolve_from_thin_base(&mut self, id: &ObjectId) -> Result<()> {
        if !self.context.may_use(id)? {
            return Ok(());
        }
        let store = self.context.existing;
        let reader = self.reader.get_or_insert_with(|| store.reader());
        let Some(size) = reader.size_of(id)? else {
            return Ok(());
        };
        let deltas = self.graph.take_ref_deltas(id);
        if deltas.is_empty() {
            return Ok(());
        }

        check_fits_in_memory(size)?;
        self.limits = ChainLimits::new(self.context, self.graph.entries, size);
        let object = reader.read_of(id)?;
        self.thin_bases.push((*id, object.kind));

        let mut outline = TreeOutline::default();
        if object.kind == Kind::Tree {
            outline = TreeOutline::of(store.hash(), &object.data, None).unwrap_or_default();
        }
        // The base as a whole goes to the connectivity check. Marking its entries as reported keeps
        // the deltas on it from adding them as links one by one.
        outline.report(store.hash(), &object.data, |_| ());

        self.resolve_descendants(BaseFrame {
            id: *id,
            kind: object.kind,
            may_have_subtrees: false,
            data: Arc::unwrap_or_clone(object.data),
            outline,
            deltas,
        })
    }

    fn resolve_descendants(&mut self, root: BaseFrame) -> Result<()> {
        let mut bytes_in_memory = root.data.len() as u64;
        let mut stack = vec![root];
        while let Some(base) = stack.last_mut() {
            let child = match base.deltas.pop() {
                Some(number) => Some(self.resolve_entry(number, Some(base))?),
                None => None,
            };
            // Freeing a base after its last delta keeps a long delta chain in constant memory.
            if let Some(finished) = stack.pop_if(|base| base.deltas.is_empty()) {
                bytes_in_memory -= finished.data.len() as u64;
                self.spare_buffers.push(finished.data);
            }
            if let Some(child) = child {
                bytes_in_memory += child.data.len() as u64;
                stack.push(child);
            }
            self.limits.check_bases_in_memory(bytes_in_memory)?;
        }
        self.spare_buffers.truncate(MAX_SPARE_BUFFERS);
        Ok(())
    }

    /// Builds and examines the object of entry `number`. `base` is set if the entry is a delta.
    fn resolve_entry(&mut self, number: u32, base: Option<&BaseFrame>) -> Result<BaseFrame> {
        let entries = self.graph.entries;
        let detail = &entries.details[number as usize];
        let stashed = &entries.stash[detail.stashed.start as usize..detail.stashed.end as usize];
        let mut data = self.spare_buffers.pop().unwrap_or_default();

        let mut derived_from = None;
        let kind = if let Some(base) = base {
            let delta = if stashed.is_empty() {
                self.spool.inflate(number, &mut self.delta)?;
                Delta::parse(&self.delta)?
            } else {
                Delta::parse(stashed)?
            };
            let hash = self.context.existing.hash();
            self.context
                .size_limit
                .check_result(number, hash, base.kind, &base.data, delta)?;
            self.limits.check_result(number, delta.result_size)?;
            delta.apply(&base.data, &mut data)?;
            derived_from = Some((&base.outline, delta));
            base.kind
        } else if stashed.is_empty() {
            let EntryForm::Whole(kind) = self.spool.inflate(number, &mut data)? else {
                return Err(Error::corrupt("a delta has no base"));
            };
            kind
        } else {
            // Apart from deltas, the scan stashes only trees.
            stashed.clone_into(&mut data);
            Kind::Tree
        };

        // An entry that the scan resolved is built again only to serve as a base.
        let id = match detail.kind {
            Some(_) => entries.index[number as usize].id,
            None => self.examiner.examine(number, kind, &data, base.is_some())?,
        };
        let mut frame = BaseFrame {
            id,
            kind,
            may_have_subtrees: false,
            data,
            outline: TreeOutline::default(),
            deltas: self.graph.take_deltas(number, &id),
        };

        let findings = &mut self.examiner.findings;
        if kind == Kind::Tree {
            add_tree_links(self.graph, findings, &mut frame, derived_from);
        }
        if let Some(base) = base
            && base.may_have_subtrees
        {
            findings.nesting.add_base(&id, &base.id);
            frame.may_have_subtrees = true;
        }
        Ok(frame)
    }
}

/// Collects the links of `tree`, except those that were collected for one of its delta bases.
fn add_tree_links(
    graph: &DeltaGraph<'_>,
    findings: &mut Findings,
    tree: &mut BaseFrame,
    derived_from: Option<(&TreeOutline, Delta<'_>)>,
) {
    let hash = tree.id.kind();
    let Some(outline) = TreeOutline::of(hash, &tree.data, derived_from) else {
        findings.some_links_unknown = true;
        return;
    };
    tree.outline = outline;
    tree.outline.report(hash, &tree.data, |entry| {
        // A gitlink has no type, and its commit need not be present.
        let Some(kind) = entry.kind else { return };
        let id = entry.id();
        if kind == Kind::Tree {
            findings.nesting.add_subtree(&tree.id, &id);
            tree.may_have_subtrees = true;
        }
        if !graph.is_resolved_as(&id, kind) {
            findings.add_link((id, kind));
        }
    });
}
