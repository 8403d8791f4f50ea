//! Version 0's rounds of `have` lines, answered in one of the three acknowledgment modes.
//!
//! The client counts on exactly the `ACK` and `NAK` lines that its mode prescribes. One more or one
//! fewer makes it wait forever, or misread the start of the pack.

use packwire_core::text::Quoted;
use packwire_core::wire::{PacketReader, PacketWriter};
use packwire_core::{HashKind, ObjectId, Result};

use super::capabilities::{AckMode, ClientCapabilities};
use crate::error::{ServeError, ServeResult};
use crate::lines::{parse_id, split_word};
use crate::negotiate::HaveTracker;
use crate::quota::{MAX_ROUNDS, Quota};

/// This many `ACK` lines are sent without delay. Later ones wait for the end of the round, or
/// until the buffer is full.
const MAX_UNBUFFERED_ACKS: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum NegotiationEnd {
    SendPack,
    /// A stateless round has been answered, and the client will go on in a new request.
    NextRequest,
}

/// The word after the id in an `ACK` line.
#[derive(Clone, Copy, PartialEq, Eq)]
enum AckStatus {
    /// No word: the only `ACK` of the single mode, or the final `ACK` of the others.
    Plain,
    Continue,
    Common,
    Ready,
}

/// Reads haves and answers them, until the pack is due or a stateless request ends.
pub(super) fn negotiate(
    tracker: &mut impl HaveTracker,
    capabilities: &ClientCapabilities,
    hash: HashKind,
    is_stateless: bool,
    reader: &mut PacketReader<'_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<NegotiationEnd> {
    let mode = capabilities.ack_mode;
    let mut last_common = None;
    let mut said_ready = false;
    let mut rounds = Quota::<MAX_ROUNDS>::default();
    let mut acks = 0;
    loop {
        rounds.spend("rounds of haves")?;
        let mut any_common = false;
        let mut any_unknown = false;
        while let Some(line) = reader.line_before_flush("the haves")? {
            let id = match split_word(line) {
                (b"have", Some(hex)) => parse_id(hash, hex)?,
                (b"done", None) => return finish(writer, mode, last_common),
                _ => {
                    let reason = format!("expected SHA1 list, got {}", Quoted(line));
                    return Err(ServeError::Refused(reason));
                }
            };

            let is_common = tracker.add_have(id)?;
            let status = if is_common {
                last_common = Some(id);
                any_common = true;
                status_of_common(tracker, mode)
            } else {
                any_unknown = true;
                status_of_unknown(tracker, mode)?
            };
            let Some(status) = status else {
                continue;
            };

            if status == AckStatus::Ready {
                said_ready = true;
            }
            write_ack(writer, &id, status)?;
            acks += 1;
            // Some clients never send a flush packet, and stop only when they see an answer.
            if acks <= MAX_UNBUFFERED_ACKS {
                writer.send()?;
            }
        }

        // A round of only common haves has had no chance yet to say `ready`.
        if mode == AckMode::Detailed
            && any_common
            && !any_unknown
            && let Some(id) = last_common
            && tracker.is_ready()?
        {
            said_ready = true;
            write_ack(writer, &id, AckStatus::Ready)?;
        }
        if last_common.is_none() || mode != AckMode::Single {
            writer.line(&[b"NAK"])?;
        }

        if capabilities.no_done && said_ready {
            return finish(writer, mode, last_common);
        }
        if is_stateless {
            return Ok(NegotiationEnd::NextRequest);
        }
        writer.send()?;
    }
}

/// How to acknowledge a have that is common, if at all.
fn status_of_common(tracker: &impl HaveTracker, mode: AckMode) -> Option<AckStatus> {
    match mode {
        AckMode::Single if tracker.new_common().len() == 1 => Some(AckStatus::Plain),
        AckMode::Single => None,
        AckMode::Multi => Some(AckStatus::Continue),
        AckMode::Detailed => Some(AckStatus::Common),
    }
}

/// How to acknowledge a have that the repository lacks, if at all. Once the server is ready, it
/// acknowledges these too, which makes the client stop walking its history.
fn status_of_unknown(tracker: &mut impl HaveTracker, mode: AckMode) -> Result<Option<AckStatus>> {
    let status = match mode {
        AckMode::Single => return Ok(None),
        AckMode::Multi => AckStatus::Continue,
        AckMode::Detailed => AckStatus::Ready,
    };
    if !tracker.is_ready()? {
        return Ok(None);
    }
    Ok(Some(status))
}

/// Writes the last line before the pack.
fn finish(
    writer: &mut PacketWriter<'_>,
    mode: AckMode,
    last_common: Option<ObjectId>,
) -> ServeResult<NegotiationEnd> {
    match last_common {
        None => writer.line(&[b"NAK"])?,
        // This mode has already sent its only `ACK`.
        Some(_) if mode == AckMode::Single => {}
        Some(id) => write_ack(writer, &id, AckStatus::Plain)?,
    }
    writer.send()?;
    Ok(NegotiationEnd::SendPack)
}

fn write_ack(writer: &mut PacketWriter<'_>, id: &ObjectId, status: AckStatus) -> Result<()> {
    let suffix: &[u8] = match status {
        AckStatus::Plain => b"",
        AckStatus::Continue => b" continue",
        AckStatus::Common => b" common",
        AckStatus::Ready => b" ready",
    };
    writer.line(&[b"ACK ", id.hex().as_ref(), suffix])
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A repository that has the objects `a` and `b`, and is ready once the client has `b`.
    #[derive(Default)]
    struct TwoCommits(Vec<ObjectId>);

    fn id(digit: &str) -> ObjectId {
        ObjectId::from_hex(HashKind::Sha1, digit.repeat(40).as_bytes()).unwrap()
    }

    impl HaveTracker for TwoCommits {
        fn add_have(&mut self, have: ObjectId) -> Result<bool> {
            let is_common = have == id("a") || have == id("b");
            if is_common {
                self.0.push(have);
            }
            Ok(is_common)
        }

        fn new_common(&self) -> &[ObjectId] {
            &self.0
        }

        fn is_ready(&mut self) -> Result<bool> {
            Ok(self.0.contains(&id("b")))
        }
    }

    /// Plays the words of `script`, where a hex digit is a have and `/` is a flush packet. Returns
    /// the answers, with each id shortened to its digit.
    fn play(
        offered: &str,
        is_stateless: bool,
        script: &str,
    ) -> (String, ServeResult<NegotiationEnd>) {
        let mut capabilities = ClientCapabilities::default();
        for word in offered.split(' ') {
            capabilities.add(word.as_bytes());
        }
        let packet = |line: &str| format!("{:04x}{line}\n", line.len() + 5);
        let input: String = script
            .split(' ')
            .map(|word| match word {
                "/" => "0000".to_owned(),
                _ if word.len() == 1 => packet(&format!("have {}", id(word))),
                _ => packet(word),
            })
            .collect();

        let mut input = input.as_bytes();
        let mut output = Vec::new();
        let mut writer = PacketWriter::new(&mut output, None);
        let mut reader = PacketReader::new(&mut input, None);
        let mut tracker = TwoCommits::default();
        let end = negotiate(
            &mut tracker,
            &capabilities,
            HashKind::Sha1,
            is_stateless,
            &mut reader,
            &mut writer,
        );
        writer.send().unwrap();

        let output = String::from_utf8(output).unwrap();
        let lines: Vec<_> = output.lines().map(|packet| &packet[4..]).collect();
        let mut answers = lines.join(", ");
        for digit in ["a", "b", "1", "2"] {
            answers = answers.replace(&digit.repeat(40), digit);
        }
        (answers, end)
    }

    #[test]
    fn each_mode_gives_its_own_answers() {
        const DETAILED: &str = "multi_ack_detailed";
        for (offered, script, expected) in [
            ("", "done", "NAK"),
            ("", "1 / 2 / done", "NAK, NAK, NAK"),
            ("", "1 / a b / 2 / done", "NAK, ACK a"),
            ("multi_ack", "1 / done", "NAK, NAK"),
            ("multi_ack", "a 1 / done", "ACK a continue, NAK, ACK a"),
            (
                "multi_ack",
                "a b 1 / done",
                "ACK a continue, ACK b continue, ACK 1 continue, NAK, ACK b",
            ),
            (DETAILED, "1 / done", "NAK, NAK"),
            (DETAILED, "a 1 / done", "ACK a common, NAK, ACK a"),
            (
                DETAILED,
                "b 1 / done",
                "ACK b common, ACK 1 ready, NAK, ACK b",
            ),
            (
                DETAILED,
                "b / done",
                "ACK b common, ACK b ready, NAK, ACK b",
            ),
            (DETAILED, "1 b / done", "ACK b common, NAK, ACK b"),
            (DETAILED, "a done", "ACK a common, ACK a"),
        ] {
            let (answers, end) = play(offered, false, script);
            assert_eq!(answers, expected, "{offered}: {script}");
            assert_eq!(
                end.unwrap(),
                NegotiationEnd::SendPack,
                "{offered}: {script}"
            );
        }
    }

    #[test]
    fn a_stateless_round_gets_the_pack_only_by_done_or_no_done() {
        use NegotiationEnd::{NextRequest, SendPack};
        const NO_DONE: &str = "multi_ack_detailed no-done";
        for (offered, script, expected, expected_end) in [
            (
                "multi_ack_detailed",
                "b /",
                "ACK b common, ACK b ready, NAK",
                NextRequest,
            ),
            (
                "multi_ack_detailed",
                "b done",
                "ACK b common, ACK b",
                SendPack,
            ),
            (NO_DONE, "a /", "ACK a common, NAK", NextRequest),
            (
                NO_DONE,
                "b /",
                "ACK b common, ACK b ready, NAK, ACK b",
                SendPack,
            ),
            (
                "multi_ack no-done",
                "b 1 /",
                "ACK b continue, ACK 1 continue, NAK",
                NextRequest,
            ),
        ] {
            let (answers, end) = play(offered, true, script);
            assert_eq!(answers, expected, "{offered}: {script}");
            assert_eq!(end.unwrap(), expected_end, "{offered}: {script}");
        }
    }

    #[test]
    fn any_other_line_is_refused() {
        let (_, end) = play("", false, "want");
        assert_eq!(
            end.unwrap_err().for_client().unwrap(),
            "upload-pack: expected SHA1 list, got 'want'"
        );
    }
}
