//! Peeling tags: following a chain of tags to the first object that is not a tag.
//!
//! Many refs may point into one long chain of tags. So that they do not each pay for the whole
//! chain, a costly walk records shortcuts to the chain's end for later walks.

use std::sync::Mutex;

use foldhash::HashMap;

use super::{ObjectNumber, Reader};
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::object::{self, Kind};
use crate::parallel::lock;

/// A walk records one shortcut each time it has read this many bytes. Usual chains get none.
const BYTES_PER_SHORTCUT: usize = 4 << 10;
/// Finding a tag costs about as much as inflating this many bytes.
const BYTES_PER_TAG: usize = 512;
/// This many shortcuts take about 4 MB, and are enough for several chains of the greatest length.
const MAX_SHORTCUTS: usize = 50_000;

/// A longer chain is taken for a cycle. Real chains have one or two tags, and a cycle is possible
/// only if an object is stored under the wrong id.
const MAX_TAG_CHAIN: usize = 100_000;

/// Maps a tag to the object at which a walk from it stopped: the end of its chain, or the first
/// object that could not be read.
#[derive(Default)]
pub(super) struct TagShortcuts(Mutex<HashMap<ObjectId, ObjectId>>);

impl TagShortcuts {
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
struct TagWalk {
    current: ObjectId,
    /// The tags that get a shortcut when the walk stops.
    shortcut_from: Vec<ObjectId>,
}

impl Reader<'_> {
    /// The object that `tag` points to, which may be another tag.
    pub(crate) fn tag_target(&mut self, tag: ObjectNumber) -> Result<ObjectNumber> {
        let target = object::tag_target(self.store.hash, &self.read(tag)?.data)
            .map_err(|error| self.store.name_in_error(tag, error))?;
        Ok(self.store.number_of(&target))
    }

    /// The peeled object and its type. An object that is not a tag peels to itself.
    pub fn peel(&mut self, object: ObjectNumber) -> Result<(ObjectNumber, Kind)> {
        let kind = self.kind(object)?;
        if kind != Kind::Tag {
            return Ok((object, kind));
        }
        let (end, kind) = self.end_of_chain(&self.store.id(object))?;
        Ok((self.store.number_of(&end), kind))
    }

    /// The commits that `ids` peel to. Ids that peel to another type, or cannot be read, are left
    /// out.
    pub(crate) fn peel_to_commits<'i>(
        &mut self,
        ids: impl IntoIterator<Item = &'i ObjectId>,
    ) -> Vec<ObjectNumber> {
        let mut commits = Vec::new();
        for id in ids {
            if let Ok((commit, Kind::Commit)) = self.peel(self.store.number_of(id)) {
                commits.push(commit);
            }
        }
        commits
    }

    /// What `id` peels to, or `None` if it is not a tag.
    pub fn peel_id(&mut self, id: &ObjectId) -> Result<Option<ObjectId>> {
        let (end, _) = self.end_of_chain(id)?;
        if end == *id { Ok(None) } else { Ok(Some(end)) }
    }

    fn end_of_chain(&mut self, start: &ObjectId) -> Result<(ObjectId, Kind)> {
        let mut walk = TagWalk {
            current: *start,
            shortcut_from: Vec::new(),
        };
        let outcome = self.follow(&mut walk);
        for tag in walk.shortcut_from {
            self.store.tag_shortcuts.add(tag, walk.current);
        }
        Ok((walk.current, outcome?))
    }

    /// Advances `walk` to the end of the chain, and returns the type of the object there. After an
    /// error, `walk` is left at the object that caused it.
    fn follow(&mut self, walk: &mut TagWalk) -> Result<Kind> {
        let store = self.store;
        let mut segment_start = walk.current;
        let mut segment_bytes = 0;
        for _ in 0..MAX_TAG_CHAIN {
            let id = walk.current;
            let kind = self.kind_of(&id)?.ok_or_else(|| Error::missing(id))?;
            if kind != Kind::Tag {
                return Ok(kind);
            }
            if let Some(end) = store.tag_shortcuts.get(&id) {
                walk.current = end;
                continue;
            }

            let data = self.read_of(&id)?.data;
            walk.current = object::tag_target(store.hash, &data)
                .map_err(|error| store.name_id_in_error(&id, error))?;
            segment_bytes += BYTES_PER_TAG + data.len();
            if segment_bytes >= BYTES_PER_SHORTCUT {
                walk.shortcut_from.push(segment_start);
                segment_start = walk.current;
                segment_bytes = 0;
            }
        }
        Err(store.name_id_in_error(&walk.current, Error::corrupt("its tags form a cycle")))
    }
}
