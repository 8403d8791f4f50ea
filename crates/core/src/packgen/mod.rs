//! Pack generation, the work of `git pack-objects`: select the objects, then stream them as a pack.
//!
//! A [`PackRequest`] says what the pack's receiver wants and has. [`Selection::new`] turns that
//! into a set of objects, and [`Selection::write`] sends them. A [`PackCache`] lets identical
//! fetches share both steps. [`Reachable`] uses the selection step alone, to check reachability.
//!
//! The files of this module must not import each other in a cycle, and this file only exports.

mod cache;
mod candidates;
mod contents;
mod filter;
mod pages;
mod progress;
mod reachable;
mod request;
mod reuse;
mod salvage;
mod search;
mod select;
mod selection;
mod send;
mod settings;
mod shared_writer;
mod sparse;
mod stored;
mod stream;
mod summary;
mod tags;
mod writer;

pub use cache::CachedPackRequest;
pub use filter::Filter;
pub use progress::Progress;
pub use reachable::Reachable;
pub use request::PackRequest;
pub use selection::Selection;
pub use settings::PackSettings;
pub use summary::PackSummary;

pub use crate::control::cache_settings::PackCache;

/// The former name of [`CachedPackRequest`].
#[deprecated(note = "renamed to `CachedPackRequest`")]
pub type Order<'a> = CachedPackRequest<'a>;
