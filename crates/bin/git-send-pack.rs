//! `git-send-pack`: pushes objects and updates another repository's refs.

#![no_main]

#[path = "common/client.rs"]
mod client;
mod common;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use packwire_core::{Environment, Repository, Result};
use packwire_send_pack::{Lease, Options, Scope, Signing, Verdict};
use packwire_transport::tell;

/// Push objects to another repository, and update its refs.
#[derive(clap::Parser)]
#[command(name = "git-send-pack", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
#[command(
    args_override_self = true,
    infer_long_args = true,
    help_template = "usage: {usage}\n\n{all-args}\n"
)]
#[command(override_usage = "git send-pack [OPTIONS] <REPOSITORY> [REFSPECS]...")]
struct Flags {
    /// Push every branch
    #[arg(long, conflicts_with = "mirror")]
    all: bool,
    /// Push every ref, and delete the remote refs that do not exist here
    #[arg(long)]
    mirror: bool,
    /// Read more refspecs from standard input
    #[arg(long)]
    stdin: bool,
    /// Allow updates that are not fast-forwards
    #[arg(short, long)]
    force: bool,
    /// Force an update only if the remote ref has the expected value
    #[arg(long, value_name = "REF[:EXPECTED]", num_args = 0..=1, require_equals = true, default_missing_value = "")]
    force_with_lease: Vec<OsString>,
    /// Accept a remote-tracking ref as the expected value only if the pushed branch or its reflog reaches it
    #[arg(long)]
    force_if_includes: bool,
    /// The remote whose remote-tracking refs to read and update
    #[arg(long, value_name = "NAME")]
    remote: Option<OsString>,
    /// Update all of the refs or none
    #[arg(long)]
    atomic: bool,
    /// Show what would be updated, but send nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Send a thin pack, whose deltas may have bases that the remote already has
    #[arg(long)]
    thin: bool,
    /// Sign the push: yes, no or if-asked
    #[arg(long, value_name = "WHEN", num_args = 0..=1, require_equals = true, default_missing_value = "yes", value_parser = parse_signing)]
    signed: Option<Signing>,
    /// Pass this option to the remote's hooks; can be repeated
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    push_option: Vec<OsString>,
    /// The command that starts the server
    #[arg(long, visible_alias = "exec", value_name = "COMMAND")]
    receive_pack: Option<OsString>,
    /// Also list the refs that are up to date
    #[arg(short, long, overrides_with = "quiet")]
    verbose: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    /// Show progress even without a terminal
    #[arg(long)]
    progress: bool,
    /// Talk through git's HTTP helper on standard input and output
    #[arg(long)]
    stateless_rpc: bool,
    /// Print each ref's status on standard output, for git's HTTP helper
    #[arg(long)]
    helper_status: bool,
    /// Over HTTP, speak the first draft of the smart protocol
    #[arg(long)]
    draft_http: bool,
    #[command(flatten)]
    negations: Negations,

    /// A path or URL
    repository: OsString,
    /// [+]SOURCE[:TARGET]
    refspecs: Vec<OsString>,
}

/// Defines the hidden `--no-FLAG` options, which git accepts for each of its flags.
macro_rules! negations {
    ($($name:ident cancels $flag:literal,)*) => {
        #[derive(clap::Args)]
        struct Negations {
            $(#[arg(long, hide = true, overrides_with = $flag)] $name: bool,)*
        }
    };
}

negations! {
    no_all cancels "all",
    no_atomic cancels "atomic",
    no_dry_run cancels "dry_run",
    no_exec cancels "receive_pack",
    no_force cancels "force",
    no_force_if_includes cancels "force_if_includes",
    no_force_with_lease cancels "force_with_lease",
    no_helper_status cancels "helper_status",
    no_mirror cancels "mirror",
    no_progress cancels "progress",
    no_push_option cancels "push_option",
    no_quiet cancels "quiet",
    no_receive_pack cancels "receive_pack",
    no_remote cancels "remote",
    no_signed cancels "signed",
    no_stateless_rpc cancels "stateless_rpc",
    no_stdin cancels "stdin",
    no_thin cancels "thin",
    no_verbose cancels "verbose",
}

fn parse_signing(word: &str) -> Result<Signing, &'static str> {
    Signing::parse(word.as_bytes()).ok_or("use yes, no or if-asked")
}

impl common::Flags for Flags {}

common::main!(push);

fn push(flags: Flags) -> Result<u8> {
    let repository = Repository::discover(Environment::of_process())?;
    let mut options = Options::default();
    options.refspecs = client::refs(flags.refspecs, flags.stdin, flags.stateless_rpc)?;
    options.scope = match (flags.all, flags.mirror) {
        (false, false) => Scope::Named,
        _ if !options.refspecs.is_empty() => {
            tell("usage: git send-pack takes no refspecs with --all or --mirror");
            return Ok(common::USAGE);
        }
        (true, _) => Scope::AllBranches,
        (_, true) => Scope::Mirror,
    };
    options.force = flags.force;
    options.force_if_includes = flags.force_if_includes;
    options.leases = flags
        .force_with_lease
        .iter()
        .map(|lease| Lease::parse(lease.as_bytes()))
        .collect();
    options.remote = flags.remote.map(OsString::into_vec);
    options.atomic = flags.atomic;
    options.dry_run = flags.dry_run;
    options.thin = flags.thin;
    options.signing = flags.signed;
    if options.signing.is_none() && flags.negations.no_signed {
        options.signing = Some(Signing::Never);
    }
    options.push_options = flags
        .push_option
        .into_iter()
        .map(OsString::into_vec)
        .collect();
    let hides_progress = flags.quiet || flags.negations.no_progress;
    options.show_progress = flags.progress || (!hides_progress && client::stderr_is_terminal());

    let mut route = client::route(flags.repository, flags.receive_pack, flags.stateless_rpc);
    if flags.draft_http {
        route.dialect = Some(packwire_proposals::draft_http::DIALECT);
    }

    packwire_core::clean_up_when_ended()?;
    let outcome = packwire_send_pack::push(&repository, &route, &options)?;
    if flags.helper_status {
        client::print(&outcome.helper_lines())?;
    } else {
        let table = outcome.table(&repository, &route.url, flags.verbose)?;
        // `tell` adds the last newline back. An empty table prints nothing.
        if let Some(lines) = table.strip_suffix('\n') {
            tell(lines);
        }
    }
    if outcome.is_up_to_date() {
        tell("Everything up-to-date");
    }
    Ok(match outcome.verdict {
        Verdict::Success => 0,
        Verdict::NoMatch => 255,
        _ => 1,
    })
}
