//! The `fetch` command.

use bstr::ByteSlice;
use foldhash::HashSet;
use packwire_core::text::Escaped;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, ObjectId, Result};

use super::{Arguments, Call};
use crate::deepen::ShallowUpdate;
use crate::negotiate::Negotiation;
use crate::pack::{self, Envelope};
use crate::request::{FetchRequest, ObjectList, parse_id, split_word, unexpected_line};
use crate::session::Session;
use crate::settings::Settings;

pub(super) fn features(settings: &Settings) -> String {
    let optional = [
        (settings.allow_filter, " filter"),
        (settings.allow_ref_in_want, " ref-in-want"),
        (settings.allow_sideband_all, " sideband-all"),
        (settings.offer_packfile_uris, " packfile-uris"),
    ];
    optional
        .into_iter()
        .filter(|(offered, _)| *offered)
        .fold("shallow wait-for-done".to_owned(), |list, (_, name)| {
            list + name
        })
}

#[derive(Default)]
struct Fetch {
    request: FetchRequest,
    wanted_refs: Vec<(Vec<u8>, ObjectId)>,
    wanted_names: HashSet<Vec<u8>>,
    any_haves: bool,
    /// The haves that we have too.
    common: ObjectList,
    done: bool,
    wait_for_done: bool,
    sideband_all: bool,
}

pub(super) fn run(
    Call {
        session,
        mut arguments,
        writer,
    }: Call<'_, '_, '_, '_>,
) -> Result<()> {
    let mut fetch = Fetch::read(session, &mut arguments, writer)?;
    fetch.request.pack.omit_missing = session.promisor_accepted.get();
    let request = &fetch.request;
    request.log(session, fetch.common.ids.len(), fetch.wanted_refs.len());
    if request.wants.is_empty() && !fetch.wait_for_done {
        return Ok(());
    }
    if fetch.any_haves && !fetch.done && !fetch.acknowledge(session, writer)? {
        return writer.flush_packet();
    }

    let mut update = ShallowUpdate::default();
    let must_cut =
        request.deepen.is_requested() || !session.repository.shallow_commits()?.is_empty();
    if must_cut {
        // In version 2, whatever the client may name it may have.
        update = ShallowUpdate::compute(session, request, || Ok(request.shallow.slots.clone()))?;
    }
    if must_cut || !request.shallow.is_empty() {
        writer.line(&[b"shallow-info"])?;
        update.write(writer)?;
        writer.delimiter();
    }
    if !fetch.wanted_refs.is_empty() {
        writer.line(&[b"wanted-refs"])?;
        fetch
            .wanted_refs
            .iter()
            .try_for_each(|(name, id)| writer.line(&[id.hex().as_ref(), b" ", name]))?;
        writer.delimiter();
    }
    pack::send(
        session,
        fetch.request,
        fetch.common.ids,
        update,
        Envelope::Section {
            sideband_all: fetch.sideband_all,
        },
        writer,
    )
}

impl Fetch {
    fn read(
        session: &Session<'_>,
        arguments: &mut Arguments<'_, '_>,
        writer: &mut PacketWriter<'_>,
    ) -> Result<Self> {
        let mut fetch = Self::default();
        let settings = &session.settings;
        while let Some(line) = arguments.next()? {
            let request = &mut fetch.request;
            match split_word(line) {
                (b"want", Some(hex)) => request.add_want(session, parse_id(session, hex)?)?,
                (b"want-ref", Some(name)) if settings.allow_ref_in_want => {
                    fetch.add_wanted_ref(session, name)?
                }
                (b"have", Some(hex)) => fetch.add_have(session, parse_id(session, hex)?)?,
                (b"done", None) => fetch.done = true,
                (b"wait-for-done", None) => fetch.wait_for_done = true,
                (b"filter", Some(spec)) if settings.allow_filter => {
                    request.set_filter(session, spec)?
                }
                (b"sideband-all", None) if settings.allow_sideband_all => {
                    fetch.sideband_all = true;
                    writer.multiplex_lines(true);
                }
                (b"packfile-uris", Some(protocols)) if settings.offer_packfile_uris => {
                    if request
                        .uri_protocols
                        .replace(protocols.split_str(",").map(<[u8]>::to_vec).collect())
                        .is_some()
                    {
                        return Err(Error::Request(
                            "multiple packfile-uris lines forbidden".into(),
                        ));
                    }
                }
                _ if request.take_option(line) || request.take_shallow_line(session, line)? => {}
                _ => return Err(unexpected_line(line)),
            }
        }
        Ok(fetch)
    }

    fn add_wanted_ref(&mut self, session: &Session<'_>, name: &[u8]) -> Result<()> {
        let id = session.refs.resolve(name)?.and_then(|resolved| resolved.id);
        let id = id.ok_or_else(|| Error::Request(format!("unknown ref {}", Escaped(name))))?;
        if !self.wanted_names.insert(name.to_vec()) {
            return Err(Error::Request(format!(
                "duplicate want-ref {}",
                Escaped(name)
            )));
        }
        self.wanted_refs.push((name.to_vec(), id));
        self.request.add_want(session, id)
    }

    fn add_have(&mut self, session: &Session<'_>, id: ObjectId) -> Result<()> {
        self.any_haves = true;
        if let Some(slot) = session.find_have(&id)? {
            self.common.add(slot, id);
        }
        Ok(())
    }

    /// Writes the `acknowledgments` section, and returns whether the pack follows.
    fn acknowledge(&self, session: &Session<'_>, writer: &mut PacketWriter<'_>) -> Result<bool> {
        let mut negotiation = Negotiation::new(session, &self.request.wants.slots)?;
        self.common
            .ids
            .iter()
            .try_for_each(|&id| negotiation.offer(session, id).map(drop))?;
        writer.line(&[b"acknowledgments"])?;
        if negotiation.news.is_empty() {
            writer.line(&[b"NAK"])?;
        }
        negotiation
            .news
            .iter()
            .try_for_each(|id| writer.line(&[b"ACK ", id.hex().as_ref()]))?;
        let is_ready = !self.wait_for_done && negotiation.is_ready()?;
        if is_ready {
            writer.line(&[b"ready"])?;
            writer.delimiter();
        }
        Ok(is_ready)
    }
}
