//! Three early protocols that were proposed for git before today's. Each is only a different
//! framing around the same services.
//!
//! No other library depends on this crate. The programs plug it in, and each protocol stays off
//! until the operator or the URL asks for it.

pub mod draft_http;
pub mod greeting;
pub mod objects;
