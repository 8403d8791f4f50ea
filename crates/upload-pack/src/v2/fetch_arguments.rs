//! Parsing the arguments of the `fetch` command.
//!
//! An argument of a feature that was not advertised is refused like an unknown line.

use packwire_core::{HashKind, ObjectId};

use crate::error::{ServeResult, unexpected_line};
use crate::lines::{FetchOption, ShallowLine, parse_id, split_word};
use crate::settings::Settings;

/// The features of `fetch` that the operator can turn on.
#[derive(Clone, Copy)]
pub(super) struct FetchFeatures {
    filter: bool,
    ref_in_want: bool,
    sideband_all: bool,
    packfile_uris: bool,
}

impl FetchFeatures {
    pub(super) fn of(settings: &Settings) -> Self {
        Self {
            filter: settings.allow_filter,
            ref_in_want: settings.allow_ref_in_want,
            sideband_all: settings.allow_sideband_all,
            packfile_uris: settings.offer_packfile_uris,
        }
    }

    /// The value of the `fetch` capability.
    pub(super) fn advertisement(self) -> String {
        let mut list = "shallow wait-for-done".to_owned();
        for (is_on, name) in [
            (self.filter, " filter"),
            (self.ref_in_want, " ref-in-want"),
            (self.sideband_all, " sideband-all"),
            (self.packfile_uris, " packfile-uris"),
        ] {
            if is_on {
                list.push_str(name);
            }
        }
        list
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum FetchArgument<'l> {
    Want(ObjectId),
    WantRef(&'l [u8]),
    Have(ObjectId),
    Done,
    WaitForDone,
    Filter(&'l [u8]),
    SidebandAll,
    /// Protocols, separated by commas.
    PackfileUris(&'l [u8]),
    Option(FetchOption),
    Shallow(ShallowLine<'l>),
}

impl<'l> FetchArgument<'l> {
    pub(super) fn parse(
        hash: HashKind,
        features: FetchFeatures,
        line: &'l [u8],
    ) -> ServeResult<Self> {
        Ok(match split_word(line) {
            (b"want", Some(hex)) => Self::Want(parse_id(hash, hex)?),
            (b"want-ref", Some(name)) if features.ref_in_want => Self::WantRef(name),
            (b"have", Some(hex)) => Self::Have(parse_id(hash, hex)?),
            (b"done", None) => Self::Done,
            (b"wait-for-done", None) => Self::WaitForDone,
            (b"filter", Some(spec)) if features.filter => Self::Filter(spec),
            (b"sideband-all", None) if features.sideband_all => Self::SidebandAll,
            (b"packfile-uris", Some(list)) if features.packfile_uris => Self::PackfileUris(list),
            _ => {
                if let Some(option) = FetchOption::parse(line) {
                    Self::Option(option)
                } else if let Some(shallow) = ShallowLine::parse(hash, line)? {
                    Self::Shallow(shallow)
                } else {
                    return Err(unexpected_line(line).into());
                }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn features(are_on: bool) -> FetchFeatures {
        FetchFeatures {
            filter: are_on,
            ref_in_want: are_on,
            sideband_all: are_on,
            packfile_uris: are_on,
        }
    }

    fn parse(features_are_on: bool, line: &str) -> Result<FetchArgument<'_>, String> {
        FetchArgument::parse(HashKind::Sha1, features(features_are_on), line.as_bytes())
            .map_err(|error| error.for_client().unwrap())
    }

    #[test]
    fn the_basic_arguments_need_no_feature() {
        let id = ObjectId::zero(HashKind::Sha1);
        let want = format!("want {id}");
        let have = format!("have {id}");
        for (line, expected) in [
            (want.as_str(), FetchArgument::Want(id)),
            (have.as_str(), FetchArgument::Have(id)),
            ("done", FetchArgument::Done),
            ("wait-for-done", FetchArgument::WaitForDone),
            ("thin-pack", FetchArgument::Option(FetchOption::ThinPack)),
            ("ofs-delta", FetchArgument::Option(FetchOption::OfsDelta)),
            (
                "include-tag",
                FetchArgument::Option(FetchOption::IncludeTag),
            ),
            (
                "no-progress",
                FetchArgument::Option(FetchOption::NoProgress),
            ),
            (
                "deepen-relative",
                FetchArgument::Option(FetchOption::DeepenRelative),
            ),
            ("deepen 3", FetchArgument::Shallow(ShallowLine::Deepen(3))),
        ] {
            assert_eq!(parse(false, line), Ok(expected));
        }
    }

    #[test]
    fn the_others_are_accepted_only_if_advertised() {
        assert_eq!(features(false).advertisement(), "shallow wait-for-done");
        assert_eq!(
            features(true).advertisement(),
            "shallow wait-for-done filter ref-in-want sideband-all packfile-uris"
        );
        for (line, expected) in [
            ("filter blob:none", FetchArgument::Filter(b"blob:none")),
            (
                "want-ref refs/heads/a",
                FetchArgument::WantRef(b"refs/heads/a"),
            ),
            ("sideband-all", FetchArgument::SidebandAll),
            (
                "packfile-uris http,https",
                FetchArgument::PackfileUris(b"http,https"),
            ),
        ] {
            assert_eq!(parse(true, line), Ok(expected));
            assert_eq!(
                parse(false, line),
                Err(format!("unexpected line: '{line}'"))
            );
        }
    }

    #[test]
    fn unknown_and_incomplete_lines_are_refused() {
        for line in [
            "",
            "want",
            "filter",
            "done now",
            "thin-pack yes",
            "multi_ack",
        ] {
            assert_eq!(parse(true, line), Err(format!("unexpected line: '{line}'")));
        }
    }
}
