//! The pack cache, through which identical fetches share one computed pack across processes.
//!
//! The first request becomes the entry's *producer*. It writes the pack to a file, at its own
//! speed, and holds a lock on that file meanwhile. Every request, the first included, *follows*
//! the file: it sends it to its client as it grows. If the file stops short for any reason, each
//! request computes the rest of the pack by itself.
//!
//! Only a request that already has its job slot may start an entry. Otherwise all requests for the
//! same pack would wait for that request's turn in the queue.

mod directory;
mod follower;
mod key;
mod open_entry;
mod record;
mod recorder;
mod request;
mod serve;

pub use request::CachedPackRequest;
