//! Tests of pkt-line and side-band framing, in memory.

use std::io::Write;
use std::sync::mpsc;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::mapped::Mapped;

/// Splits side-band output into frames without the code under test.
fn frames(mut bytes: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    while !bytes.is_empty() {
        let len = usize::from_str_radix(str::from_utf8(&bytes[..4]).unwrap(), 16).unwrap();
        frames.push(&bytes[4..len]);
        bytes = &bytes[len..];
    }
    frames
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn lines_are_read_as_written(lines in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..300), 0..20)) {
        let mut bytes = Vec::new();
        let mut writer = PacketWriter::new(&mut bytes, None);
        for line in &lines {
            writer.line(&[line]).unwrap();
        }
        writer.flush_packet().unwrap();
        let mut input = &bytes[..];
        let mut reader = PacketReader::new(&mut input, None);
        for line in &lines {
            prop_assert_eq!(reader.read().unwrap(), Packet::Line(line));
        }
        prop_assert_eq!(reader.read().unwrap(), Packet::Flush);
        prop_assert_eq!(reader.read().unwrap(), Packet::End);
    }

    #[test]
    fn every_packet_of_any_input_consumes_some(text in "(000[0-9]|[0-9a-f+ x]|\n){0,40}") {
        let mut input = text.as_bytes();
        let mut reader = PacketReader::new(&mut input, None);
        let mut packets = 0;
        while reader.read().is_ok_and(|packet| packet != Packet::End) {
            packets += 1;
            prop_assert!(packets <= text.len() / 4);
        }
    }

    #[test]
    fn side_band_frames_carry_the_data_within_their_limit(len in 0usize..200_000, large: bool, frozen: bool) {
        let data: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(&data).unwrap();
        let mapped = Mapped::open(file.path()).unwrap().unwrap();
        let mut bytes = Vec::new();
        let mut writer = PacketWriter::new(&mut bytes, None);
        let bands = Multiplexer::new(&mut writer, if large { Framing::Large } else { Framing::Small });
        if frozen {
            (&bands).write_frozen(&[mapped.frozen(0..len)]).unwrap();
        } else {
            (&bands).write_all(&data).unwrap();
        }
        let mut carried = Vec::new();
        for frame in frames(&bytes) {
            let limit = if large { 65520 } else { 1000 };
            prop_assert!(frame[0] == 1 && frame.len() + 4 <= limit);
            carried.extend_from_slice(&frame[1..]);
        }
        prop_assert!(carried == data);
    }
}

#[test]
fn a_length_is_exactly_four_hex_digits() {
    for bad in ["+005a", " 005a", "0x05a", "0003", "fff1", "00", "0006a"] {
        assert!(
            PacketReader::new(&mut bad.as_bytes(), None).read().is_err(),
            "{bad}"
        );
    }
    assert_eq!(
        PacketReader::new(&mut &b"000Aabcdef"[..], None)
            .read()
            .unwrap(),
        Packet::Line(b"abcdef")
    );
}

#[test]
fn a_line_too_long_for_a_packet_is_not_written() {
    let mut bytes = Vec::new();
    let mut writer = PacketWriter::new(&mut bytes, None);
    assert!(writer.line(&[&[b'x'; 65516]]).is_err());
    writer.line(&[&[b'x'; 65515]]).unwrap();
    writer.send().unwrap();
    assert_eq!((&bytes[..4], bytes.len()), (&b"fff0"[..], 65520));
}

struct ChannelSink(mpsc::Sender<Vec<u8>>);

impl Write for ChannelSink {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.send(bytes.to_vec()).unwrap();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

impl Sink for ChannelSink {}

#[test]
fn silent_work_is_covered_by_keepalives() {
    for (lines_multiplexed, expected) in [(false, b"0005\x01"), (true, b"0005\x02")] {
        let (sender, written) = mpsc::channel();
        let mut sink = ChannelSink(sender);
        let mut writer = PacketWriter::new(&mut sink, None);
        writer.multiplex_lines(lines_multiplexed);
        let bands = Multiplexer::new(&mut writer, Framing::Large);
        let first = bands.while_working(
            || Some(Duration::from_secs(1)),
            || (),
            || written.recv_timeout(Duration::from_secs(60)),
        );
        assert_eq!(first.unwrap(), expected);
    }
}
