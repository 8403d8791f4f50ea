//! A depth-first search that tells which of many tips are incomplete, and why.
//!
//! The result for each object is remembered, so no object is read twice however many tips reach it.

use std::sync::Arc;

use foldhash::HashMap;

use super::connectivity::Connectivity;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::history::{Commits, ObjectAtPath, TreeWalk, readable_commits_between};
use crate::object::{self, Kind};
use crate::store::{ObjectNumber, ObjectSet};

/// Why an object is incomplete. All objects that reach it share the one error.
pub(super) type SharedError = Arc<Error>;

/// Whether an object is complete. For a complete tree, the value is how many levels of trees it
/// has, itself included. For other objects it is zero.
type DepthOrError = Result<u64, SharedError>;

/// An object, and the type that the link to it gives.
type TypedObject = (ObjectNumber, Kind);

pub(super) struct TipSearch<'a> {
    connectivity: &'a Connectivity<'a>,
    pub(super) commits: Commits<'a>,
    /// The commits that are reachable from the tips and from no trusted ref.
    pub(super) new_commits: Vec<ObjectNumber>,
    /// Objects that are known to be reachable from a trusted ref.
    uninteresting: ObjectSet,
    checks_trees_and_blobs: bool,
    /// The result for each object seen. It is `None` while the object's links are being followed.
    results: HashMap<TypedObject, Option<DepthOrError>>,
}

/// An object whose links are being followed.
struct LinkFrame {
    object: TypedObject,
    unchecked_links: Vec<TypedObject>,
    /// The first error of the links checked so far, or else their greatest depth.
    result: DepthOrError,
}

impl LinkFrame {
    fn add_link_result(&mut self, link_result: DepthOrError) {
        if let Ok(depth) = self.result {
            self.result = link_result.map(|link_depth| link_depth.max(depth));
        }
    }
}

impl<'a> TipSearch<'a> {
    /// A new search looks only at commits and tags, which is quick and finds most problems.
    pub(super) fn new(
        connectivity: &'a Connectivity<'a>,
        tips: &[ObjectId],
        extra_shallow: &[ObjectId],
    ) -> Result<Self> {
        let store = &connectivity.received.objects;
        let shallow = connectivity.shallow.iter().chain(extra_shallow).copied();
        let mut commits = Commits::new(store, shallow);
        let tips = commits.reader.peel_to_commits(tips);
        let trusted = commits
            .reader
            .peel_to_commits(connectivity.uninteresting_tips());
        let uninteresting = ObjectSet::new(store);
        let new_commits = readable_commits_between(&mut commits, &tips, &trusted, &uninteresting)?;
        Ok(Self {
            connectivity,
            commits,
            new_commits,
            uninteresting,
            checks_trees_and_blobs: false,
            results: HashMap::default(),
        })
    }

    /// Makes later checks cover trees and blobs too.
    pub(super) fn include_trees_and_blobs(&mut self) -> Result<()> {
        self.checks_trees_and_blobs = true;
        self.results.clear();

        // New trees mostly repeat those of the existing commits that they build on, so everything
        // in those commits is marked uninteresting.
        let mut level = Vec::new();
        for &commit in &self.new_commits {
            for &parent in self.commits.get(commit)?.parents.iter() {
                if self.uninteresting.contains(parent)
                    && let Ok(parent) = self.commits.get(parent)
                    && self.uninteresting.insert(parent.tree)
                {
                    level.push(ObjectAtPath::root(parent.tree));
                }
            }
        }
        let walk = TreeWalk {
            store: self.commits.store(),
            seen: Some(&self.uninteresting),
            blobs: true,
        };
        while !level.is_empty() {
            // An error here only means that fewer objects are marked, and more are checked.
            level = walk.expand(&mut level).unwrap_or_default().trees;
        }
        Ok(())
    }

    /// Fails if `tip` is incomplete.
    pub(super) fn check_tip(&mut self, tip: &ObjectId) -> Result<(), SharedError> {
        let object = self.commits.store().number_of(tip);
        let kind = self
            .commits
            .reader
            .kind(object)
            .map_err(|error| self.share(error))?;
        self.search((object, kind))?;
        Ok(())
    }

    fn search(&mut self, tip: TypedObject) -> DepthOrError {
        if let Some(result) = self.known_result(tip) {
            return result;
        }
        let mut stack = Vec::new();
        let mut frame = self.enter(tip);
        loop {
            if frame.result.is_ok()
                && let Some(link) = frame.unchecked_links.pop()
            {
                if let Some(result) = self.known_result(link) {
                    frame.add_link_result(result);
                } else {
                    stack.push(frame);
                    frame = self.enter(link);
                }
                continue;
            }

            let result = self.leave(frame);
            let Some(referrer) = stack.pop() else {
                return result;
            };
            frame = referrer;
            frame.add_link_result(result);
        }
    }

    /// The result for an object, if that is known without reading it.
    fn known_result(&self, (object, kind): TypedObject) -> Option<DepthOrError> {
        if matches!(kind, Kind::Tree | Kind::Blob)
            && (!self.checks_trees_and_blobs || self.uninteresting.contains(object))
        {
            return Some(Ok(0));
        }
        match self.results.get(&(object, kind))? {
            Some(result) => Some(result.clone()),
            // The object is still on the stack. Only corrupt data can form such a cycle.
            None => {
                let cycle = Error::corrupt("it leads to itself");
                Some(Err(
                    self.share(self.commits.store().name_in_error(object, cycle))
                ))
            }
        }
    }

    /// Reads an object's links.
    fn enter(&mut self, object: TypedObject) -> LinkFrame {
        self.results.insert(object, None);
        match self.links(object) {
            Ok(unchecked_links) => LinkFrame {
                object,
                unchecked_links,
                result: Ok(0),
            },
            Err(error) => LinkFrame {
                object,
                unchecked_links: Vec::new(),
                result: Err(self.share(error)),
            },
        }
    }

    /// Works out an object's result from those of its links, and remembers it.
    fn leave(&mut self, frame: LinkFrame) -> DepthOrError {
        let (_, kind) = frame.object;
        let result = match frame.result {
            Ok(_) if kind != Kind::Tree => Ok(0),
            Ok(depth) if depth > self.connectivity.max_tree_depth => {
                Err(self.share(Error::Setup("exceeded maximum allowed tree depth".into())))
            }
            Ok(depth) => Ok(depth + 1),
            Err(error) => Err(error),
        };
        self.results.insert(frame.object, Some(result.clone()));
        result
    }

    /// The objects that must be complete for this one to be. The last is followed first.
    fn links(&mut self, (number, kind): TypedObject) -> Result<Vec<TypedObject>> {
        let store = self.commits.store();
        store.expect_kind(number, self.commits.reader.kind(number)?, kind)?;
        if self.uninteresting.contains(number) {
            // The history of a commit that a ref reaches is complete, if the commit can be read.
            self.commits.get(number)?;
            return Ok(Vec::new());
        }
        if let Some(reachable) = self.connectivity.within {
            let id = store.id(number);
            if !self.connectivity.received.holds(&id) && !reachable.contains(&id)? {
                return Err(Error::missing(id));
            }
        }

        let mut links = Vec::new();
        match kind {
            Kind::Commit => {
                let commit = self.commits.get(number)?;
                links.push((commit.tree, Kind::Tree));
                links.extend(commit.parents.iter().map(|&parent| (parent, Kind::Commit)));
            }
            Kind::Tree => {
                let tree = self.commits.reader.read(number)?;
                for entry in object::tree_entries(store.hash(), &tree.data) {
                    let entry = entry.map_err(|error| store.name_in_error(number, error))?;
                    // A gitlink has no type, and its commit need not be present.
                    if let Some(kind) = entry.kind {
                        links.push((store.number_of(&entry.id()), kind));
                    }
                }
            }
            Kind::Tag => {
                let target_id =
                    object::tag_target(store.hash(), &self.commits.reader.read(number)?.data)
                        .map_err(|error| store.name_in_error(number, error))?;
                let target = store.number_of(&target_id);
                links.push((target, self.commits.reader.kind(target)?));
            }
            Kind::Blob => {}
        }
        Ok(links)
    }

    fn share(&self, error: Error) -> SharedError {
        Arc::new(self.connectivity.error_for_sender(error))
    }
}
