//! What every request passes through, whichever way it came: finding its repository, the
//! access rules, the service, and the audit log.

mod admission;
mod audit;
mod counting;
mod paths;
mod policy;
mod refusal;
mod request;
mod service;

pub use admission::Admission;
pub use paths::has_odd_steps;
pub use policy::{Action, Decision, Policy};
pub use refusal::{Refusal, RefusalKind};
pub use request::{Request, idle_timeout};
pub use service::{Service, User};
