//! The `fetch` command.
//!
//! The protocol fixes the order of the response's sections: `acknowledgments`, `shallow-info`,
//! `wanted-refs`, `packfile-uris` and `packfile`. Each request is a whole round of negotiation, and
//! the server remembers no haves from earlier ones.

use bstr::ByteSlice;
use foldhash::HashSet;
use packwire_core::text::Escaped;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, ObjectId, Result};

use super::arguments::CommandArguments;
use super::fetch_arguments::{FetchArgument, FetchFeatures};
use crate::deepen::ShallowUpdate;
use crate::error::ServeResult;
use crate::negotiate::{HaveTracker, Negotiation};
use crate::pack::{self, PackFraming};
use crate::request::{FetchRequest, ObjectList};
use crate::session::Session;

/// The arguments of one `fetch` command.
#[derive(Default)]
struct FetchCommand {
    request: FetchRequest,
    /// The names of the `want-ref` lines, each with the id that it resolved to.
    wanted_refs: Vec<(Vec<u8>, ObjectId)>,
    wanted_names: HashSet<Vec<u8>>,
    any_haves: bool,
    /// The haves that the repository has too.
    common: ObjectList,
    done: bool,
    wait_for_done: bool,
    sideband_all: bool,
}

pub(super) fn run(
    session: &Session<'_>,
    mut arguments: CommandArguments<'_, '_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<()> {
    let mut fetch = FetchCommand::read(session, &mut arguments, writer)?;
    fetch.request.pack.omit_missing = session.promisor_accepted.get();
    fetch
        .request
        .log(session, fetch.common.ids.len(), fetch.wanted_refs.len());
    // With `wait-for-done`, a client may negotiate without wanting anything.
    if fetch.request.wants.is_empty() && !fetch.wait_for_done {
        return Ok(());
    }

    if fetch.any_haves && !fetch.done {
        let is_ready = fetch.write_acknowledgments(session, writer)?;
        if !is_ready {
            return Ok(writer.flush_packet()?);
        }
    }
    let update = fetch.write_shallow_info(session, writer)?;
    fetch.write_wanted_refs(writer)?;

    let framing = PackFraming::V2 {
        sideband_all: fetch.sideband_all,
    };
    let haves = fetch.common.ids;
    Ok(pack::send(
        session,
        fetch.request,
        haves,
        update,
        framing,
        writer,
    )?)
}

impl FetchCommand {
    fn read(
        session: &Session<'_>,
        arguments: &mut CommandArguments<'_, '_>,
        writer: &mut PacketWriter<'_>,
    ) -> ServeResult<Self> {
        let hash = session.repository.hash();
        let features = FetchFeatures::of(&session.settings);
        let mut fetch = Self::default();
        while let Some(line) = arguments.next()? {
            match FetchArgument::parse(hash, features, line)? {
                FetchArgument::Want(id) => fetch.request.add_want(session, id)?,
                FetchArgument::WantRef(name) => fetch.add_wanted_ref(session, name)?,
                FetchArgument::Have(id) => fetch.add_have(session, id)?,
                FetchArgument::Done => fetch.done = true,
                FetchArgument::WaitForDone => fetch.wait_for_done = true,
                FetchArgument::Filter(spec) => fetch.request.set_filter(session, spec)?,
                FetchArgument::SidebandAll => {
                    // This takes effect at once, so that an error in a later line uses the
                    // side-band.
                    fetch.sideband_all = true;
                    writer.multiplex_lines(true);
                }
                FetchArgument::PackfileUris(protocols) => fetch.set_uri_protocols(protocols)?,
                FetchArgument::Option(option) => fetch.request.set_option(option),
                FetchArgument::Shallow(line) => fetch.request.add_shallow_line(session, line)?,
            }
        }
        Ok(fetch)
    }

    fn add_wanted_ref(&mut self, session: &Session<'_>, name: &[u8]) -> ServeResult<()> {
        let resolved = session.refs.resolve(name)?;
        let Some(id) = resolved.and_then(|resolved| resolved.id) else {
            return Err(Error::Request(format!("unknown ref {}", Escaped(name))).into());
        };
        if !self.wanted_names.insert(name.to_vec()) {
            return Err(Error::Request(format!("duplicate want-ref {}", Escaped(name))).into());
        }

        self.wanted_refs.push((name.to_vec(), id));
        self.request.add_want(session, id)
    }

    fn add_have(&mut self, session: &Session<'_>, id: ObjectId) -> Result<()> {
        self.any_haves = true;
        if let Some(object) = session.find_have(&id)? {
            self.common.add(object, id);
        }
        Ok(())
    }

    fn set_uri_protocols(&mut self, protocols: &[u8]) -> Result<()> {
        if self.request.uri_protocols.is_some() {
            return Err(Error::Request(
                "multiple packfile-uris lines forbidden".into(),
            ));
        }
        let protocols = protocols.split_str(",").map(<[u8]>::to_vec);
        self.request.uri_protocols = Some(protocols.collect());
        Ok(())
    }

    /// Writes the `acknowledgments` section, and returns whether the pack follows.
    fn write_acknowledgments(
        &self,
        session: &Session<'_>,
        writer: &mut PacketWriter<'_>,
    ) -> Result<bool> {
        let mut negotiation = Negotiation::new(session, &self.request.wants.numbers)?;
        for &id in &self.common.ids {
            negotiation.add_have(id)?;
        }

        writer.line(&[b"acknowledgments"])?;
        if negotiation.new_common().is_empty() {
            writer.line(&[b"NAK"])?;
        }
        for id in negotiation.new_common() {
            writer.line(&[b"ACK ", id.hex().as_ref()])?;
        }

        let is_ready = !self.wait_for_done && negotiation.is_ready()?;
        if is_ready {
            writer.line(&[b"ready"])?;
            writer.delimiter();
        }
        Ok(is_ready)
    }

    /// Writes the `shallow-info` section, if either side is shallow or the client asks to deepen.
    fn write_shallow_info(
        &self,
        session: &Session<'_>,
        writer: &mut PacketWriter<'_>,
    ) -> ServeResult<ShallowUpdate> {
        let request = &self.request;
        let boundary_may_move =
            request.deepen.is_requested() || !session.repository.shallow_commits()?.is_empty();

        let mut update = ShallowUpdate::default();
        if boundary_may_move {
            // Version 2 lets a client want any object that it may see, and `request.shallow` holds
            // only such commits. So each of them may be unshallowed.
            let unshallowable = || Ok(request.shallow.numbers.clone());
            update = ShallowUpdate::compute(session, request, unshallowable)?;
        }
        if boundary_may_move || !request.shallow.is_empty() {
            writer.line(&[b"shallow-info"])?;
            update.write(writer)?;
            writer.delimiter();
        }
        Ok(update)
    }

    fn write_wanted_refs(&self, writer: &mut PacketWriter<'_>) -> Result<()> {
        if self.wanted_refs.is_empty() {
            return Ok(());
        }
        writer.line(&[b"wanted-refs"])?;
        for (name, id) in &self.wanted_refs {
            writer.line(&[id.hex().as_ref(), b" ", name])?;
        }
        writer.delimiter();
        Ok(())
    }
}
