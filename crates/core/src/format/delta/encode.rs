//! Computing a short delta from a base to a target.
//!
//! The base is indexed in a hash table of fixed-size blocks. The target is scanned for those
//! blocks, and each match is greedily extended in both directions. Whatever is not matched is
//! inserted.

use super::{COPY_FLAG, DEFAULT_COPY_LEN};
use crate::format::put_size_varint;

/// The base is indexed in blocks of this size, so shorter repeats go unnoticed.
const BLOCK: usize = 16;
/// How many blocks in one hash bucket are compared, which bounds the work on repetitive data.
const MAX_PROBES: usize = 24;
/// The same bound for [`BaseIndex::similarity`], which needs only an estimate.
const SAMPLE_PROBES: usize = 4;
/// A match this long is taken without looking for a longer one.
const GOOD_MATCH: usize = 2048;
/// The longest copy that every version of git reads.
const MAX_COPY: usize = DEFAULT_COPY_LEN;
/// The most bytes that one insert instruction can hold.
const MAX_INSERT: usize = 0x7f;

/// A hash table of the blocks of a base, which must be under 4 GiB.
pub(crate) struct BaseIndex {
    /// For each bucket, the number of its first block. Blocks count from 1, and 0 means none.
    first: Vec<u32>,
    /// For each block, the number of the next block in the same bucket.
    next: Vec<u32>,
    /// How far a hash is shifted right to give a bucket.
    shift: u32,
}

#[derive(Clone, Copy, Default)]
struct BaseMatch {
    start: usize,
    len: usize,
}

impl BaseIndex {
    pub(crate) fn new(base: &[u8]) -> Self {
        let (blocks, _) = base.as_chunks::<BLOCK>();
        // In a mostly empty table, one well-predicted branch settles most misses. A large base gets
        // a denser table, to save memory.
        let buckets_per_block = if base.len() < 1 << 20 { 2 } else { 1 };
        let buckets = (blocks.len() * buckets_per_block)
            .next_power_of_two()
            .max(16);
        let mut index = Self {
            first: vec![0; buckets],
            next: vec![0; blocks.len()],
            shift: 64 - buckets.ilog2(),
        };

        for (number, block) in blocks.iter().enumerate().rev() {
            // In a run of equal blocks, the first gives the longest match, so only that one is
            // indexed.
            if number == 0 || *block != blocks[number - 1] {
                let bucket = index.bucket(block);
                index.next[number] = std::mem::replace(&mut index.first[bucket], number as u32 + 1);
            }
        }
        index
    }

    /// The size of the table in bytes.
    pub(crate) fn memory(&self) -> usize {
        4 * (self.first.len() + self.next.len())
    }

    /// Multiplicative hashing of the block's two halves.
    #[inline]
    fn bucket(&self, block: &[u8; BLOCK]) -> usize {
        let words = u128::from_le_bytes(*block);
        let mixed = (words as u64)
            .wrapping_mul(0x9e37_79b9_7f4a_7c15)
            .rotate_left(32)
            ^ (words >> 64) as u64;
        (mixed.wrapping_mul(0xd6e8_feb8_6659_fd93) >> self.shift) as usize
    }

    /// Finds the longest prefix of `wanted` that starts at a block of the base and is at least a
    /// block long. It tries at most `probes` blocks, and stops at a match of `enough` bytes.
    #[inline(always)]
    fn longest_match(
        &self,
        base: &[u8],
        wanted: &[u8],
        enough: usize,
        probes: usize,
    ) -> Option<BaseMatch> {
        let block = wanted.first_chunk::<BLOCK>()?;
        let mut link = self.first[self.bucket(block)];
        if link == 0 {
            return None;
        }

        let mut best = BaseMatch::default();
        for _ in 0..probes {
            if link == 0 || best.len >= enough {
                break;
            }
            let start = (link as usize - 1) * BLOCK;
            // Most candidates differ at the byte that they need in order to beat the best match.
            if base.get(start + best.len) == wanted.get(best.len)
                && base[start..].first_chunk() == Some(block)
            {
                let len = common_prefix(&base[start..], wanted);
                if len > best.len {
                    best = BaseMatch { start, len };
                }
            }
            link = self.next[link as usize - 1];
        }
        if best.len > 0 { Some(best) } else { None }
    }

    /// Estimates from a few samples what fraction of `target` is in the base, from 0 to 1. This
    /// costs far less than encoding against a base that turns out to be unrelated.
    pub(crate) fn similarity(&self, base: &[u8], target: &[u8]) -> f32 {
        const SPAN: usize = 4 * BLOCK;
        let samples = (target.len() / SPAN).clamp(1, 32);

        let mut matched = 0;
        let mut possible = 1;
        for sample in 0..samples {
            let start = sample * (target.len() / samples);
            // Among any `BLOCK` consecutive offsets, one is aligned with the blocks of the base.
            let spans = (start..target.len().min(start + BLOCK))
                .map(|offset| &target[offset..target.len().min(offset + SPAN)]);
            let mut best = 0;
            for span in spans {
                if let Some(found) = self.longest_match(base, span, span.len(), SAMPLE_PROBES) {
                    best = best.max(found.len);
                }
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

        let mut offset = 0;
        let mut unmatched_from = 0;
        while offset + BLOCK <= target.len() {
            let Some(found) = self.longest_match(base, &target[offset..], GOOD_MATCH, MAX_PROBES)
            else {
                let unmatched = offset - unmatched_from;
                // The next match may extend backwards, so the last few unmatched bytes are not
                // counted.
                if out.len() + unmatched.saturating_sub(2 * BLOCK) > limit {
                    return false;
                }
                // Take longer steps through a long stretch without matches. An odd step still
                // reaches every alignment with the blocks.
                offset += 1 + 2 * (unmatched >> 12).min(15);
                continue;
            };

            // Extend the match backwards over the bytes that would otherwise be inserted.
            let back = common_suffix(&base[..found.start], &target[unmatched_from..offset]);
            put_inserts(out, &target[unmatched_from..offset - back]);
            put_copies(out, found.start - back, found.len + back);
            offset += found.len;
            unmatched_from = offset;
        }

        put_inserts(out, &target[unmatched_from..]);
        out.len() <= limit
    }
}

#[inline]
fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    let (left_words, _) = left.as_chunks::<16>();
    let (right_words, _) = right.as_chunks::<16>();
    let mut len = 0;
    for (left, right) in left_words.iter().zip(right_words) {
        let difference = u128::from_le_bytes(*left) ^ u128::from_le_bytes(*right);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 16;
    }

    let tail = left[len..].iter().zip(&right[len..]);
    len + tail.take_while(|(left, right)| left == right).count()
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
        let offset = (start + done) as u64;
        // A copy of `DEFAULT_COPY_LEN` bytes is written with a length of zero.
        let len_field = ((len - done).min(MAX_COPY) % DEFAULT_COPY_LEN) as u64;
        let fields = offset | len_field << 32;

        let code_index = out.len();
        out.push(COPY_FLAG);
        for (number, byte) in fields.to_le_bytes().into_iter().enumerate() {
            if byte != 0 {
                out[code_index] |= 1 << number;
                out.push(byte);
            }
        }
    }
}
