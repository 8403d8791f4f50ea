//! What is done with each object while it is in memory: its id, its links, and fsck.

use foldhash::HashSet;

use super::loose_writer::LooseWriter;
use super::nesting::Nesting;
use super::{Links, SizeLimit};
use crate::error::Result;
use crate::fsck::Fsck;
use crate::hash::{IdHasher, ObjectId};
use crate::object::{self, CommitLinks, Header, Kind};
use crate::packgen::Reachable;
use crate::store::ObjectStore;

/// What all threads share.
pub(super) struct Context<'a> {
    pub(super) existing: &'a ObjectStore,
    pub(super) fsck: Option<&'a Fsck<'a>>,
    pub(super) shallow: HashSet<&'a ObjectId>,
    /// Where objects go if the pack is not kept.
    pub(super) loose: Option<&'a LooseWriter<'a>>,
    pub(super) size_limit: SizeLimit,
    /// What the operator adds to the limits on deltas.
    pub(super) extra_room: u64,
    pub(super) within: Option<&'a Reachable<'a>>,
}

impl Context<'_> {
    /// Whether the sender may learn that the repository has this object.
    pub(super) fn may_use(&self, id: &ObjectId) -> Result<bool> {
        self.within
            .map_or(Ok(true), |reachable| reachable.contains(id))
    }
}

#[derive(Default)]
pub(super) struct Findings {
    pub(super) resolved: Vec<(u32, ObjectId, Kind)>,
    /// It may hold repeats.
    pub(super) links: Links,
    distinct_links: usize,
    pub(super) nesting: Nesting,
    /// An object was malformed, or was a shallow commit.
    pub(super) some_links_unknown: bool,
}

impl Findings {
    #[inline]
    pub(super) fn add_link(&mut self, link: (ObjectId, Kind)) {
        // Most links are new, so a set would cost more than weeding the list now and then.
        const WEED_FROM: usize = 256 << 10;
        self.links.push(link);
        if self.links.len() >= WEED_FROM.max(2 * self.distinct_links) {
            self.links.sort_unstable();
            self.links.dedup();
            self.distinct_links = self.links.len();
        }
    }

    pub(super) fn merge(&mut self, other: Self) {
        self.resolved.extend(other.resolved);
        self.links.extend(other.links);
        self.nesting.merge(other.nesting);
        self.some_links_unknown |= other.some_links_unknown;
    }
}

pub(super) struct Examiner<'a> {
    context: &'a Context<'a>,
    pub(super) hasher: IdHasher,
    pub(super) findings: Findings,
}

impl<'a> Examiner<'a> {
    pub(super) fn new(context: &'a Context<'a>) -> Self {
        Self {
            context,
            hasher: IdHasher::new(context.existing.hash()),
            findings: Findings::default(),
        }
    }

    pub(super) fn start_hash(&mut self, header: Header) {
        self.hasher.update(header.text().as_bytes());
    }

    pub(super) fn finish_hash(&mut self, number: u32, kind: Kind) -> Result<ObjectId> {
        let id = self.hasher.finish()?;
        self.findings.resolved.push((number, id, kind));
        Ok(id)
    }

    /// The links of a tree are left to the caller, who knows its base.
    pub(super) fn examine(
        &mut self,
        number: u32,
        kind: Kind,
        data: &[u8],
        from_delta: bool,
    ) -> Result<ObjectId> {
        let header = Header {
            kind,
            size: data.len() as u64,
        };
        self.start_hash(header);
        self.hasher.update(data);
        let id = self.finish_hash(number, kind)?;
        if let Some(fsck) = self.context.fsck {
            fsck.check(&id, kind, data)?;
        }
        if let Some(loose) = self.context.loose.filter(|_| from_delta) {
            loose.write(&id, kind, data)?;
        }
        self.findings.some_links_unknown |= self.add_links(&id, kind, data).is_none();
        Ok(id)
    }

    /// `None` if some are left out.
    fn add_links(&mut self, id: &ObjectId, kind: Kind, data: &[u8]) -> Option<()> {
        let findings = &mut self.findings;
        match kind {
            Kind::Commit => {
                let commit = CommitLinks::parse(id.kind(), data).ok()?;
                findings.add_link((commit.tree, Kind::Tree));
                (!self.context.shallow.contains(id)).then(|| {
                    commit
                        .parents
                        .into_iter()
                        .for_each(|parent| findings.add_link((parent, Kind::Commit)))
                })
            }
            Kind::Tag => object::tag_link(id.kind(), data).map(|link| findings.add_link(link)),
            Kind::Tree | Kind::Blob => Some(()),
        }
    }
}
