//! Tests that compare the short inflater with `zlib-rs`.

use proptest::collection::vec;
use proptest::prelude::*;
use zlib_rs::{Deflate, DeflateFlush};

use super::super::Inflater;
use super::ShortInflater;

const SPARE: [u8; 16] = [0; _];

/// Generates text with matches at short and long distances. Its byte frequencies are so uneven that
/// some bytes get long code words.
fn text() -> impl Strategy<Value = Vec<u8>> {
    vec(
        (vec(any::<u32>(), 0..300), 1usize..20_000, 0usize..300),
        0..40,
    )
    .prop_map(|pieces| {
        let mut text = Vec::new();
        for (literals, distance, len) in pieces {
            text.extend(
                literals
                    .iter()
                    .map(|bits| bits.trailing_zeros() as u8 * 7 + (bits >> 30) as u8),
            );
            let distance = (distance >> (len % 16)).clamp(1, text.len().max(1));
            for _ in 0..len.min(300 * text.len()) {
                text.push(text[text.len() - distance]);
            }
        }
        text
    })
}

/// Compresses `text` with a block boundary at `split`, followed by an empty stored block.
fn deflate(text: &[u8], level: i32, split: usize) -> Vec<u8> {
    let mut deflate = Deflate::new(level, true, 15);
    let mut stream = vec![0; 2 * text.len() + 100];
    let (first, second) = text.split_at(split % (text.len() + 1));
    for (piece, flush) in [
        (first, DeflateFlush::SyncFlush),
        (second, DeflateFlush::Finish),
    ] {
        deflate
            .compress(piece, &mut stream[deflate.total_out() as usize..], flush)
            .unwrap();
    }
    stream.truncate(deflate.total_out() as usize);
    stream
}

/// The content, and how many bytes are left after the stream.
fn decode(decoder: &mut ShortInflater, mut input: &[u8], room: usize) -> Option<(Vec<u8>, usize)> {
    let mut out = vec![0xee; room];
    decoder
        .decode(&mut input, &mut out)
        .map(|written| (out[..written].to_vec(), input.len()))
}

fn by_library(mut input: &[u8], room: usize) -> Option<(Vec<u8>, usize)> {
    let mut inflater = Inflater::new();
    let mut out = vec![0; room + 1];
    let written = inflater.fill(&mut input, &mut out).ok()?;
    inflater
        .is_finished()
        .then(|| (out[..written].to_vec(), input.len()))
}

proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn whatever_a_deflater_writes_is_accepted(text in text(), level in 0..10, split: usize) {
        let input = [&deflate(&text, level, split)[..], &SPARE].concat();
        prop_assert!(decode(&mut ShortInflater::default(), &input, text.len() + 32) == Some((text, SPARE.len())));
    }

    #[test]
    fn truncated_input_and_too_little_room_are_declined(text in text(), level in 0..10, split: usize) {
        let stream = deflate(&text, level, 0);
        let mut decoder = ShortInflater::default();
        prop_assert!(decode(&mut decoder, &stream[..split % stream.len()], text.len() + 32).is_none());
        prop_assert!(text.is_empty() || decode(&mut decoder, &[&stream[..], &SPARE].concat(), split % text.len()).is_none());
    }
}

#[test]
fn the_result_agrees_with_the_library_on_any_flipped_bit() {
    let text = (0..300u32)
        .flat_map(|number| format!("{} ", number * number % 97).into_bytes())
        .collect::<Vec<_>>();
    let mut decoder = ShortInflater::default();
    for level in [0, 1, 6] {
        let mut input = [&deflate(&text, level, 20)[..], &SPARE].concat();
        let room = 2 * text.len();
        let mut taken = 0;
        for bit in 0..8 * (input.len() - SPARE.len()) {
            input[bit / 8] ^= 1 << (bit % 8);
            if let Some(outcome) = decode(&mut decoder, &input, room) {
                assert!(
                    Some(outcome) == by_library(&input, room),
                    "level {level}, bit {bit}"
                );
                taken += 1;
            }
            input[bit / 8] ^= 1 << (bit % 8);
        }
        assert!(taken > 0, "the bits that pad a block mean nothing");
    }
}

/// An empty stream of one block, whose header gives these lengths of code words.
fn block_with_codes(literals: &[u32], distances: &[u32]) -> Vec<u8> {
    let mut bits = Vec::new();
    let mut put =
        |value: u32, count: u32| bits.extend((0..count).map(|bit| (value >> bit & 1) as u8));
    put(0b101, 3);
    put(literals.len() as u32 - 257, 5);
    put(distances.len() as u32 - 1, 5);
    put(15, 4);
    // The three repeat symbols come first, and get no code words. Each length gets a four-bit word.
    for index in 0..19 {
        put(if index < 3 { 0 } else { 4 }, 3);
    }
    for length in literals.iter().chain(distances) {
        put(length.reverse_bits() >> 28, 4);
    }
    put(0, literals[256]);
    let bytes = bits
        .chunks(8)
        .map(|byte| byte.iter().rev().fold(0, |all, bit| all << 1 | bit));
    [0x78, 0x9c]
        .into_iter()
        .chain(bytes)
        .chain([0, 0, 0, 1])
        .chain(SPARE)
        .collect()
}

#[test]
fn codes_that_zlib_refuses_are_declined_though_the_content_is_sound() {
    let literals = |count: usize, after_end: &[u32]| {
        let mut lengths = [&[0; 256][..], &[1], after_end].concat();
        lengths.resize(count, 0);
        lengths
    };
    let outcomes = |literals: &[u32], distances: &[u32]| {
        let input = block_with_codes(literals, distances);
        [
            decode(&mut ShortInflater::default(), &input, 32),
            by_library(&input, 32),
        ]
        .map(|outcome| outcome.is_some())
    };
    assert_eq!(outcomes(&literals(286, &[1]), &[1, 1]), [true; 2]);
    assert_eq!(
        outcomes(&literals(287, &[1]), &[1, 1]),
        [false; 2],
        "too many lengths"
    );
    assert_eq!(
        outcomes(&literals(258, &[1]), &[&[1, 1][..], &[0; 29]].concat()),
        [false; 2],
        "too many distances"
    );
    assert_eq!(
        outcomes(&literals(258, &[2]), &[1, 1]),
        [false; 2],
        "too few words"
    );
    assert_eq!(
        outcomes(&literals(259, &[1, 1]), &[1, 1]),
        [false; 2],
        "too many words"
    );
    assert_eq!(
        outcomes(&literals(258, &[1]), &[1, 2]),
        [false; 2],
        "too few words for distances"
    );
}
