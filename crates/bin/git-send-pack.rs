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
    /// Push every ref, and delete the remote's others
    #[arg(long)]
    mirror: bool,
    /// Read more refspecs from standard input
    #[arg(long)]
    stdin: bool,
    /// Allow updates that lose the remote's commits
    #[arg(short, long)]
    force: bool,
    /// Allow them if the remote's ref has the expected value
    #[arg(long, value_name = "REF[:EXPECTED]", num_args = 0..=1, require_equals = true, default_missing_value = "")]
    force_with_lease: Vec<OsString>,
    /// Trust a tracking ref only if the pushed branch has had its commit
    #[arg(long)]
    force_if_includes: bool,
    /// The remote whose tracking refs to consult and update
    #[arg(long, value_name = "NAME")]
    remote: Option<OsString>,
    /// Update all of the refs or none
    #[arg(long)]
    atomic: bool,
    /// Send nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Let the pack lean on objects that the remote has
    #[arg(long)]
    thin: bool,
    /// Sign the push: yes, no or if-asked
    #[arg(long, value_name = "WHEN", num_args = 0..=1, require_equals = true, default_missing_value = "yes", value_parser = signing)]
    signed: Option<Signing>,
    /// A line for the remote's hooks
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    push_option: Vec<OsString>,
    /// The command that starts the server
    #[arg(long, visible_alias = "exec", value_name = "COMMAND")]
    receive_pack: Option<OsString>,
    /// List the refs that are up to date too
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
    /// Print each ref's status on standard output, for that helper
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

fn signing(word: &str) -> Result<Signing, &'static str> {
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
    options.signing = flags
        .signed
        .or(flags.negations.no_signed.then_some(Signing::Never));
    options.push_options = flags
        .push_option
        .into_iter()
        .map(OsString::into_vec)
        .collect();
    options.show_progress =
        flags.progress || !flags.quiet && !flags.negations.no_progress && client::is_watched();
    let mut route = client::route(flags.repository, flags.receive_pack, flags.stateless_rpc);
    route.dialect = flags
        .draft_http
        .then_some(packwire_proposals::draft_http::DIALECT);

    packwire_core::clean_up_when_ended()?;
    let outcome = packwire_send_pack::push(&repository, &route, &options)?;
    if flags.helper_status {
        client::print(&outcome.helper_lines())?;
    } else if let Some(table) = outcome
        .table(&repository, &route.url, flags.verbose)?
        .strip_suffix('\n')
    {
        tell(table);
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
