//! `--stateless-rpc` and `--advertise-refs`, shared by `git-upload-pack` and `git-receive-pack`.

use std::ffi::OsString;

use packwire_core::protocol::Mode;

// This has no doc comment, because clap would use one as the description of the program.
#[derive(clap::Args, Default)]
pub(crate) struct ModeFlags {
    /// Answer one request, without sending the advertisement first
    #[arg(long)]
    stateless_rpc: bool,
    /// Send the advertisement, then exit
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

impl ModeFlags {
    /// Parses arguments that consist only of these flags, unabbreviated, and then a path. Returns
    /// `None` for anything else, which is left to clap.
    pub(crate) fn parse_fast(arguments: &[OsString]) -> Option<(Self, OsString)> {
        let (path, flags) = arguments.split_last()?;
        if path.as_encoded_bytes().starts_with(b"-") {
            return None;
        }
        let mut mode_flags = Self::default();
        for flag in flags {
            match flag.as_encoded_bytes() {
                b"--stateless-rpc" => mode_flags.stateless_rpc = true,
                b"--advertise-refs" | b"--http-backend-info-refs" => {
                    mode_flags.advertise_refs = true
                }
                _ => return None,
            }
        }
        Some((mode_flags, path.clone()))
    }

    pub(crate) fn mode(&self) -> Mode {
        match (self.advertise_refs, self.stateless_rpc) {
            (true, _) => Mode::Advertise,
            (false, true) => Mode::Stateless,
            (false, false) => Mode::Stateful,
        }
    }
}
