//! The built programs against real git.

mod auto_traits;
mod clients;
mod controls;
#[cfg(feature = "e2e")]
mod e2e;
mod fronts;
mod manual;
mod proposals;
mod receive_pack;
mod storage;
mod support;
mod upload_pack;
