//! What the symbols of deflate's three alphabets stand for (RFC 1951, 3.2.5 and 3.2.7).

use super::code::TableEntry;

const END_OF_BLOCK: usize = 256;

/// The literal bytes, the end of a block, and the match lengths from 3 to 258.
pub(super) static LITERALS_AND_LENGTHS: [TableEntry; 288] = {
    let mut entries = [TableEntry::NONE; _];
    let mut symbol = 0;
    let mut length = 3;
    while symbol < 285 {
        entries[symbol] = match symbol {
            ..END_OF_BLOCK => TableEntry::literal(symbol as u8),
            END_OF_BLOCK => TableEntry::END_OF_BLOCK,
            _ => {
                let extra_bits = (symbol as u32).saturating_sub(261) / 4;
                let base = length;
                length += 1 << extra_bits;
                TableEntry::number(base, extra_bits)
            }
        };
        symbol += 1;
    }
    entries[285] = TableEntry::number(258, 0);
    entries
};

/// The match distances from 1 to 32,768.
pub(super) static DISTANCES: [TableEntry; 32] = {
    let mut entries = [TableEntry::NONE; _];
    let mut symbol = 0;
    let mut distance = 1;
    while symbol < 30 {
        let extra_bits = (symbol as u32).saturating_sub(2) / 2;
        entries[symbol] = TableEntry::number(distance, extra_bits);
        symbol += 1;
        distance += 1 << extra_bits;
    }
    entries
};

/// The alphabet in which a dynamic block gives its code lengths. Each symbol stands for itself.
pub(super) static CODE_LENGTHS: [TableEntry; 19] = {
    let mut entries = [TableEntry::NONE; _];
    let mut symbol = 0;
    while symbol < 19 {
        entries[symbol] = TableEntry::literal(symbol as u8);
        symbol += 1;
    }
    entries
};
