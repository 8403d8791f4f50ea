//! Finding a short delta from one object to another.

use crate::format::put_size_varint;

/// The base is indexed in blocks of this size, so shorter repeats go unnoticed.
const BLOCK: usize = 16;
/// How many blocks with one hash are compared, which bounds the work on repetitive data.
const MAX_PROBES: usize = 24;
const SAMPLE_PROBES: usize = 4;
/// A match this long is taken without looking for a longer one.
const GOOD_MATCH: usize = 2048;
/// The longest copy that every version of git reads.
const MAX_COPY: usize = 0x10000;
const MAX_INSERT: usize = 0x7f;

/// A hash table of the blocks of a base, which must be under 4 GiB.
pub(crate) struct BaseIndex {
    /// For each hash, its first block, counted from 1.
    first: Vec<u32>,
    /// For each block, the next with the same hash, counted from 1.
    next: Vec<u32>,
    shift: u32,
}

#[derive(Clone, Copy, Default)]
struct Match {
    start: usize,
    len: usize,
}

impl BaseIndex {
    pub(crate) fn new(base: &[u8]) -> Self {
        let (blocks, _) = base.as_chunks::<BLOCK>();
        // Mostly empty, so that a miss is usually settled by one well-predicted branch.
        let buckets = (blocks.len() * if base.len() < 1 << 20 { 2 } else { 1 })
            .next_power_of_two()
            .max(16);
        let mut index = Self {
            first: vec![0; buckets],
            next: vec![0; blocks.len()],
            shift: 64 - buckets.ilog2(),
        };
        for (number, block) in blocks.iter().enumerate().rev() {
            // Of a run of equal blocks the first gives the longest match.
            if number == 0 || *block != blocks[number - 1] {
                let bucket = index.bucket(block);
                index.next[number] = std::mem::replace(&mut index.first[bucket], number as u32 + 1);
            }
        }
        index
    }

    pub(crate) fn memory(&self) -> usize {
        4 * (self.first.len() + self.next.len())
    }

    #[inline]
    fn bucket(&self, block: &[u8; BLOCK]) -> usize {
        let words = u128::from_le_bytes(*block);
        let mixed = (words as u64)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(32)
            ^ (words >> 64) as u64;
        (mixed.wrapping_mul(0xd6e8_feb8_6659_fd93) >> self.shift) as usize
    }

    /// The longest stretch of the base that `wanted` starts with, if it is a block or more.
    #[inline(always)]
    fn longest_match(
        &self,
        base: &[u8],
        wanted: &[u8],
        enough: usize,
        probes: usize,
    ) -> Option<Match> {
        let block = wanted.first_chunk::<BLOCK>()?;
        let mut link = self.first[self.bucket(block)];
        if link == 0 {
            return None;
        }
        let mut best = Match::default();
        for _ in 0..probes {
            if link == 0 || best.len >= enough {
                break;
            }
            let start = (link as usize - 1) * BLOCK;
            // Most candidates fail at the byte where they would have to beat the best.
            if base.get(start + best.len) == wanted.get(best.len)
                && base[start..].first_chunk() == Some(block)
            {
                let len = common_prefix(&base[start..], wanted);
                if len > best.len {
                    best = Match { start, len };
                }
            }
            link = self.next[link as usize - 1];
        }
        (best.len > 0).then_some(best)
    }

    /// Roughly how much of `target` the base holds, from 0 to 1, judged by a few samples.
    /// It costs far less than encoding against a base that turns out to be unrelated.
    pub(crate) fn likeness(&self, base: &[u8], target: &[u8]) -> f32 {
        const SPAN: usize = 4 * BLOCK;
        let samples = (target.len() / SPAN).clamp(1, 32);
        let mut matched = 0;
        let mut possible = 1;
        for sample in 0..samples {
            let start = sample * (target.len() / samples);
            // One of any BLOCK places in a row lines up with the blocks of the base.
            let spans = (start..target.len().min(start + BLOCK))
                .map(|place| &target[place..target.len().min(place + SPAN)]);
            let mut best = 0;
            for span in spans {
                best = best.max(
                    self.longest_match(base, span, span.len(), SAMPLE_PROBES)
                        .map_or(0, |found| found.len),
                );
                if best >= span.len() {
                    break;
                }
            }
            matched += best;
            possible += SPAN.min(target.len() - start);
        }
        matched as f32 / possible as f32
    }

    /// Writes to `out` a delta from `base` to `target`. Gives up, returning false, as soon
    /// as it would be longer than `limit`.
    pub(crate) fn encode(
        &self,
        base: &[u8],
        target: &[u8],
        limit: usize,
        out: &mut Vec<u8>,
    ) -> bool {
        out.clear();
        put_size_varint(out, base.len() as u64);
        put_size_varint(out, target.len() as u64);
        let mut place = 0;
        let mut unmatched_from = 0;
        while place + BLOCK <= target.len() {
            let Some(found) = self.longest_match(base, &target[place..], GOOD_MATCH, MAX_PROBES)
            else {
                let unmatched = place - unmatched_from;
                if out.len() + unmatched.saturating_sub(2 * BLOCK) > limit {
                    return false;
                }
                // Hurry through long new stretches. An odd step still meets every alignment.
                place += 1 + 2 * (unmatched >> 12).min(15);
                continue;
            };
            let back = common_suffix(&base[..found.start], &target[unmatched_from..place]);
            put_inserts(out, &target[unmatched_from..place - back]);
            put_copies(out, found.start - back, found.len + back);
            place += found.len;
            unmatched_from = place;
        }
        put_inserts(out, &target[unmatched_from..]);
        out.len() <= limit
    }
}

#[inline]
fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    let mut len = 0;
    for (left, right) in left
        .as_chunks::<16>()
        .0
        .iter()
        .zip(right.as_chunks::<16>().0)
    {
        let difference = u128::from_le_bytes(*left) ^ u128::from_le_bytes(*right);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 16;
    }
    len + left[len..]
        .iter()
        .zip(&right[len..])
        .take_while(|(left, right)| left == right)
        .count()
}

fn common_suffix(left: &[u8], right: &[u8]) -> usize {
    left.iter()
        .rev()
        .zip(right.iter().rev())
        .take_while(|(left, right)| left == right)
        .count()
}

fn put_inserts(out: &mut Vec<u8>, bytes: &[u8]) {
    for piece in bytes.chunks(MAX_INSERT) {
        out.push(piece.len() as u8);
        out.extend_from_slice(piece);
    }
}

fn put_copies(out: &mut Vec<u8>, start: usize, len: usize) {
    for done in (0..len).step_by(MAX_COPY) {
        // A length of zero stands for MAX_COPY, and zero bytes are left out.
        let fields = (start + done) as u64 | (((len - done).min(MAX_COPY) % MAX_COPY) as u64) << 32;
        let code_place = out.len();
        out.push(0x80);
        for (number, byte) in fields
            .to_le_bytes()
            .into_iter()
            .enumerate()
            .filter(|&(_, byte)| byte != 0)
        {
            out[code_place] |= 1 << number;
            out.push(byte);
        }
    }
}
