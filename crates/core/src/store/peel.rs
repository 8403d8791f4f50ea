//! Following tags to what they name.
//!
//! Many refs may lead into one long chain of tags, so a walk that was costly leaves shortcuts for the next.

use std::sync::Mutex;

use foldhash::HashMap;

use super::{ObjectNumber, Reader};
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::object::{self, Kind};
use crate::parallel::lock;

/// A shortcut is left for each stretch of a chain that has this many bytes. Usual tags get none.
const BYTES_PER_SHORTCUT: usize = 4 << 10;
/// Finding a tag costs about as much as inflating this many bytes.
const BYTES_PER_TAG: usize = 512;
/// These take about 4 MB, and are enough for several chains of the greatest length.
const MAX_SHORTCUTS: usize = 50_000;

/// Real chains are one or two long. Ids rule out a cycle only if nobody has tampered.
const MAX_TAG_CHAIN: usize = 100_000;

/// From some tags to where the walk from them stopped: at the end of their chain, or where it is broken.
#[derive(Default)]
pub(super) struct Shortcuts(Mutex<HashMap<ObjectId, ObjectId>>);

impl Shortcuts {
    fn get(&self, tag: &ObjectId) -> Option<ObjectId> {
        lock(&self.0).get(tag).copied()
    }

    fn add(&self, tag: ObjectId, end: ObjectId) {
        let mut ends = lock(&self.0);
        if ends.len() >= MAX_SHORTCUTS {
            ends.clear();
        }
        ends.insert(tag, end);
    }
}

/// A walk down a chain of tags.
struct Trail {
    current: ObjectId,
    /// The tags that are to get a shortcut.
    costly: Vec<ObjectId>,
}

impl Reader<'_> {
    /// What `tag` names, which may be another tag.
    pub(crate) fn tag_target(&mut self, tag: ObjectNumber) -> Result<ObjectNumber> {
        let target = object::tag_target(self.store.hash, &self.read(tag)?.data);
        Ok(self
            .store
            .number_of(&target.map_err(|error| self.store.blame(tag, error))?))
    }

    /// The first object that is not a tag, starting at `slot`, and its kind.
    pub fn peel(&mut self, slot: ObjectNumber) -> Result<(ObjectNumber, Kind)> {
        let kind = self.kind(slot)?;
        if kind != Kind::Tag {
            return Ok((slot, kind));
        }
        let (end, kind) = self.end_of_chain(&self.store.id(slot))?;
        Ok((self.store.number_of(&end), kind))
    }

    /// What `id` peels to, or `None` if it is not a tag.
    pub fn peel_id(&mut self, id: &ObjectId) -> Result<Option<ObjectId>> {
        let (end, _) = self.end_of_chain(id)?;
        Ok((end != *id).then_some(end))
    }

    fn end_of_chain(&mut self, start: &ObjectId) -> Result<(ObjectId, Kind)> {
        let mut trail = Trail {
            current: *start,
            costly: Vec::new(),
        };
        let outcome = self.follow(&mut trail);
        for tag in trail.costly {
            self.store.tag_shortcuts.add(tag, trail.current);
        }
        Ok((trail.current, outcome?))
    }

    /// Moves `trail` on as far as it goes, and returns the kind of the object there.
    fn follow(&mut self, trail: &mut Trail) -> Result<Kind> {
        let store = self.store;
        let mut stretch_start = trail.current;
        let mut stretch_bytes = 0;
        for _ in 0..MAX_TAG_CHAIN {
            let id = trail.current;
            let kind = self.kind_of(&id)?.ok_or_else(|| Error::missing(id))?;
            if kind != Kind::Tag {
                return Ok(kind);
            }
            if let Some(end) = store.tag_shortcuts.get(&id) {
                trail.current = end;
                continue;
            }
            let data = self.read_of(&id)?.data;
            trail.current = object::tag_target(store.hash, &data)
                .map_err(|error| store.blame_id(&id, error))?;
            stretch_bytes += BYTES_PER_TAG + data.len();
            if stretch_bytes >= BYTES_PER_SHORTCUT {
                trail.costly.push(stretch_start);
                stretch_start = trail.current;
                stretch_bytes = 0;
            }
        }
        Err(store.blame_id(&trail.current, Error::corrupt("its tags form a cycle")))
    }
}
