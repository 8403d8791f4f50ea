//! Which entries of a pack rest on which.

use std::sync::Mutex;

use foldhash::HashMap;

use super::spool::Spooled;
use super::{Base, Entries};
use crate::format::u64_at;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::parallel::lock;

const NONE: u32 = u32::MAX;

/// The unresolved entries, and those that they rest on.
pub(super) struct Forest<'a> {
    pub(super) pack: &'a Spooled,
    pub(super) entries: &'a Entries,
    pub(super) roots: Vec<u32>,
    first_child: Vec<u32>,
    next_sibling: Vec<u32>,
    /// How many unresolved entries rest on each, as far as offsets tell.
    dependants: Vec<u32>,
    /// Deltas that name their base by id, until an object with that id turns up.
    waiting: Mutex<HashMap<&'a ObjectId, &'a [u32]>>,
    /// The resolved entries by the start of their ids. Links to them need not be kept.
    resolved: HashMap<u64, u32>,
}

fn short(id: &ObjectId) -> u64 {
    u64_at(id.as_bytes(), 0)
}

impl<'a> Forest<'a> {
    pub(super) fn new(pack: &'a Spooled, entries: &'a Entries) -> Self {
        let count = entries.rows.len();
        let mut forest = Self {
            pack,
            entries,
            roots: Vec::new(),
            first_child: vec![NONE; count],
            next_sibling: vec![NONE; count],
            dependants: vec![0; count],
            waiting: Mutex::new(
                entries
                    .by_base_id
                    .iter()
                    .map(|(id, deltas)| (id, &deltas[..]))
                    .collect(),
            ),
            resolved: HashMap::default(),
        };
        // A base comes before its deltas, so going backwards sees all of them first.
        for (number, (row, detail)) in entries.rows.iter().zip(&entries.details).enumerate().rev() {
            if detail.kind.is_some() {
                forest.resolved.insert(short(&row.id), number as u32);
                if forest.first_child[number] == NONE && !entries.by_base_id.contains_key(&row.id) {
                    continue;
                }
            }
            match detail.base {
                Base::None => forest.roots.push(number as u32),
                Base::Entry(base) => {
                    forest.dependants[base as usize] += forest.dependants[number] + 1;
                    forest.next_sibling[number] =
                        std::mem::replace(&mut forest.first_child[base as usize], number as u32)
                }
                Base::ById => {}
            }
        }
        forest.roots.reverse();
        forest
    }

    /// The bases that no entry has turned out to be, in the order of their first deltas.
    pub(super) fn awaited(&self) -> Vec<ObjectId> {
        let mut awaited: Vec<_> = lock(&self.waiting)
            .iter()
            .map(|(id, deltas)| (deltas[0], **id))
            .collect();
        awaited.sort_unstable();
        awaited.into_iter().map(|(_, id)| id).collect()
    }

    /// Heaviest first. With that branch taken last, the bases held at once are logarithmic in number.
    pub(super) fn deltas_on(&self, number: u32, id: &ObjectId) -> Vec<u32> {
        let link = |number: u32| Some(number).filter(|&number| number != NONE);
        let mut deltas = self.deltas_naming(id);
        deltas.extend(std::iter::successors(
            link(self.first_child[number as usize]),
            |&child| link(self.next_sibling[child as usize]),
        ));
        deltas.sort_by_key(|&child| std::cmp::Reverse(self.dependants[child as usize]));
        deltas
    }

    pub(super) fn deltas_naming(&self, id: &ObjectId) -> Vec<u32> {
        let is_named = self.entries.by_base_id.contains_key(id);
        is_named
            .then(|| lock(&self.waiting).remove(id))
            .flatten()
            .unwrap_or_default()
            .to_vec()
    }

    pub(super) fn is_resolved_as(&self, id: &ObjectId, kind: Kind) -> bool {
        let is_it = |&number: &u32| {
            self.entries.rows[number as usize].id == *id
                && self.entries.details[number as usize].kind == Some(kind)
        };
        self.resolved.get(&short(id)).is_some_and(is_it)
    }
}
