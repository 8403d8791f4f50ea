//! Three protocols that were proposed before today's, as framing on the same services.
//!
//! No other library depends on this one. The programs plug it in, and each part stays off until
//! the operator or the URL asks for it.

pub mod draft_http;
pub mod greeting;
pub mod objects;
