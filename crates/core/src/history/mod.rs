//! Walks over commits and trees, and the bitmaps that spare them.

mod ancestry;
mod bitmaps;
mod commits;
mod common;
mod damage;
mod descent;
mod graph_walk;
mod outline;
mod range;
mod shallow;
mod trees;

pub use ancestry::{AncestryQuestion, are_ancestors, unreachable_from};
pub(crate) use bitmaps::Bitmaps;
pub use commits::Commits;
pub use common::CommonGround;
pub(crate) use damage::unless_damaged;
pub(crate) use descent::Descent;
pub(crate) use outline::Outline;
pub(crate) use range::{commits_between, readable_commits_between};
pub use shallow::Boundary;
pub(crate) use trees::{Found, Level, PathKey, TreeWalk};
