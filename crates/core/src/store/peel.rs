//! Following tags to what they name.

use super::{Reader, Slot};
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::object::{self, Kind};

/// Real chains are one or two long. Ids rule out a cycle only if nobody has tampered.
const MAX_TAG_CHAIN: usize = 100_000;

/// What a chain of tags ends at. Any other object is its own end.
pub(crate) struct Peeled {
    pub(crate) tags: Vec<Slot>,
    pub(crate) slot: Slot,
    pub(crate) kind: Kind,
}

impl Reader<'_> {
    pub(crate) fn peel_chain(&mut self, mut slot: Slot) -> Result<Peeled> {
        let mut tags = Vec::new();
        while tags.len() < MAX_TAG_CHAIN {
            let kind = self.kind(slot)?;
            if kind != Kind::Tag {
                return Ok(Peeled { tags, slot, kind });
            }
            tags.push(slot);
            let target = object::tag_target(self.store.hash, &self.read(slot)?.data);
            slot = self.store.slot(&target.map_err(|error| self.store.blame(slot, error))?);
        }
        Err(self.store.blame(slot, Error::corrupt("its tags form a cycle")))
    }

    /// The first object that is not a tag, starting at `slot`, and its kind.
    pub fn peel(&mut self, slot: Slot) -> Result<(Slot, Kind)> {
        self.peel_chain(slot).map(|peeled| (peeled.slot, peeled.kind))
    }

    /// What `id` peels to, or `None` if it is not a tag.
    pub fn peel_id(&mut self, id: &ObjectId) -> Result<Option<ObjectId>> {
        let mut peeled = None;
        for _ in 0..MAX_TAG_CHAIN {
            let current = peeled.unwrap_or(*id);
            if self.kind_of(&current)?.ok_or_else(|| Error::missing(current))? != Kind::Tag {
                return Ok(peeled);
            }
            peeled = Some(object::tag_target(self.store.hash, &self.read_of(&current)?.data)?);
        }
        Err(Error::corrupt("its tags form a cycle"))
    }
}
