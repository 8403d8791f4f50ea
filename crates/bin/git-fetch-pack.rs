//! `git-fetch-pack`: fetches objects from another repository, and prints its refs.

#![no_main]

#[path = "common/client.rs"]
mod client;
mod common;

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use packwire_core::{Environment, Repository, Result};
use packwire_fetch_pack::{Options, Outcome};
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
    /// Say more
    #[arg(short)]
    verbose: bool,
    /// Store the objects as a pack. Given twice, always leave a .keep file
    #[arg(short, long, action = clap::ArgAction::Count)]
    keep: u8,
    /// Let the pack lean on objects that are here
    #[arg(long)]
    thin: bool,
    /// Fetch the tags of fetched objects too
    #[arg(long)]
    include_tag: bool,
    /// The command that starts the server
    #[arg(long, visible_alias = "exec", value_name = "COMMAND")]
    upload_pack: Option<OsString>,
    /// Fetch only this many commits from each tip
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(..=i32::MAX as i64))]
    depth: Option<u32>,
    /// Count --depth from where the history ends now
    #[arg(long)]
    deepen_relative: bool,
    /// Fetch only commits newer than this
    #[arg(long, value_name = "DATE")]
    shallow_since: Option<OsString>,
    /// Fetch no commits that this remote ref reaches
    #[arg(long, value_name = "REF")]
    shallow_exclude: Vec<OsString>,
    /// Let a shallow server make this repository shallow
    #[arg(long)]
    update_shallow: bool,
    /// This is a new clone: as --update-shallow
    #[arg(long)]
    cloning: bool,
    /// Leave out the objects that a partial-clone filter names
    #[arg(long, value_name = "SPEC")]
    filter: Vec<OsString>,
    /// Cancel --filter
    #[arg(long, overrides_with = "filter")]
    no_filter: bool,
    /// Mark the pack as one whose sender has promised the rest
    #[arg(long)]
    from_promisor: bool,
    /// Ask for everything, as if nothing were here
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
    /// Print how the repository's address is understood, and stop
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
        return client::print(
            packwire_transport::diagnose(flags.repository.as_bytes())?.as_bytes(),
        )
        .map(|()| 0);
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
    outcome
        .failures
        .iter()
        .for_each(|failure| tell(format_args!("error: {failure}")));
    client::print(&results(&flags, &outcome))?;
    Ok(u8::from(
        outcome.refs.is_empty() || !outcome.failures.is_empty() || !outcome.ended_well,
    ))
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
    options.deepen.since = flags
        .shallow_since
        .as_ref()
        .map(|date| packwire_fetch_pack::parse_date(date.as_bytes()))
        .transpose()?;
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
    // The helper has looked at the terminal already.
    options.show_progress =
        !flags.quiet && !flags.no_progress && (flags.stateless_rpc || client::is_watched());
    Ok(options)
}

fn results(flags: &Flags, outcome: &Outcome) -> Vec<u8> {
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
    for found in outcome.refs.iter().filter(|_| !flags.stateless_rpc) {
        text.extend([found.id.hex().as_ref(), b" ", &found.name, b"\n"].concat());
    }
    text
}
