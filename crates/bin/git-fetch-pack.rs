//! `git-fetch-pack`: fetches objects from another repository, and prints its refs.

#![no_main]

#[path = "common/client.rs"]
mod client;
mod common;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use packwire_core::{Environment, Repository, Result};
use packwire_fetch_pack::{FetchOutcome, Options};
use packwire_transport::tell;

/// Fetch objects from another repository, and print the refs that they belong to.
#[derive(clap::Parser)]
#[command(name = "git-fetch-pack", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
#[command(
    args_override_self = true,
    help_template = "usage: {usage}\n\n{all-args}\n"
)]
#[command(override_usage = "git fetch-pack [OPTIONS] <REPOSITORY> [REFS]...")]
struct Flags {
    /// Fetch every ref
    #[arg(long)]
    all: bool,
    /// Read more refs from standard input
    #[arg(long)]
    stdin: bool,
    /// Show no progress
    #[arg(short, long)]
    quiet: bool,
    /// Show no progress
    #[arg(long)]
    no_progress: bool,
    /// Report how many refs need fetching
    #[arg(short)]
    verbose: bool,
    /// Store the objects as a pack, however few. Given twice, always create a .keep file
    #[arg(short, long, action = clap::ArgAction::Count)]
    keep: u8,
    /// Ask for a thin pack, whose deltas may have bases that are already here
    #[arg(long)]
    thin: bool,
    /// Also fetch the annotated tags that point to fetched objects
    #[arg(long)]
    include_tag: bool,
    /// The command that starts the server
    #[arg(long, visible_alias = "exec", value_name = "COMMAND")]
    upload_pack: Option<OsString>,
    /// Fetch only this many commits from each tip
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(..=i32::MAX as i64))]
    depth: Option<u32>,
    /// Count --depth from the current shallow boundary
    #[arg(long)]
    deepen_relative: bool,
    /// Fetch only commits newer than this
    #[arg(long, value_name = "DATE")]
    shallow_since: Option<OsString>,
    /// Do not fetch commits that are reachable from this remote ref
    #[arg(long, value_name = "REF")]
    shallow_exclude: Vec<OsString>,
    /// Accept refs from a shallow server even if they add shallow commits here
    #[arg(long)]
    update_shallow: bool,
    /// This fetch is a new clone; implies --update-shallow
    #[arg(long)]
    cloning: bool,
    /// Omit objects by this partial clone filter
    #[arg(long, value_name = "SPEC")]
    filter: Vec<OsString>,
    /// Cancel --filter
    #[arg(long, overrides_with = "filter")]
    no_filter: bool,
    /// Mark the pack as coming from a promisor remote
    #[arg(long)]
    from_promisor: bool,
    /// Fetch all objects again, without telling the server what is already here
    #[arg(long)]
    refetch: bool,
    /// Leave a .keep file beside a stored pack, and print its path
    #[arg(long)]
    lock_pack: bool,
    /// Print connectivity-ok if the pack needs no other object
    #[arg(long)]
    check_self_contained_and_connected: bool,
    /// Talk through git's HTTP helper on standard input and output
    #[arg(long)]
    stateless_rpc: bool,
    /// Print how the repository's address is parsed, then exit
    #[arg(long)]
    diag_url: bool,

    /// A path or URL
    repository: OsString,
    /// Full ref names, or object ids
    refs: Vec<OsString>,
}

impl common::Flags for Flags {}

common::main!(fetch);

fn fetch(mut flags: Flags) -> Result<u8> {
    if flags.diag_url {
        let description = packwire_transport::diagnose(flags.repository.as_bytes())?;
        client::print(description.as_bytes())?;
        return Ok(0);
    }

    let repository = Repository::discover(Environment::of_process())?;
    let options = options(&mut flags)?;
    let route = client::route(
        flags.repository.clone(),
        flags.upload_pack.take(),
        flags.stateless_rpc,
    );

    packwire_core::clean_up_when_ended()?;
    let outcome = packwire_fetch_pack::fetch(&repository, &route, &options)?;

    for failure in &outcome.failures {
        tell(format_args!("error: {failure}"));
    }
    client::print(&results(&flags, &outcome))?;

    let failed = outcome.refs.is_empty() || !outcome.failures.is_empty() || !outcome.ended_well;
    Ok(if failed { 1 } else { 0 })
}

fn options(flags: &mut Flags) -> Result<Options> {
    let mut options = Options::default();
    options.sought = client::refs(
        std::mem::take(&mut flags.refs),
        flags.stdin,
        flags.stateless_rpc,
    )?;
    options.all = flags.all;
    options.thin = flags.thin;
    options.include_tags = flags.include_tag;
    options.deepen.depth = flags.depth.unwrap_or(0);
    options.deepen.relative = flags.deepen_relative;
    if let Some(date) = &flags.shallow_since {
        options.deepen.since = Some(packwire_fetch_pack::parse_date(date.as_bytes())?);
    }
    options.deepen.excluded_refs = flags
        .shallow_exclude
        .drain(..)
        .map(OsString::into_vec)
        .collect();
    options.filter = packwire_fetch_pack::combine_filters(
        flags.filter.drain(..).map(OsString::into_vec).collect(),
    );
    options.refetch = flags.refetch;
    options.from_promisor = flags.from_promisor;
    options.verbose = flags.verbose;
    options.keep_pack = flags.keep > 0;
    options.lock_pack = flags.keep > 1 || flags.lock_pack;
    options.accept_shallow = flags.cloning || flags.update_shallow;
    // git's HTTP helper decides about progress itself, and passes --no-progress to turn it off.
    options.show_progress =
        !flags.quiet && !flags.no_progress && (flags.stateless_rpc || client::stderr_is_terminal());
    Ok(options)
}

/// The lines for standard output. git's HTTP helper and scripts parse them, so they are git's.
fn results(flags: &Flags, outcome: &FetchOutcome) -> Vec<u8> {
    let mut text = Vec::new();
    if let Some(pack) = &outcome.pack {
        match &pack.keep_file {
            Some(path) if flags.lock_pack => {
                text.extend([b"lock ", path.as_os_str().as_bytes(), b"\n"].concat())
            }
            Some(_) => text.extend(format!("keep\t{}\n", pack.name).bytes()),
            None if flags.lock_pack || pack.is_checked => {}
            None => text.extend(format!("pack\t{}\n", pack.name).bytes()),
        }
        if flags.check_self_contained_and_connected && pack.is_self_contained {
            text.extend(b"connectivity-ok\n");
        }
    }
    if !flags.stateless_rpc {
        for fetched in &outcome.refs {
            text.extend([fetched.id.hex().as_ref(), b" ", &fetched.name, b"\n"].concat());
        }
    }
    text
}
