//! Pack generation: choose the objects, then stream them.
//!
//! Writing has three steps. Stored entries that can be sent as they are go first. The
//! objects that need a new form are searched for deltas next. Stored deltas that rest on
//! those come last.

mod cache;
mod candidates;
mod contents;
mod filter;
mod progress;
mod reachable;
mod reuse;
mod salvage;
mod search;
mod select;
mod settings;
mod shared_writer;
mod sparse;
mod stream;
mod trail;
mod writer;

use std::fmt;

pub use cache::{Order, PackCache};
pub use filter::Filter;
pub use progress::Progress;
pub use reachable::Reachable;
pub use select::Selection;
pub use settings::PackSettings;

use crate::error::{Error, Result};
use crate::hash::{Checksum, ObjectId};
use crate::store::ObjectNumber;
use crate::wire::Sink;

/// What to put in a pack, and what its reader can take.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct PackRequest {
    pub wants: Vec<ObjectId>,
    /// The reader has these, and all that they reach.
    pub haves: Vec<ObjectId>,
    /// Commits that count as having no parents, on either side.
    pub shallow: Vec<ObjectId>,
    /// Annotated tags, each with the object it peels to. A tag is sent if that object is.
    pub tags: Vec<(ObjectId, ObjectId)>,
    pub filter: Option<Filter>,
    /// The contents of the blobs that the filter's `sparse:oid` parts name.
    pub sparse_patterns: Vec<Vec<u8>>,
    /// Deltas may rest on objects that the reader has.
    pub thin: bool,
    /// Deltas may name their base by offset.
    pub offset_deltas: bool,
    /// Leave out trees and blobs that we lack: the reader can get them elsewhere.
    pub omit_missing: bool,
}

/// How a pack was made. It is displayed as the line that git's clients show.
#[derive(Clone, Copy, Debug, Default)]
pub struct PackSummary {
    objects: u32,
    deltas: u32,
    reused: u32,
    reused_deltas: u32,
    /// Objects sent as part of one whole stored pack.
    pack_reused: u32,
}

impl PackSummary {
    pub fn objects(&self) -> u32 {
        self.objects
    }
}

/// The start of a pack that the reader has got by other means, up to the end of an entry.
struct SentPart {
    /// The count in its header.
    declared: u32,
    ids: Vec<ObjectId>,
    checksum: Checksum,
}

/// Told where in the pack each object starts.
type Marker<'a> = &'a (dyn Fn(ObjectNumber, u64) + Sync);

impl fmt::Display for PackSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            objects,
            deltas,
            reused,
            reused_deltas,
            pack_reused,
        } = self;
        let packs = u32::from(*pack_reused > 0);
        write!(
            f,
            "Total {objects} (delta {deltas}), reused {reused} (delta {reused_deltas}), pack-reused {pack_reused} (from {packs})"
        )
    }
}

impl Selection<'_> {
    /// Streams the pack. After an error its checksum is not written, so it cannot look whole.
    pub fn write(&self, sink: &mut dyn Sink, progress: &Progress<'_>) -> Result<PackSummary> {
        progress.finish_counting(self.send.len());
        if let Some(pack_number) = reuse::whole_pack(self) {
            return reuse::send_whole_pack(self.store, pack_number, sink);
        }
        self.write_entries(None, &|_, _| (), sink, progress)
    }

    /// Completes a pack of the same objects. Those already sent can serve as bases by id.
    fn write_rest(
        mut self,
        sent: SentPart,
        sink: &mut dyn Sink,
        progress: &Progress<'_>,
    ) -> Result<PackSummary> {
        progress.finish_counting(self.send.len());
        if self.send.len() != sent.declared as usize
            || !sent.ids.iter().all(|id| self.leave_out(id))
        {
            return Err(Error::corrupt(
                "the repository changed while a cached pack was being sent",
            ));
        }
        self.held
            .extend(sent.ids.iter().map(|id| self.store.number_of(id)));
        let summary = self.write_entries(Some(sent.checksum), &|_, _| (), sink, progress)?;
        Ok(PackSummary {
            objects: sent.declared,
            ..summary
        })
    }

    /// `so_far` is the checksum of the pack's start, if that has been sent.
    fn write_entries(
        &self,
        so_far: Option<Checksum>,
        marker: Marker<'_>,
        sink: &mut dyn Sink,
        progress: &Progress<'_>,
    ) -> Result<PackSummary> {
        std::thread::scope(|scope| {
            let header = so_far
                .is_none()
                .then(|| crate::format::pack::header(self.send.len() as u32));
            let mut stream = stream::PackStream::new(
                sink,
                so_far.unwrap_or_else(|| Checksum::new(self.store.hash())),
                scope,
            );
            header.map_or(Ok(()), |header| stream.write(&header))?;
            let mut writer = writer::PackWriter::new(self, stream, marker);
            let leftovers =
                reuse::send_stored(self, &candidates::worth_another_try(self), &mut writer)?;
            let candidates = candidates::list(self, &leftovers, &writer)?;
            search::send_targets(self, &candidates, &mut writer, progress)?;
            reuse::send_waiting(self, leftovers.waiting, &mut writer)?;
            writer.finish()
        })
    }
}
