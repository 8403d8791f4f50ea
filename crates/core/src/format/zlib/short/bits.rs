//! Reading the bits of a deflate stream, lowest first.
//!
//! Only [`BitReader::refill`] checks for the end of the input, so a caller must not consume more
//! than 56 bits between two refills.

#[derive(Clone, Copy)]
pub(super) struct BitReader<'a> {
    /// The input that `count` does not cover yet.
    rest: &'a [u8],
    buffer: u64,
    /// How many bits of `buffer` are ready. Only the lowest six bits of this field are meaningful.
    count: u32,
}

impl<'a> BitReader<'a> {
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self {
            rest: input,
            buffer: 0,
            count: 0,
        }
    }

    /// Makes at least 56 bits ready, without branching on `count`. Returns `None` if fewer than
    /// eight bytes of input are left.
    #[inline(always)]
    pub(super) fn refill(&mut self) -> Option<()> {
        self.buffer |= u64::from_le_bytes(*self.rest.first_chunk()?).wrapping_shl(self.count);
        // This is `(63 - count) / 8`: the number of whole bytes that fitted in the buffer.
        let bytes_added = (!self.count as usize >> 3) & 7;
        self.rest = &self.rest[bytes_added..];
        self.count |= 56;
        Some(())
    }

    /// The next 32 bits, which are not consumed.
    #[inline(always)]
    pub(super) fn peek(&self) -> u32 {
        self.buffer as u32
    }

    /// Consumes `count` bits. Only the lowest six bits of `count` matter, so a caller can pass a
    /// whole table entry. That saves a masking step between two look-ups.
    #[inline(always)]
    pub(super) fn skip(&mut self, count: u32) {
        self.buffer = self.buffer.wrapping_shr(count);
        self.count = self.count.wrapping_sub(count);
    }

    #[inline(always)]
    pub(super) fn take(&mut self, count: u32) -> usize {
        let value = self.peek() & ((1 << count) - 1);
        self.skip(count);
        value as usize
    }

    /// The unread part of `input`, from the next byte boundary. `input` must end where this
    /// reader's input does.
    pub(super) fn whole_bytes(self, input: &[u8]) -> &[u8] {
        let buffered_bytes = self.count as usize >> 3 & 7;
        &input[input.len() - self.rest.len() - buffered_bytes..]
    }
}
