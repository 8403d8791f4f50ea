//! What the caller asks of a fetch.

use bstr::ByteSlice;
use packwire_core::packgen::Filter;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Each is a ref's full name, an id, or an id, a space and a name.
    pub sought: Vec<Vec<u8>>,
    pub all: bool,
    pub deepen: Deepen,
    pub filter: Option<Vec<u8>>,
    pub thin: bool,
    pub include_tags: bool,
    /// Tell the server of nothing that we have.
    pub refetch: bool,
    /// Store even a few objects as a pack.
    pub keep_pack: bool,
    /// Leave a `.keep` file beside a stored pack, whatever the settings.
    pub lock_pack: bool,
    /// The server promises the objects that it leaves out.
    pub from_promisor: bool,
    /// Let a shallow server's history end where it does.
    pub accept_shallow: bool,
    pub show_progress: bool,
    pub verbose: bool,
}

/// Where the fetched history is to end.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Deepen {
    /// Zero for no limit.
    pub depth: u32,
    /// Count `depth` from where the history ends now.
    pub relative: bool,
    pub since: Option<u64>,
    pub excluded_refs: Vec<Vec<u8>>,
}

impl Deepen {
    pub(crate) fn is_asked(&self) -> bool {
        self.depth > 0 || self.since.is_some() || !self.excluded_refs.is_empty()
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<()> {
        self.filter.as_deref().map(Filter::parse).transpose()?;
        match self
            .deepen
            .excluded_refs
            .iter()
            .find(|name| name.iter().any(u8::is_ascii_control))
        {
            Some(name) => Err(Error::Setup(format!(
                "{} is not a ref's name",
                Quoted(name)
            ))),
            None => Ok(()),
        }
    }
}

/// Seconds since 1970 for a date such as `2024-05-01` or `2 weeks ago`.
pub fn parse_date(date: &[u8]) -> Result<u64> {
    let time = date
        .to_str()
        .ok()
        .and_then(|date| gix_date::parse(date, Some(jiff::ZonedDateTime::now())).ok());
    // A server takes zero for no date at all.
    time.map(|time| time.seconds.max(1) as u64)
        .ok_or_else(|| Error::Setup(format!("cannot understand the date {}", Quoted(date))))
}

/// One filter that lets through only what all of `specs` do.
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
