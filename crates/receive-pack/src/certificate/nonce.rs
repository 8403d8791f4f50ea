//! The value that ties a signed push to one repository and one moment.

use std::time::SystemTime;

use bstr::ByteSlice;
use hmac::{Hmac, KeyInit, Mac};
use packwire_core::{HashKind, text};

pub(crate) struct Nonce {
    /// `SECONDS-HMAC`.
    pub(crate) text: String,
    time: u64,
    hash: HashKind,
    path: Vec<u8>,
    seed: Vec<u8>,
}

impl Nonce {
    pub(crate) fn new(hash: HashKind, path: &[u8], seed: &[u8]) -> Self {
        let time = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_secs();
        let mut nonce = Self {
            text: String::new(),
            time,
            hash,
            path: path.to_vec(),
            seed: seed.to_vec(),
        };
        nonce.text = nonce.text_at(time);
        nonce
    }

    /// The seed is the message rather than the key. That is how git computes it, and servers
    /// of both sorts behind one address must accept each other's nonces.
    fn text_at(&self, time: u64) -> String {
        fn code<M: Mac + KeyInit>(key: &[u8], message: &[u8]) -> String {
            const_hex::encode(
                M::new_from_slice(key)
                    .expect("HMAC takes a key of any length")
                    .chain_update(message)
                    .finalize()
                    .into_bytes(),
            )
        }
        let key = [&self.path[..], format!(":{time}").as_bytes()].concat();
        match self.hash {
            HashKind::Sha1 => format!("{time}-{}", code::<Hmac<sha1::Sha1>>(&key, &self.seed)),
            HashKind::Sha256 => format!("{time}-{}", code::<Hmac<sha2::Sha256>>(&key, &self.seed)),
        }
    }

    pub(super) fn is(&self, quoted: &[u8]) -> bool {
        equal_in_constant_time(self.text.as_bytes(), quoted)
    }

    /// How many seconds before this one `quoted` was issued, if we issued it.
    pub(super) fn age_of(&self, quoted: &[u8]) -> Option<i64> {
        let time = text::parse_decimal(quoted.split_once_str("-")?.0)?;
        equal_in_constant_time(self.text_at(time).as_bytes(), quoted)
            .then(|| self.time.wrapping_sub(time) as i64)
    }
}

/// The time taken must not tell how much of a guess was right.
fn equal_in_constant_time(left: &[u8], right: &[u8]) -> bool {
    left.len() == right.len()
        && left
            .iter()
            .zip(right)
            .fold(0, |differences, (left, right)| {
                std::hint::black_box(differences | left ^ right)
            })
            == 0
}
