//! The steps that every request passes through, whichever transport it came by: finding the
//! repository, applying the access policy, running the service, and writing the audit log.
//!
//! A front end builds a [`Request`] and calls [`Request::admit`]. It can reach a service only
//! through the resulting [`Admission`], so the policy and the log are the same for all transports.

mod admission;
mod alternates;
mod audit;
mod check;
mod paths;
mod policy;
mod refusal;
mod request;
mod service;
mod settings;

pub use admission::Admission;
pub use check::{Faults, check, check_repository};
#[allow(deprecated)]
pub use paths::has_odd_steps;
pub use paths::{has_unsafe_components, path_below_root};
pub use policy::{Action, Decision, POLICY_VARIABLE, Policy};
pub use refusal::{Refusal, RefusalKind};
pub use request::{Request, idle_timeout};
pub use service::{Service, User};
pub use settings::{Only, require_readable_settings, setting_warnings};
