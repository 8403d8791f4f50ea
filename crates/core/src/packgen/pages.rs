//! Releasing the mapped pages of a pack that a sequential read has passed, so that resident memory
//! grows neither with the size of the pack nor with that of one entry.

use crate::format::pack::Pack;

/// Follows a read through a pack, and releases the pages that are well behind it.
#[derive(Default)]
pub(super) struct PageReleaser<'s> {
    pack: Option<&'s Pack>,
    /// The offset at which the next release starts.
    released: usize,
}

impl<'s> PageReleaser<'s> {
    /// How much stays mapped behind the read. This covers the chunks that are still being hashed.
    const KEEP_BEHIND: usize = 8 << 20;
    /// The least that is released at a time.
    const STEP: usize = 8 << 20;

    /// The pages before `start` are left alone.
    pub(super) fn starting_at(pack: &'s Pack, start: usize) -> Self {
        Self {
            pack: Some(pack),
            released: start,
        }
    }

    /// Notes that the read has reached `offset` in `pack`, which may differ from the last pack.
    #[inline]
    pub(super) fn advance(&mut self, pack: &'s Pack, offset: usize) {
        if !self.pack.is_some_and(|current| std::ptr::eq(current, pack)) {
            *self = Self::starting_at(pack, 0);
        }
        if offset >= self.released + Self::STEP + Self::KEEP_BEHIND {
            let end = offset - Self::KEEP_BEHIND;
            pack.data.release(self.released..end);
            self.released = end;
        }
    }
}
