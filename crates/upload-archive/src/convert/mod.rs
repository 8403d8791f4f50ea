//! What a checkout would do to a file: `ident`, line ends, its encoding, then a filter.

pub(crate) mod encoding;
mod filter;
mod iconv;
mod line_ends;

use std::sync::Arc;

use bstr::ByteSlice;
use encoding::Outcome;
use filter::Filters;
pub(crate) use filter::program_setting;
use line_ends::LineEnds;
use packwire_core::hooks::Relay;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::wire::Pace;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::attributes::Values;
use crate::subject::Subject;

pub(crate) struct Converter<'a> {
    line_ends: LineEnds,
    filters: Filters<'a>,
    tell: Relay<'a>,
}

impl<'a> Converter<'a> {
    pub(crate) fn new(
        repository: &'a Repository,
        subject: &Subject<'_>,
        tell: Relay<'a>,
        client: Option<&'a Pace>,
    ) -> Result<Self> {
        let filters = Filters::new(
            repository,
            subject.commit.unwrap_or(subject.tree),
            tell,
            client,
        );
        Ok(Self {
            line_ends: LineEnds::read(repository.config())?,
            filters,
            tell,
        })
    }

    pub(crate) fn convert(
        &mut self,
        path: &[u8],
        id: &ObjectId,
        values: &Values<'_>,
        mut data: Arc<Vec<u8>>,
    ) -> Result<Arc<Vec<u8>>> {
        if values.is_set("ident") {
            data = Arc::new(expand_ident(&data, id));
        }
        data = self.line_ends.convert(values, &data).map_or(data, Arc::new);
        if values.is_set("working-tree-encoding") {
            return Err(Error::Request(
                "true/false are no valid working-tree-encodings".into(),
            ));
        }
        if let Some(encoding) = values.text("working-tree-encoding") {
            data = self.encode(path, encoding, &data)?.map_or(data, Arc::new);
        }
        match values.text("filter") {
            Some(driver) => Ok(self
                .filters
                .smudge(driver, path, id, &data)?
                .map_or(data, Arc::new)),
            None => Ok(data),
        }
    }

    /// `None` if the file stays as it is, as in git one does that the encoding cannot hold.
    fn encode(&self, path: &[u8], encoding: &[u8], data: &[u8]) -> Result<Option<Vec<u8>>> {
        if data.is_empty() || encoding::is_utf8(encoding) {
            return Ok(None);
        }
        match encoding::encode(encoding, data) {
            Outcome::Converted(encoded) => Ok(Some(encoded)),
            Outcome::Failed => {
                let line = format!(
                    "error: failed to encode {} from UTF-8 to {}\n",
                    Quoted(path),
                    Escaped(encoding)
                );
                (self.tell)(line.as_bytes());
                Ok(None)
            }
            // An archive that differs from git's would be worse than none.
            Outcome::Unsupported => Err(Error::Request(format!(
                "{}: the encoding {} is not supported",
                Quoted(path),
                Quoted(encoding)
            ))),
        }
    }
}

fn expand_ident(mut data: &[u8], id: &ObjectId) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some((before, after)) = data.split_once_str("$Id") {
        out.extend([before, b"$Id"].concat());
        data = after;
        let Some((old, rest)) = after.split_once_str("$") else {
            break;
        };
        // Spaces inside mark the keyword of another version control system.
        let is_ours = |old: &[u8]| {
            !old.contains(&b'\n')
                && !old
                    .get(1..old.len().saturating_sub(1))
                    .unwrap_or_default()
                    .contains(&b' ')
        };
        if old.is_empty() || old.strip_prefix(b":").is_some_and(is_ours) {
            out.extend(format!(": {id} $").bytes());
            data = rest;
        }
    }
    out.extend(data);
    out
}
