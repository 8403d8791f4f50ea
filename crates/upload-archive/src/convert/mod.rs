//! Converts a blob as a checkout would.
//!
//! The order is git's: `ident`, line endings, `working-tree-encoding`, and then the smudge filter.

pub(crate) mod encoding;
mod eol;
mod filter;
mod iconv;

use std::sync::Arc;

use bstr::ByteSlice;
use encoding::Reencoding;
use eol::EolSettings;
use filter::SmudgeFilters;
pub(crate) use filter::program_setting;
use packwire_core::hooks::Relay;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::wire::Pace;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::attributes::PathAttributes;
use crate::treeish::TreeIsh;

pub(crate) struct Converter<'a> {
    eol: EolSettings,
    filters: SmudgeFilters<'a>,
    progress: Relay<'a>,
}

impl<'a> Converter<'a> {
    pub(crate) fn new(
        repository: &'a Repository,
        treeish: &TreeIsh<'_>,
        progress: Relay<'a>,
        client: Option<&'a Pace>,
    ) -> Result<Self> {
        let filters = SmudgeFilters::new(
            repository,
            treeish.commit.unwrap_or(treeish.tree),
            progress,
            client,
        );
        Ok(Self {
            eol: EolSettings::read(repository.config())?,
            filters,
            progress,
        })
    }

    /// Applies the conversions that `attributes` ask for to `data`, the content of the blob `id`.
    pub(crate) fn convert(
        &mut self,
        path: &[u8],
        id: &ObjectId,
        attributes: &PathAttributes<'_>,
        mut data: Arc<Vec<u8>>,
    ) -> Result<Arc<Vec<u8>>> {
        if attributes.is_set("ident") {
            data = Arc::new(expand_ident(&data, id));
        }
        if let Some(converted) = self.eol.convert(attributes, &data) {
            data = Arc::new(converted);
        }
        if attributes.is_set("working-tree-encoding") {
            return Err(Error::Request(
                "true/false are no valid working-tree-encodings".into(),
            ));
        }
        if let Some(encoding) = attributes.text("working-tree-encoding")
            && let Some(encoded) = self.encode(path, encoding, &data)?
        {
            data = Arc::new(encoded);
        }

        if let Some(driver) = attributes.text("filter")
            && let Some(smudged) = self.filters.smudge(driver, path, id, &data)?
        {
            data = Arc::new(smudged);
        }
        Ok(data)
    }

    /// Returns `None` if the file stays as it is. As in git, a file that cannot be converted stays
    /// as it is, and the client gets an error message.
    fn encode(&self, path: &[u8], encoding: &[u8], data: &[u8]) -> Result<Option<Vec<u8>>> {
        if data.is_empty() || encoding::is_utf8(encoding) {
            return Ok(None);
        }
        match encoding::encode(encoding, data) {
            Reencoding::Converted(encoded) => Ok(Some(encoded)),
            Reencoding::Failed => {
                let line = format!(
                    "error: failed to encode {} from UTF-8 to {}\n",
                    Quoted(path),
                    Escaped(encoding)
                );
                (self.progress)(line.as_bytes());
                Ok(None)
            }
            // An archive that differs from git's would be worse than none.
            Reencoding::Unsupported => Err(Error::Request(format!(
                "{}: the encoding {} is not supported",
                Quoted(path),
                Quoted(encoding)
            ))),
        }
    }
}

/// Replaces each `$Id$` or `$Id: old $` by `$Id: <id> $`.
fn expand_ident(mut data: &[u8], id: &ObjectId) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some((before, after)) = data.split_once_str("$Id") {
        out.extend([before, b"$Id"].concat());
        data = after;
        let Some((old, rest)) = after.split_once_str("$") else {
            break;
        };
        if old.is_empty() || old.strip_prefix(b":").is_some_and(is_git_ident) {
            out.extend(format!(": {id} $").bytes());
            data = rest;
        }
    }
    out.extend(data);
    out
}

/// Whether the text between `$Id:` and `$` may be replaced. A space anywhere but at its ends marks
/// the keyword of another version control system.
fn is_git_ident(value: &[u8]) -> bool {
    let inner = match value {
        [_, inner @ .., _] => inner,
        _ => b"",
    };
    !value.contains(&b'\n') && !inner.contains(&b' ')
}
