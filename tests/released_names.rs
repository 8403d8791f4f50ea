//! Every public name that has been renamed still compiles under its released name.
#![allow(deprecated)]

use std::any::TypeId;

fn assert_same<Former: 'static, Current: 'static>() {
    assert_eq!(TypeId::of::<Former>(), TypeId::of::<Current>());
}

#[test]
fn a_former_type_name_is_the_same_type() {
    use packwire_core::{history, ingest, packgen, store, wire};
    use packwire_daemon::listener;

    assert_same::<store::Slot, store::ObjectNumber>();
    assert_same::<history::CommonGround, history::CommonCommits>();
    assert_same::<ingest::Gathering, ingest::LoosePackBuilder>();
    assert_same::<packgen::Order, packgen::CachedPackRequest>();
    assert_same::<wire::Lag, wire::Slowness>();
    assert_same::<listener::Excuse, listener::RefusalReason>();
    assert_same::<listener::Seat, listener::ConnectionEntry>();
    assert_same::<packwire_daemon::Destination, packwire_daemon::LogDestination>();
    assert_same::<packwire_daemon::Greeting, packwire_daemon::DaemonRequest>();
    assert_same::<packwire_fetch_pack::Outcome, packwire_fetch_pack::FetchOutcome>();
    assert_same::<packwire_send_pack::Outcome, packwire_send_pack::PushOutcome>();
    assert_same::<packwire_shell::Outcome, packwire_shell::ShellOutcome>();
    assert_same::<packwire_transport::Greeting, packwire_transport::RemoteAdvertisement>();
    assert_same::<packwire_transport::Service, packwire_transport::RemoteService>();
}

#[test]
fn a_former_function_name_still_answers() {
    use packwire_core::wire::Lag::Slow;

    assert_eq!(Slow.gives_way_below(5, 8), 4);
    assert!(packwire_access::has_odd_steps(b"/a/../b"));
    assert!(!packwire_access::has_odd_steps(b"/a/b"));
}

/// These only have to compile.
const _: () = {
    use packwire_core::hooks::Hooks;
    use packwire_core::ingest::{Completeness, Connectivity};
    use packwire_core::wire::{self, PacketReader, StandardInput, StandardOutput};
    use packwire_core::{Located, Repository, protocol};

    let _ = Completeness::flaw;
    let _ = Completeness::needs_cuts;
    let _ = |result: &Completeness| result.cuts_for([]);
    let _ = Connectivity::allow_cuts;
    let _ = Connectivity::check_with_cuts;
    let _ = Hooks::find_in_folder;
    let _ = Located::folders;
    let _ = |reader: &mut PacketReader| reader.expect_an_end();
    let _ = Repository::object_folders;
    let _ = Repository::objects_folder;
    let _ = Repository::stop_reading_without;
    let _ = StandardInput::set_patience;
    let _ = StandardOutput::set_patience;
    let _ = protocol::VisibleRefs::unreadable_folders;
    let _ = protocol::borrowed_tips;
    let _ = |timeout| wire::with_patient_streams(timeout, |_, _| ());
    let _ = packwire_access::Policy::doubts;
    let _ = packwire_shell::Shell::converse;
};
