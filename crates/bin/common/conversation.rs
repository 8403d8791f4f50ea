//! For the two pack services: which part of a conversation to hold.

use std::ffi::OsString;

use packwire_core::protocol::Mode;

// The flags that choose which part of a conversation a service holds.
#[derive(clap::Args, Default)]
pub(crate) struct Conversation {
    /// Answer one request, without advertising first
    #[arg(long)]
    stateless_rpc: bool,
    /// Advertise refs or capabilities, then stop
    #[arg(long, visible_alias = "http-backend-info-refs")]
    advertise_refs: bool,
    #[arg(long, hide = true, overrides_with = "stateless_rpc")]
    no_stateless_rpc: bool,
    #[arg(
        long,
        hide = true,
        overrides_with = "advertise_refs",
        alias = "no-http-backend-info-refs"
    )]
    no_advertise_refs: bool,
}

impl Conversation {
    /// For arguments that are nothing but these flags in full, and then a path.
    pub(crate) fn of_usual_call(arguments: &[OsString]) -> Option<(Self, OsString)> {
        let (path, flags) = arguments
            .split_last()
            .filter(|(path, _)| !path.as_encoded_bytes().starts_with(b"-"))?;
        let mut conversation = Self::default();
        for flag in flags {
            match flag.as_encoded_bytes() {
                b"--stateless-rpc" => conversation.stateless_rpc = true,
                b"--advertise-refs" | b"--http-backend-info-refs" => {
                    conversation.advertise_refs = true
                }
                _ => return None,
            }
        }
        Some((conversation, path.clone()))
    }

    pub(crate) fn mode(&self) -> Mode {
        match (self.advertise_refs, self.stateless_rpc) {
            (true, _) => Mode::Advertise,
            (false, true) => Mode::Stateless,
            (false, false) => Mode::Stateful,
        }
    }
}
