//! The options of a fetch, and the parsing of those that are given as text.

use bstr::ByteSlice;
use packwire_core::packgen::Filter;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

/// What to fetch, and how.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The refs to fetch. Each is a full ref name, an object id, or an id, a space and a name.
    pub sought: Vec<Vec<u8>>,
    /// Fetch every advertised ref (`--all`). A shallow fetch leaves out the tags.
    pub all: bool,
    /// The limits of a shallow fetch.
    pub deepen: Deepen,
    /// The filter-spec of a partial clone (`--filter`).
    pub filter: Option<Vec<u8>>,
    /// Accept a thin pack, whose delta bases may be objects that we already have (`--thin`).
    pub thin: bool,
    /// Also fetch the annotated tags that point to fetched objects (`--include-tag`).
    pub include_tags: bool,
    /// Send no `have` lines, so that the server sends everything again (`--refetch`).
    pub refetch: bool,
    /// Store the objects as a pack even if they are fewer than `fetch.unpackLimit` (`--keep`).
    pub keep_pack: bool,
    /// Leave a `.keep` file beside a stored pack, whatever the settings (`--lock-pack`).
    pub lock_pack: bool,
    /// Mark the pack as a promisor pack: the server promises the objects that it leaves out.
    pub from_promisor: bool,
    /// Allow a shallow server to add to our shallow commits (`--update-shallow`).
    pub accept_shallow: bool,
    /// Show our progress and the server's on standard error.
    pub show_progress: bool,
    /// Describe the steps of the fetch on standard error (`-v`).
    pub verbose: bool,
}

/// Where the shallow boundary of a fetch is to be. The default sets no limit.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Deepen {
    /// How many commits to fetch from each tip, or zero for no limit (`--depth`).
    pub depth: u32,
    /// Count `depth` from the current shallow boundary instead (`--deepen-relative`).
    pub relative: bool,
    /// Leave out commits older than this, in seconds since the epoch (`--shallow-since`).
    pub since: Option<u64>,
    /// Leave out commits that these refs of the server reach (`--shallow-exclude`).
    pub excluded_refs: Vec<Vec<u8>>,
}

impl Deepen {
    pub(crate) fn is_requested(&self) -> bool {
        self.depth > 0 || self.since.is_some() || !self.excluded_refs.is_empty()
    }
}

impl Options {
    /// Rejects values that must not be put into a request.
    pub(crate) fn check(&self) -> Result<()> {
        if let Some(spec) = &self.filter {
            Filter::parse(spec)?;
        }
        for name in &self.deepen.excluded_refs {
            if name.iter().any(u8::is_ascii_control) {
                return Err(Error::Setup(format!(
                    "{} is not a ref's name",
                    Quoted(name)
                )));
            }
        }
        Ok(())
    }
}

/// Seconds since 1970 for a date such as `2024-05-01` or `2 weeks ago`.
pub fn parse_date(date: &[u8]) -> Result<u64> {
    let time = date
        .to_str()
        .ok()
        .and_then(|date| gix_date::parse(date, Some(jiff::ZonedDateTime::now())).ok());
    let Some(time) = time else {
        return Err(Error::Setup(format!(
            "cannot understand the date {}",
            Quoted(date)
        )));
    };
    // A server takes zero to mean that there is no date.
    Ok(time.seconds.max(1) as u64)
}

/// One filter-spec that selects only the objects that all of `specs` select, or `None` if `specs`
/// is empty.
pub fn combine_filters(mut specs: Vec<Vec<u8>>) -> Option<Vec<u8>> {
    if specs.len() < 2 {
        return specs.pop();
    }
    let encoded: Vec<_> = specs
        .iter()
        .map(|spec| percent_encode(spec, NON_ALPHANUMERIC).to_string())
        .collect();
    Some(format!("combine:{}", encoded.join("+")).into())
}
