//! What holds a request in check: limits on concurrent work, and the sandbox.

mod jobs;
mod party;
mod sandbox;

pub use jobs::{Job, JobLimits};
pub use party::counted_address;
pub use sandbox::Sandbox;

/// The variable that names the user to hooks, and to the limits.
pub const USER_VARIABLE: &str = "PACKWIRE_USER";
