//! The built programs against real git.

mod clients;
#[cfg(feature = "e2e")]
mod e2e;
mod manual;
mod receive_pack;
mod support;
mod upload_pack;
