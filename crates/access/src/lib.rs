//! What every request passes through, whichever way it came: finding its repository, the
//! access rules, the service, and the audit log.

mod admission;
mod audit;
mod counting;
mod paths;
mod policy;
mod request;

pub use admission::Admission;
pub use paths::has_odd_steps;
pub use policy::{Action, Decision, Policy};
pub use request::{Refusal, RefusalKind, Request, Service, User, idle_timeout};
