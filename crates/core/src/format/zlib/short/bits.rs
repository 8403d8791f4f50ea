//! Reading a deflate stream's bits, lowest first.

#[derive(Clone, Copy)]
pub(super) struct Bits<'a> {
    /// What has not been counted into `buffer`.
    rest: &'a [u8],
    buffer: u64,
    /// How many bits of `buffer` are ready. Only its lowest six bits mean anything.
    count: u32,
}

impl<'a> Bits<'a> {
    pub(super) fn new(input: &'a [u8]) -> Self {
        Self {
            rest: input,
            buffer: 0,
            count: 0,
        }
    }

    /// Makes 56 bits ready. `None` near the end of the input.
    #[inline(always)]
    pub(super) fn refill(&mut self) -> Option<()> {
        self.buffer |= u64::from_le_bytes(*self.rest.first_chunk()?).wrapping_shl(self.count);
        self.rest = &self.rest[(!self.count as usize >> 3) & 7..];
        self.count |= 56;
        Some(())
    }

    #[inline(always)]
    pub(super) fn peek(&self) -> u32 {
        self.buffer as u32
    }

    /// It too heeds only the lowest six bits of `count`, which spares a step between two lookups.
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

    /// The end of `input`, from the next whole byte on.
    pub(super) fn whole_bytes(self, input: &[u8]) -> &[u8] {
        &input[input.len() - self.rest.len() - (self.count as usize >> 3 & 7)..]
    }
}
