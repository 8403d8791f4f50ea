//! The conversation of protocol versions 0 and 1.

use bstr::ByteSlice;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, ObjectId, Result};
use packwire_transport::{Connection, Response};

use crate::Fetch;
use crate::negotiator::Negotiator;
use crate::request::{self, Boundary, write_ids};

/// How the server's answer to some `have` lines, or to `done`, ended.
#[derive(PartialEq)]
enum Answer {
    Nak,
    /// An `ACK` with no word after it. The pack comes next.
    Final,
}

struct Talk<'a> {
    fetch: &'a Fetch<'a>,
    connection: &'a mut Connection,
    negotiator: Negotiator<'a>,
    wants: &'a [ObjectId],
    capabilities: String,
    limits: Vec<Vec<u8>>,
    boundary: Boundary,
    is_ready: bool,
}

pub(crate) fn fetch<'a>(
    fetch: &'a Fetch<'a>,
    connection: &'a mut Connection,
    wants: &'a [ObjectId],
    negotiator: Negotiator<'a>,
    receive: impl FnOnce(&mut Connection, bool, Boundary) -> Result<()>,
) -> Result<()> {
    let offers = |name: &str| fetch.greeting.capabilities.has(name);
    let is_stateless = connection.is_stateless();
    if is_stateless && !offers("multi_ack_detailed") {
        return Err(Error::Request(
            "the server cannot negotiate over HTTP: it lacks multi_ack_detailed".into(),
        ));
    }
    let boundary = Boundary::default();
    let capabilities = capabilities(fetch, is_stateless)?;
    let limits = request::limits(fetch, offers)?;
    let mut talk = Talk {
        fetch,
        connection,
        negotiator,
        wants,
        capabilities,
        limits,
        boundary,
        is_ready: false,
    };
    if is_stateless {
        talk.in_rounds(offers("no-done"))
    } else {
        talk.in_one_go()
    }?;
    receive(
        talk.connection,
        offers("side-band-64k") || offers("side-band"),
        talk.boundary,
    )
}

fn capabilities(fetch: &Fetch<'_>, is_stateless: bool) -> Result<String> {
    let options = fetch.options;
    let offers = |name: &str| fetch.greeting.capabilities.has(name);
    let wishes = [
        ("multi_ack_detailed", true),
        ("multi_ack", !offers("multi_ack_detailed")),
        ("no-done", is_stateless),
        ("side-band-64k", true),
        ("side-band", !offers("side-band-64k")),
        ("deepen-relative", options.deepen.relative),
        ("thin-pack", options.thin),
        ("no-progress", !options.show_progress),
        ("include-tag", options.include_tags),
        ("ofs-delta", request::takes_offset_deltas(fetch)?),
        ("deepen-since", true),
        ("deepen-not", true),
        ("filter", options.filter.is_some()),
    ];
    let granted = wishes
        .iter()
        .filter(|(name, is_wanted)| *is_wanted && offers(name))
        .map(|(name, _)| *name);
    Ok(granted
        .chain(fetch.introduction.iter().map(String::as_str))
        .flat_map(|word| [" ", word])
        .collect())
}

/// Ends a batch with a flush, or the whole negotiation with `done`.
fn write_haves(writer: &mut PacketWriter<'_>, haves: &[ObjectId]) -> Result<()> {
    write_ids(writer, "have", haves)?;
    if haves.is_empty() {
        writer.line(&[b"done"])
    } else {
        writer.flush_packet()
    }
}

impl Talk<'_> {
    /// Sends the wants, and `rest` in the same request.
    fn open(&mut self, rest: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>) -> Result<()> {
        self.connection.send(|writer| {
            writer.line(&[
                b"want ",
                self.wants[0].hex().as_ref(),
                self.capabilities.as_bytes(),
            ])?;
            write_ids(writer, "want", &self.wants[1..])?;
            self.limits
                .iter()
                .try_for_each(|line| writer.line(&[line]))?;
            writer.flush_packet().and_then(|()| rest(writer))
        })?;
        // A stateless server says it all again in each round.
        self.boundary = Boundary::default();
        let mut response = self.connection.response();
        while self.fetch.options.deepen.is_asked()
            && let Some(line) = response.line()?
        {
            self.boundary.add_line(self.fetch.repository.hash(), line)?;
        }
        Ok(())
    }

    fn in_one_go(&mut self) -> Result<()> {
        self.open(|_| Ok(()))?;
        let mut unanswered = 0;
        loop {
            let haves = if self.is_ready {
                Vec::new()
            } else {
                self.negotiator.window(false)?
            };
            self.connection.send(|writer| write_haves(writer, &haves))?;
            unanswered += 1;
            if haves.is_empty() {
                break;
            }
            // One batch stays on its way while the answer to the last is read.
            if unanswered == 2 {
                unanswered -= 1;
                if self.read_answer()? == Answer::Final {
                    // Without multi_ack the server has no more to say.
                    return self.connection.send(|writer| write_haves(writer, &[]));
                }
            }
        }
        while unanswered > 0 && self.read_answer()? == Answer::Nak {
            unanswered -= 1;
        }
        Ok(())
    }

    fn in_rounds(&mut self, may_skip_done: bool) -> Result<()> {
        loop {
            let haves = if self.is_ready {
                Vec::new()
            } else {
                self.negotiator.window(true)?
            };
            let common = self.negotiator.common().to_vec();
            self.open(|writer| {
                write_ids(writer, "have", &common).and_then(|()| write_haves(writer, &haves))
            })?;
            if self.read_answer()? == Answer::Final || haves.is_empty() {
                return Ok(());
            }
            if self.is_ready && may_skip_done {
                return self.read_answer().map(drop);
            }
        }
    }

    fn read_answer(&mut self) -> Result<Answer> {
        let mut response = self.connection.response();
        loop {
            let line = response
                .line()?
                .ok_or_else(|| Error::Request("expected ACK/NAK, got a flush packet".into()))?;
            match line.splitn_str(3, " ").collect::<Vec<_>>()[..] {
                [b"NAK"] => return Ok(Answer::Nak),
                [b"ACK", _] => return Ok(Answer::Final),
                [b"ACK", _, b"ready"] => self.is_ready = true,
                [b"ACK", hex, b"common" | b"continue"] => {
                    self.negotiator
                        .acknowledge(&request::parse_id(self.fetch.repository.hash(), hex)?)?;
                }
                _ => return Err(Response::unexpected("ACK/NAK", line)),
            }
        }
    }
}
