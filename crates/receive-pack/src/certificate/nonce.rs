//! The nonce of a signed push, which ties a certificate to one repository and one moment, so that it
//! cannot be replayed. It is an HMAC, so checking one needs no stored state.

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

    /// The nonce for the moment `time`.
    ///
    /// The seed is the HMAC's message, and not its key. git computes it that way, and git and packwire
    /// servers behind one address must accept each other's nonces.
    fn text_at(&self, time: u64) -> String {
        fn hex_hmac<M: Mac + KeyInit>(key: &[u8], message: &[u8]) -> String {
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
            HashKind::Sha1 => format!("{time}-{}", hex_hmac::<Hmac<sha1::Sha1>>(&key, &self.seed)),
            HashKind::Sha256 => format!(
                "{time}-{}",
                hex_hmac::<Hmac<sha2::Sha256>>(&key, &self.seed)
            ),
        }
    }

    /// Whether `quoted` is this very nonce.
    pub(super) fn is(&self, quoted: &[u8]) -> bool {
        equal_in_constant_time(self.text.as_bytes(), quoted)
    }

    /// How many seconds before this nonce `quoted` was issued. Returns `None` if it was not issued for
    /// this path with this seed.
    pub(super) fn age_of(&self, quoted: &[u8]) -> Option<i64> {
        let (seconds, _) = quoted.split_once_str("-")?;
        let time = text::parse_decimal(seconds)?;
        if !equal_in_constant_time(self.text_at(time).as_bytes(), quoted) {
            return None;
        }
        Some(self.time.wrapping_sub(time) as i64)
    }
}

/// The time taken must not tell how much of a guess was right.
fn equal_in_constant_time(left: &[u8], right: &[u8]) -> bool {
    if left.len() != right.len() {
        return false;
    }
    let mut differences = 0;
    for (left, right) in left.iter().zip(right) {
        // `black_box` keeps the compiler from stopping at the first difference.
        differences = std::hint::black_box(differences | (left ^ right));
    }
    differences == 0
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_our_own_nonce_has_an_age() {
        let nonce = Nonce::new(HashKind::Sha1, b"/repo", b"seed");
        let earlier = nonce.time - 7;
        for (quoted, age) in [
            (nonce.text.clone(), Some(0)),
            (nonce.text_at(earlier), Some(7)),
            (nonce.text_at(nonce.time + 2), Some(-2)),
            (
                Nonce::new(HashKind::Sha1, b"/other", b"seed").text_at(earlier),
                None,
            ),
            (
                Nonce::new(HashKind::Sha1, b"/repo", b"other").text_at(earlier),
                None,
            ),
            (format!("{earlier}-"), None),
        ] {
            assert_eq!(nonce.age_of(quoted.as_bytes()), age, "{quoted}");
        }
    }
}
