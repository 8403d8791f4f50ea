//! The capabilities that a version 0 client selects to shape the conversation.
//!
//! They may come in any order, so a weaker one never overrides a stronger one. Unknown ones are
//! ignored. Those that shape the pack are `FetchOption`s.

use packwire_core::wire::Framing;

/// How the server acknowledges the client's haves.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum AckMode {
    /// Only the first common object is acknowledged.
    #[default]
    Single,
    /// `multi_ack`: each common object is acknowledged with `continue`.
    Multi,
    /// `multi_ack_detailed`: each common object is acknowledged with `common`, and `ready` says
    /// that the server has heard enough.
    Detailed,
}

#[derive(Default)]
pub(super) struct ClientCapabilities {
    pub(super) ack_mode: AckMode,
    /// `no-done`: the pack follows `ready`, without a `done` from the client.
    pub(super) no_done: bool,
    pub(super) side_band: Framing,
    /// `filter`: the client may send a `filter` line, if the server allows filters.
    pub(super) filter: bool,
}

impl ClientCapabilities {
    pub(super) fn add(&mut self, capability: &[u8]) {
        match capability {
            b"multi_ack_detailed" => self.ack_mode = AckMode::Detailed,
            b"multi_ack" if self.ack_mode == AckMode::Single => self.ack_mode = AckMode::Multi,
            b"no-done" => self.no_done = true,
            b"side-band-64k" => self.side_band = Framing::Large,
            b"side-band" if self.side_band == Framing::None => self.side_band = Framing::Small,
            b"filter" => self.filter = true,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stronger_capability_wins_in_either_order() {
        for (words, ack_mode, side_band) in [
            ("unknown", AckMode::Single, Framing::None),
            ("multi_ack side-band", AckMode::Multi, Framing::Small),
            (
                "multi_ack multi_ack_detailed",
                AckMode::Detailed,
                Framing::None,
            ),
            (
                "multi_ack_detailed multi_ack",
                AckMode::Detailed,
                Framing::None,
            ),
            ("side-band side-band-64k", AckMode::Single, Framing::Large),
            ("side-band-64k side-band", AckMode::Single, Framing::Large),
        ] {
            let mut capabilities = ClientCapabilities::default();
            for word in words.split(' ') {
                capabilities.add(word.as_bytes());
            }
            assert_eq!(capabilities.ack_mode, ack_mode, "{words}");
            assert!(capabilities.side_band == side_band, "{words}");
        }
    }
}
