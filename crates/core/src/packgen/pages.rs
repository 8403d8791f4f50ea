//! Giving back the pages of a pack some way behind the place being read, so that resident
//! memory grows neither with the pack nor with one entry.

use crate::format::pack::Pack;

#[derive(Default)]
pub(super) struct Trail<'s> {
    pack: Option<&'s Pack>,
    released: usize,
}

impl<'s> Trail<'s> {
    /// Farther back than the pieces that are still being hashed.
    const LAG: usize = 8 << 20;
    const STEP: usize = 8 << 20;

    /// It leaves alone what lies before `start`.
    pub(super) fn starting_at(pack: &'s Pack, start: usize) -> Self {
        Self {
            pack: Some(pack),
            released: start,
        }
    }

    #[inline]
    pub(super) fn advance(&mut self, pack: &'s Pack, place: usize) {
        if !self.pack.is_some_and(|current| std::ptr::eq(current, pack)) {
            *self = Self::starting_at(pack, 0);
        }
        if place >= self.released + Self::STEP + Self::LAG {
            pack.data.release(self.released..place - Self::LAG);
            self.released = place - Self::LAG;
        }
    }
}
