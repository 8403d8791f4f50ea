//! `git-upload-pack`, which serves a fetch.

mod bad_requests;
mod command_line;
mod config;
mod damage;
mod extensions;
mod failed_write;
mod hook;
mod limits;
mod model;
mod negotiation;
mod packs;
mod random_requests;
mod refs;
mod same_as_git;
mod scale;
mod shallow;
mod sparse;
mod visibility;
