//! Walks over commits and trees, and the reachability bitmaps that can replace such walks.
//!
//! Every commit walk reads through [`Commits`], which treats shallow commits as having no parents.
//! Walks are iterative, since a peer controls how deep a history or a tree is.

mod ancestry;
mod bitmaps;
mod commits;
mod damage;
mod date_queue;
mod graph_walk;
mod lazy_walk;
mod negotiation;
mod outline;
mod range;
mod shallow;
mod trees;

pub use ancestry::{AncestryQuestion, are_ancestors, unreachable_from};
pub(crate) use bitmaps::Bitmaps;
pub use commits::Commits;
pub(crate) use damage::unless_damaged;
pub(crate) use lazy_walk::LazyWalk;
pub use negotiation::CommonCommits;
pub(crate) use outline::TreeOutline;
pub(crate) use range::{commits_between, readable_commits_between};
pub use shallow::Boundary;
pub(crate) use trees::{ObjectAtPath, PathKey, TreeLevel, TreeWalk};

/// The former name of [`CommonCommits`].
#[deprecated(note = "renamed to `CommonCommits`")]
pub type CommonGround = CommonCommits;
