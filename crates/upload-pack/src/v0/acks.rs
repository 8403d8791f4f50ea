//! Rounds of `have` lines, answered in one of the three ACK modes.

use packwire_core::text::Quoted;
use packwire_core::wire::{PacketReader, PacketWriter};
use packwire_core::{Error, ObjectId, Result};

use super::Dialect;
use crate::negotiate::Negotiation;
use crate::quota::{Quota, ROUNDS};
use crate::request::{parse_id, split_word};
use crate::session::Session;
use packwire_core::protocol::Mode;

/// Later ones wait for the end of the round, or for a full buffer.
const ACKS_SENT_AT_ONCE: u32 = 4096;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum AckMode {
    /// Only the first common object is acknowledged.
    #[default]
    Single,
    /// Each one is, with `continue`.
    Multi,
    /// Each one is, with `common`, and `ready` says when we have heard enough.
    Detailed,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Outcome {
    SendPack,
    /// A stateless round has been answered.
    NextRequest,
}

fn ack(writer: &mut PacketWriter<'_>, id: &ObjectId, status: &str) -> Result<()> {
    writer.line(&[b"ACK ", id.hex().as_ref(), status.as_bytes()])
}

pub(super) fn negotiate(
    session: &Session<'_>,
    dialect: &Dialect,
    negotiation: &mut Negotiation<'_>,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> Result<Outcome> {
    let mode = dialect.acks;
    let mut last_common = None;
    let mut said_ready = false;
    let mut rounds = Quota::<ROUNDS>::default();
    let mut acks = 0;
    loop {
        rounds.spend("rounds of haves")?;
        let mut any_common = false;
        let mut any_unknown = false;
        while let Some(line) = reader.line_before_flush("the haves")? {
            let id = match split_word(line) {
                (b"have", Some(hex)) => parse_id(session, hex)?,
                (b"done", None) => return conclude(writer, mode, last_common),
                _ => {
                    return Err(Error::Request(format!(
                        "git upload-pack: expected SHA1 list, got {}",
                        Quoted(line)
                    )));
                }
            };
            let status = if negotiation.offer(session, id)? {
                last_common = Some(id);
                any_common = true;
                match mode {
                    AckMode::Single => (negotiation.news.len() == 1).then_some(""),
                    AckMode::Multi => Some(" continue"),
                    AckMode::Detailed => Some(" common"),
                }
            } else {
                // Once we have heard enough, acknowledging everything makes the client stop.
                any_unknown = true;
                let is_ready = mode != AckMode::Single && negotiation.is_ready()?;
                said_ready |= is_ready && mode == AckMode::Detailed;
                is_ready.then_some(if mode == AckMode::Detailed {
                    " ready"
                } else {
                    " continue"
                })
            };
            if let Some(status) = status {
                ack(writer, &id, status)?;
                acks += 1;
                // Some clients never flush, and stop sending only when they see an answer.
                if acks <= ACKS_SENT_AT_ONCE {
                    writer.send()?;
                }
            }
        }

        if let Some(id) =
            last_common.filter(|_| mode == AckMode::Detailed && any_common && !any_unknown)
            && negotiation.is_ready()?
        {
            said_ready = true;
            ack(writer, &id, " ready")?;
        }
        if last_common.is_none() || mode != AckMode::Single {
            writer.line(&[b"NAK"])?;
        }
        if dialect.no_done && said_ready {
            return conclude(writer, mode, last_common);
        }
        if session.mode == Mode::Stateless {
            return Ok(Outcome::NextRequest);
        }
        writer.send()?;
    }
}

/// The last word before the pack.
fn conclude(
    writer: &mut PacketWriter<'_>,
    mode: AckMode,
    last_common: Option<ObjectId>,
) -> Result<Outcome> {
    match last_common {
        None => writer.line(&[b"NAK"])?,
        Some(_) if mode == AckMode::Single => {}
        Some(id) => ack(writer, &id, "")?,
    }
    writer.send().map(|()| Outcome::SendPack)
}
