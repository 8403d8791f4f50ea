//! The built programs against real git.

mod manual;
mod receive_pack;
mod support;
mod upload_pack;
