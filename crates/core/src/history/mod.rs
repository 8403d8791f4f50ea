//! Walks over commits and trees, and the bitmaps that spare them.

mod bitmaps;
mod commits;
mod common;
mod outline;
mod range;
mod shallow;
mod trees;

pub(crate) use bitmaps::Bitmaps;
pub use commits::Commits;
pub use common::CommonGround;
pub(crate) use outline::Outline;
pub(crate) use range::commits_between;
pub use range::unreachable_from;
pub use shallow::Boundary;
pub(crate) use trees::{Found, Level, PathKey, TreeWalk};
