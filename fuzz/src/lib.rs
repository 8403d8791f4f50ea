//! What each fuzz target does with an input. `fuzz/run` makes their repositories and first inputs.
//!
//! An error is a good answer to nonsense. Only a panic, a hang or a runaway allocation fails.

mod files;
mod fixture;
mod fronts;
mod peers;
mod programs;
mod records;
mod servers;
mod zlib;

pub use files::{config_file, index_file, loose_object, policy_file, ref_file, tree_files};
pub use fronts::{daemon_request, http_request, typed_text};
pub use peers::{archive_request, fetch_request, object_protocol, pack, push_request};
pub use programs::program_reply;
pub use records::{cache_entry, layout_file, reflog};
pub use servers::{http_reply, object_reply, server_reply};
pub use zlib::zlib_stream;
