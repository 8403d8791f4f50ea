//! Negotiation in protocol versions 0 and 1.
//!
//! Over a pipe or a socket, the wants are sent once and the haves follow in batches. Over stateless
//! RPC the server remembers nothing, so each request repeats the wants and the common commits.

use bstr::ByteSlice;
use packwire_core::wire::PacketWriter;
use packwire_core::{Error, ObjectId, Result};
use packwire_transport::{Connection, Response};

use crate::FetchContext;
use crate::negotiator::Negotiator;
use crate::request::{self, ShallowInfo, write_ids};

/// The line that ended the server's answer to a batch of haves, or to `done`.
#[derive(PartialEq)]
enum AckEnd {
    Nak,
    /// An `ACK` with no status after the id. The pack comes next.
    Final,
}

struct V0Negotiation<'a> {
    fetch: &'a FetchContext<'a>,
    connection: &'a mut Connection,
    negotiator: Negotiator<'a>,
    wants: &'a [ObjectId],
    /// What follows the first want: each capability with a space before it.
    capabilities: String,
    shallow_and_filter_lines: Vec<Vec<u8>>,
    shallow_info: ShallowInfo,
    /// Whether the server has said that it needs no more haves.
    is_ready: bool,
}

/// Negotiates, and then calls `receive` with the connection at the start of the pack, whether the
/// pack comes in a side-band, and the server's shallow lines.
pub(crate) fn fetch<'a>(
    fetch: &'a FetchContext<'a>,
    connection: &'a mut Connection,
    wants: &'a [ObjectId],
    negotiator: Negotiator<'a>,
    receive: impl FnOnce(&mut Connection, bool, ShallowInfo) -> Result<()>,
) -> Result<()> {
    let offers = |name: &str| fetch.advertisement.capabilities.has(name);
    let is_stateless = connection.is_stateless();
    if is_stateless && !offers("multi_ack_detailed") {
        return Err(Error::Request(
            "the server cannot negotiate over HTTP: it lacks multi_ack_detailed".into(),
        ));
    }

    let shallow_info = ShallowInfo::default();
    let capabilities = capabilities(fetch, is_stateless)?;
    let shallow_and_filter_lines = request::shallow_and_filter_lines(fetch, offers)?;
    let mut negotiation = V0Negotiation {
        fetch,
        connection,
        negotiator,
        wants,
        capabilities,
        shallow_and_filter_lines,
        shallow_info,
        is_ready: false,
    };
    if is_stateless {
        negotiation.run_stateless(offers("no-done"))?;
    } else {
        negotiation.run_stateful()?;
    }

    let has_side_band = offers("side-band-64k") || offers("side-band");
    receive(
        negotiation.connection,
        has_side_band,
        negotiation.shallow_info,
    )
}

/// The capabilities to request: those that we want and that the server offers.
fn capabilities(fetch: &FetchContext<'_>, is_stateless: bool) -> Result<String> {
    let options = fetch.options;
    let offers = |name: &str| fetch.advertisement.capabilities.has(name);
    let wanted = [
        ("multi_ack_detailed", true),
        ("multi_ack", !offers("multi_ack_detailed")),
        ("no-done", is_stateless),
        ("side-band-64k", true),
        ("side-band", !offers("side-band-64k")),
        ("deepen-relative", options.deepen.relative),
        ("thin-pack", options.thin),
        ("no-progress", !options.show_progress),
        ("include-tag", options.include_tags),
        ("ofs-delta", request::wants_ofs_deltas(fetch)?),
        ("deepen-since", true),
        ("deepen-not", true),
        ("filter", options.filter.is_some()),
    ];
    let granted = wanted
        .iter()
        .filter(|(name, is_wanted)| *is_wanted && offers(name))
        .map(|(name, _)| *name);
    Ok(granted
        .chain(fetch.client_capabilities.iter().map(String::as_str))
        .flat_map(|word| [" ", word])
        .collect())
}

/// Writes a batch of haves and a flush packet, or `done` if the batch is empty.
fn write_haves(writer: &mut PacketWriter<'_>, haves: &[ObjectId]) -> Result<()> {
    write_ids(writer, "have", haves)?;
    if haves.is_empty() {
        writer.line(&[b"done"])
    } else {
        writer.flush_packet()
    }
}

impl V0Negotiation<'_> {
    /// Sends the wants, followed in the same request by what `rest` writes. Then reads the server's
    /// shallow lines, if we asked to deepen.
    fn send_wants(&mut self, rest: impl FnOnce(&mut PacketWriter<'_>) -> Result<()>) -> Result<()> {
        self.connection.send(|writer| {
            writer.line(&[
                b"want ",
                self.wants[0].hex().as_ref(),
                self.capabilities.as_bytes(),
            ])?;
            write_ids(writer, "want", &self.wants[1..])?;
            for line in &self.shallow_and_filter_lines {
                writer.line(&[line])?;
            }
            writer.flush_packet()?;
            rest(writer)
        })?;

        // A stateless server repeats its shallow lines in each response.
        self.shallow_info = ShallowInfo::default();
        let mut response = self.connection.response();
        while self.fetch.options.deepen.is_requested()
            && let Some(line) = response.line()?
        {
            self.shallow_info
                .add_line(self.fetch.repository.hash(), line)?;
        }
        Ok(())
    }

    /// The next haves to send, or none if it is time for `done`.
    fn next_batch(&mut self, is_stateless: bool) -> Result<Vec<ObjectId>> {
        if self.is_ready {
            return Ok(Vec::new());
        }
        self.negotiator.next_batch(is_stateless)
    }

    fn run_stateful(&mut self) -> Result<()> {
        self.send_wants(|_| Ok(()))?;

        let mut unanswered = 0;
        loop {
            let haves = self.next_batch(false)?;
            self.connection.send(|writer| write_haves(writer, &haves))?;
            unanswered += 1;
            if haves.is_empty() {
                break;
            }
            // Stay one batch ahead of the server's answers, to hide the round trip.
            if unanswered == 2 {
                unanswered -= 1;
                if self.read_acks()? == AckEnd::Final {
                    // A server without multi_ack acknowledges only one commit, so send `done`.
                    return self.connection.send(|writer| write_haves(writer, &[]));
                }
            }
        }

        while unanswered > 0 && self.read_acks()? == AckEnd::Nak {
            unanswered -= 1;
        }
        Ok(())
    }

    /// With `may_skip_done`, which is the `no-done` capability, the pack follows `ready` at once.
    fn run_stateless(&mut self, may_skip_done: bool) -> Result<()> {
        loop {
            let haves = self.next_batch(true)?;
            let common = self.negotiator.common().to_vec();
            self.send_wants(|writer| {
                write_ids(writer, "have", &common)?;
                write_haves(writer, &haves)
            })?;

            if self.read_acks()? == AckEnd::Final || haves.is_empty() {
                return Ok(());
            }
            if self.is_ready && may_skip_done {
                // Only the final ACK is left before the pack.
                self.read_acks()?;
                return Ok(());
            }
        }
    }

    /// Reads the server's answer to one batch, and records the common commits that it names.
    fn read_acks(&mut self) -> Result<AckEnd> {
        let mut response = self.connection.response();
        loop {
            let line = response
                .line()?
                .ok_or_else(|| Error::Request("expected ACK/NAK, got a flush packet".into()))?;
            match line.splitn_str(3, " ").collect::<Vec<_>>()[..] {
                [b"NAK"] => return Ok(AckEnd::Nak),
                [b"ACK", _] => return Ok(AckEnd::Final),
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
