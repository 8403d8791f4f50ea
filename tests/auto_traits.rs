//! The traits that the compiler gives to public types, which one new private field can take away.

use std::panic::{RefUnwindSafe, UnwindSafe};

use packwire_core::{Repository, config, control, history, packgen, store, wire};

fn has_them_all<T: Send + Sync + UnwindSafe + RefUnwindSafe>() {}

#[test]
fn public_types_can_cross_threads_and_caught_panics() {
    has_them_all::<Repository>();
    has_them_all::<config::Config>();
    has_them_all::<control::Job>();
    has_them_all::<control::JobLimits>();
    has_them_all::<history::Commits>();
    has_them_all::<packgen::PackCache>();
    has_them_all::<packgen::Reachable>();
    has_them_all::<packgen::Selection>();
    has_them_all::<store::ObjectStore>();
    has_them_all::<wire::Multiplexer>();
    has_them_all::<wire::StandardInput>();
    has_them_all::<wire::StandardOutput>();
    has_them_all::<packwire_access::Admission>();
    has_them_all::<packwire_access::Policy>();
    has_them_all::<packwire_access::Request>();
    has_them_all::<packwire_receive_pack::Options>();
    has_them_all::<packwire_shell::Shell>();
}
