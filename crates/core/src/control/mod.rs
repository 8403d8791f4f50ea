//! The limits that an operator puts on a request: job slots, the sandbox, and the directories and
//! size of the pack cache.
//!
//! This layer comes before `packgen` and must not import it. It keeps all its state in files, so
//! the limits hold across processes without a daemon.

pub(crate) mod byte_lock;
pub(crate) mod cache_settings;
mod identity;
mod jobs;
mod sandbox;

pub use identity::{USER_VARIABLE, counted_address};
pub use jobs::{Job, JobLimits};
pub use sandbox::Sandbox;
