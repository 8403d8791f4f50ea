//! The parts of git's protocol that fetching and pushing share: versions, the ref advertisement,
//! namespaces and hidden refs.
//!
//! A service lists and resolves refs for a peer through [`VisibleRefs`], so that the namespace and
//! the hidden refs apply in the same way everywhere.

mod advertisement;
mod agent;
mod alternates;
mod hidden;
mod mode;
mod strict;
mod version;
mod visible;

pub use advertisement::Advertisement;
pub use agent::agent;
pub use alternates::alternate_tips;
#[allow(deprecated)]
pub use alternates::borrowed_tips;
pub use mode::Mode;
pub use strict::is_strict;
pub use version::Version;
pub use visible::VisibleRefs;
