//! Taking in a pack from a peer: the work of git's `index-pack` and `unpack-objects`, and the
//! connectivity check.
//!
//! A caller goes through four steps:
//!
//! 1. [`Quarantine::new`] makes a private object directory.
//! 2. [`Quarantine::receive`] reads a pack into it, indexes it and checks its objects.
//! 3. [`Connectivity`] shows that nothing is missing from the history of the new tips.
//! 4. [`Quarantine::install`] moves the objects into the repository.
//!
//! Until the last step the repository is unchanged, and dropping the quarantine removes all that
//! was received. Nothing in a pack is trusted: every id is computed here, and every size that the
//! pack declares is checked against a limit before memory is allocated for it.

mod collisions;
mod completeness;
mod connectivity;
mod context;
mod delta_graph;
mod delta_limits;
mod duplicates;
mod entries;
mod examine;
mod findings;
mod gather;
mod inherited;
mod install;
mod links;
mod loose_object;
mod loose_writer;
mod options;
mod quarantine;
mod receive;
mod received;
mod recent;
mod refusal;
mod resolve;
mod scan;
mod size_limit;
mod spool;
mod store_pack;
mod tip_search;
mod tree_depth;

pub use completeness::Completeness;
pub use connectivity::Connectivity;
pub use gather::LoosePackBuilder;
pub use loose_object::LooseObject;
pub use options::{IngestOptions, Observer};
pub use quarantine::Quarantine;
pub use received::Received;

pub use crate::fsck::FsckSettings;

/// The former name of [`LoosePackBuilder`].
#[deprecated(note = "renamed to `LoosePackBuilder`")]
pub type Gathering = LoosePackBuilder;
