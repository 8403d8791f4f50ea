//! Sending a selection as a pack.
//!
//! If the selection is exactly one stored pack, that file is sent. Any other pack is written in
//! three steps, which put every delta after its base:
//!
//! 1. The stored entries that can be reused.
//! 2. The objects that must be encoded anew, after a search for deltas.
//! 3. The stored deltas whose bases were not yet written in step 1.

use super::progress::Progress;
use super::selection::Selection;
use super::stream::PackStream;
use super::summary::PackSummary;
use super::writer::{OnEntryStart, PackWriter};
use super::{candidates, reuse, search};
use crate::error::{Error, Result};
use crate::format::pack;
use crate::hash::{Checksum, ObjectId};
use crate::wire::Sink;

/// The start of a pack that the receiver already got from the pack cache. It ends between entries.
pub(super) struct SentPart {
    /// The number of objects that the pack's header announced.
    pub(super) declared_count: u32,
    /// The objects that were sent.
    pub(super) ids: Vec<ObjectId>,
    /// The state of the pack's checksum after the bytes that were sent.
    pub(super) checksum: Checksum,
}

impl Selection<'_> {
    /// Streams the pack to `sink`. After an error the checksum is not written, so the receiver
    /// cannot take the pack for complete.
    pub fn write(&self, sink: &mut dyn Sink, progress: &Progress<'_>) -> Result<PackSummary> {
        progress.finish_counting(self.send.len());
        if let Some(pack_number) = reuse::whole_pack(self) {
            return reuse::send_whole_pack(self.store, pack_number, sink);
        }
        self.write_entries(None, &|_, _| (), sink, progress)
    }

    /// Completes a pack of the same objects, whose start has been sent. The objects in that start
    /// can be the bases of REF deltas.
    pub(super) fn write_rest(
        mut self,
        sent: SentPart,
        sink: &mut dyn Sink,
        progress: &Progress<'_>,
    ) -> Result<PackSummary> {
        let changed =
            || Error::corrupt("the repository changed while a cached pack was being sent");
        progress.finish_counting(self.send.len());
        if self.send.len() != sent.declared_count as usize {
            return Err(changed());
        }
        for id in &sent.ids {
            let was_selected = self.leave_out(id);
            if !was_selected {
                return Err(changed());
            }
        }
        self.uninteresting
            .extend(sent.ids.iter().map(|id| self.store.number_of(id)));

        let summary = self.write_entries(Some(sent.checksum), &|_, _| (), sink, progress)?;
        Ok(PackSummary {
            objects: sent.declared_count,
            ..summary
        })
    }

    /// Runs the three steps. If the start of the pack has been sent, `resumed` is its checksum so
    /// far, and no header is written.
    pub(super) fn write_entries(
        &self,
        resumed: Option<Checksum>,
        on_entry_start: OnEntryStart<'_>,
        sink: &mut dyn Sink,
        progress: &Progress<'_>,
    ) -> Result<PackSummary> {
        std::thread::scope(|scope| {
            let needs_header = resumed.is_none();
            let checksum = resumed.unwrap_or_else(|| Checksum::new(self.store.hash()));
            let mut stream = PackStream::new(sink, checksum, scope);
            if needs_header {
                stream.write(&pack::header(self.send.len() as u32))?;
            }
            let mut writer = PackWriter::new(self, stream, on_entry_start);

            let deferred =
                reuse::send_stored(self, &candidates::worth_searching_again(self), &mut writer)?;

            let candidates = candidates::list(self, &deferred, &writer)?;
            search::send_targets(self, &candidates, &mut writer, progress)?;

            reuse::send_waiting(self, deferred.waiting, &mut writer)?;
            writer.finish()
        })
    }
}
