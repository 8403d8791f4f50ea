//! `git-object-client`: reads and moves refs and objects over the object protocol.

#![no_main]

mod common;
#[path = "common/context.rs"]
mod context;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;

use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Result};
use packwire_proposals::objects::Client;

/// Read a ref or one object of a repository, move a ref, fetch or push.
#[derive(clap::Parser)]
#[command(name = "git-object-client", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
struct Flags {
    /// The command that starts the server
    #[arg(long, value_name = "COMMAND")]
    exec: Option<OsString>,
    /// Allow a push that is not a fast-forward
    #[arg(long, global = true)]
    force: bool,
    /// A path or an ssh URL
    repository: OsString,
    #[command(subcommand)]
    action: ObjectSubcommand,
}

#[derive(clap::Subcommand)]
enum ObjectSubcommand {
    /// Print a ref's id, or move it from OLD to NEW
    Head {
        name: OsString,
        #[arg(requires = "new", value_parser = parse_id)]
        old: Option<ObjectId>,
        #[arg(value_parser = parse_id)]
        new: Option<ObjectId>,
    },
    /// Print an object's content
    Get {
        #[arg(value_parser = parse_id)]
        id: ObjectId,
    },
    /// Fetch a ref's history into this repository, and print its id
    Fetch { name: OsString },
    /// Point a remote ref at a revision of this repository, and print its id
    Push { revision: OsString, name: OsString },
}

fn parse_id(hex: &str) -> Result<ObjectId, &'static str> {
    ObjectId::from_any_hex(hex.as_bytes()).ok_or("expected a full object id")
}

impl common::Flags for Flags {}

common::main!(run);

fn run(flags: Flags) -> Result<u8> {
    let line = |id: ObjectId| format!("{id}\n").into_bytes();
    let text = context::with_context(|context, repository| {
        let connect = || {
            Client::connect(
                context,
                flags.repository.as_bytes(),
                flags.exec.as_deref().map(OsStrExt::as_bytes),
            )
        };
        match &flags.action {
            ObjectSubcommand::Head {
                name,
                old: Some(old),
                new: Some(new),
            } => connect()?
                .swap(name.as_bytes(), *old, *new)
                .map(|()| line(*new)),
            ObjectSubcommand::Head { name, .. } => connect()?.head(name.as_bytes()).map(line),
            ObjectSubcommand::Get { id } => connect()?.get(*id).map(|(_, content)| content),
            ObjectSubcommand::Fetch { name } => {
                let repository = repository?;
                packwire_core::clean_up_when_ended()?;
                connect()?.fetch(repository, name.as_bytes()).map(line)
            }
            ObjectSubcommand::Push { revision, name } => {
                let repository = repository?;
                let revision = revision.as_bytes();
                let id = repository
                    .resolve_revision(revision)?
                    .ok_or_else(|| Error::Setup(format!("{} names no object", Quoted(revision))))?;
                connect()?
                    .push(repository, id, name.as_bytes(), flags.force)
                    .map(|()| line(id))
            }
        }
    })?;

    let mut output = io::stdout().lock();
    output.write_all(&text).map_err(Error::Connection)?;
    output.flush().map_err(Error::Connection)?;
    Ok(0)
}
