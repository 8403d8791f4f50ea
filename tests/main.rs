//! The built programs against real git.

mod manual;
mod support;
mod upload_pack;
