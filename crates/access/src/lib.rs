//! What every request passes through, whichever way it came: finding its repository, the
//! access rules, the service, and the audit log.

mod admission;
mod alternates;
mod audit;
mod check;
mod counting;
mod paths;
mod policy;
mod refusal;
mod request;
mod service;
mod settings;
mod witness;

pub use admission::Admission;
pub use check::{Faults, check};
pub use paths::has_odd_steps;
pub use policy::{Action, Decision, POLICY_VARIABLE, Policy};
pub use refusal::{Refusal, RefusalKind};
pub use request::{Request, idle_timeout};
pub use service::{Service, User};
pub use settings::{require_readable_settings, setting_warnings};
