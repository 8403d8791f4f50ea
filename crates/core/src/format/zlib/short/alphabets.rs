//! What the symbols of deflate's three alphabets stand for (RFC 1951, 3.2.5 and 3.2.7).

use super::code::Meaning;

const END_OF_BLOCK: usize = 256;

pub(super) static LITERALS_AND_LENGTHS: [Meaning; 288] = {
    let mut meanings = [Meaning::NONE; _];
    let mut symbol = 0;
    let mut length = 3;
    while symbol < 285 {
        meanings[symbol] = match symbol {
            ..END_OF_BLOCK => Meaning::literal(symbol as u8),
            END_OF_BLOCK => Meaning::END_OF_BLOCK,
            _ => {
                let extra_bits = (symbol as u32).saturating_sub(261) / 4;
                length += 1 << extra_bits;
                Meaning::number(length - (1 << extra_bits), extra_bits)
            }
        };
        symbol += 1;
    }
    meanings[285] = Meaning::number(258, 0);
    meanings
};

pub(super) static DISTANCES: [Meaning; 32] = {
    let mut meanings = [Meaning::NONE; _];
    let mut symbol = 0;
    let mut distance = 1;
    while symbol < 30 {
        let extra_bits = (symbol as u32).saturating_sub(2) / 2;
        meanings[symbol] = Meaning::number(distance, extra_bits);
        symbol = symbol + 1;
        distance = distance + (1 << extra_bits);
    }
    meanings
};

pub(super) static WORD_LENGTHS: [Meaning; 19] = {
    let mut meanings = [Meaning::NONE; _];
    let mut symbol = 0;
    while symbol < 19 {
        meanings[symbol] = Meaning::literal(symbol as u8);
        symbol += 1;
    }
    meanings
};
