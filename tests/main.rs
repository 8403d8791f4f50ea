//! The integration tests, which run the built programs against real git.
//!
//! All tests share this one binary and run on parallel threads. Each test therefore works in its
//! own temporary directory and on its own loopback ports, and changes no state of the process. The
//! `e2e` feature adds the tests that need more than git.

mod architecture;
mod auto_traits;
mod clients;
mod controls;
#[cfg(feature = "e2e")]
mod e2e;
mod fronts;
// The programs have no test harness of their own, so this runs the unit tests of their input.
#[path = "../crates/bin/common/input.rs"]
mod growing_input;
mod manual;
mod proposals;
mod receive_pack;
mod released_names;
mod storage;
mod support;
mod upload_pack;
