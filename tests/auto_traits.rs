//! Public types must keep their auto traits, such as `Send` and `Sync`. One new private field can
//! remove such a trait and break users of the crates.

use std::panic::{RefUnwindSafe, UnwindSafe};

use packwire_core::{Repository, config, control, history, packgen, store, wire};

fn assert_auto_traits<T: Send + Sync + UnwindSafe + RefUnwindSafe>() {}

#[test]
fn public_types_are_send_sync_and_unwind_safe() {
    assert_auto_traits::<Repository>();
    assert_auto_traits::<config::Config>();
    assert_auto_traits::<control::Job>();
    assert_auto_traits::<control::JobLimits>();
    assert_auto_traits::<history::Commits>();
    assert_auto_traits::<packgen::PackCache>();
    assert_auto_traits::<packgen::Reachable>();
    assert_auto_traits::<packgen::Selection>();
    assert_auto_traits::<store::ObjectStore>();
    assert_auto_traits::<wire::Multiplexer>();
    assert_auto_traits::<wire::StandardInput>();
    assert_auto_traits::<wire::StandardOutput>();
    assert_auto_traits::<packwire_access::Admission>();
    assert_auto_traits::<packwire_access::Policy>();
    assert_auto_traits::<packwire_access::Request>();
    assert_auto_traits::<packwire_receive_pack::Options>();
    assert_auto_traits::<packwire_shell::Shell>();
}
