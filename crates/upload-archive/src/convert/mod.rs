//! What a checkout would do to a file: `ident`, line ends, its encoding, then a filter.

mod filter;
mod line_ends;

use std::sync::Arc;

use bstr::ByteSlice;
use filter::Filters;
pub(crate) use filter::program_setting;
use line_ends::LineEnds;
use packwire_core::hooks::Relay;
use packwire_core::text::Quoted;
use packwire_core::{Error, ObjectId, Repository, Result};

use crate::attributes::Values;
use crate::subject::Subject;

pub(crate) struct Converter<'a> {
    line_ends: LineEnds,
    filters: Filters<'a>,
}

impl<'a> Converter<'a> {
    pub(crate) fn new(repository: &'a Repository, subject: &Subject<'_>, tell: Relay<'a>) -> Result<Self> {
        let filters = Filters::new(repository, subject.commit.unwrap_or(subject.tree), tell);
        Ok(Self { line_ends: LineEnds::read(repository.config())?, filters })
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
        if let Some(encoding) = values.text("working-tree-encoding").filter(|_| !data.is_empty()) {
            data = encode(path, encoding, &data)?.map_or(data, Arc::new);
        }
        match values.text("filter") {
            Some(driver) => Ok(self.filters.smudge(driver, path, id, &data)?.map_or(data, Arc::new)),
            None => Ok(data),
        }
    }
}

fn expand_ident(mut data: &[u8], id: &ObjectId) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some((before, after)) = data.split_once_str("$Id") {
        out.extend([before, b"$Id"].concat());
        data = after;
        let Some((old, rest)) = after.split_once_str("$") else { break };
        // Spaces inside mark the keyword of another version control system.
        let is_ours = |old: &[u8]| {
            !old.contains(&b'\n') && !old.get(1..old.len().saturating_sub(1)).unwrap_or_default().contains(&b' ')
        };
        if old.is_empty() || old.strip_prefix(b":").is_some_and(is_ours) {
            out.extend(format!(": {id} $").bytes());
            data = rest;
        }
    }
    out.extend(data);
    out
}

/// `None` if the file stays as it is, as in git one does that the encoding cannot hold.
fn encode(path: &[u8], encoding: &[u8], data: &[u8]) -> Result<Option<Vec<u8>>> {
    let name = encoding.to_ascii_uppercase().replace("-", "");
    let text = data.to_str().ok();
    let with_mark = |mark: bool| Some(mark.then_some('\u{feff}').into_iter().chain(text?.chars()).collect::<String>());
    let utf16 = |mark, bytes: fn(u16) -> [u8; 2]| Some(with_mark(mark)?.encode_utf16().flat_map(bytes).collect());
    let utf32 =
        |mark, bytes: fn(u32) -> [u8; 4]| Some(with_mark(mark)?.chars().map(u32::from).flat_map(bytes).collect());
    Ok(match &name[..] {
        b"" | b"UTF8" => None,
        b"UTF16" => utf16(true, u16::to_ne_bytes),
        b"UTF16LE" | b"UTF16LEBOM" => utf16(name.ends_with(b"BOM"), u16::to_le_bytes),
        b"UTF16BE" | b"UTF16BEBOM" => utf16(name.ends_with(b"BOM"), u16::to_be_bytes),
        b"UTF32" => utf32(true, u32::to_ne_bytes),
        b"UTF32LE" => utf32(false, u32::to_le_bytes),
        b"UTF32BE" => utf32(false, u32::to_be_bytes),
        b"ISO88591" | b"LATIN1" => text.and_then(|text| text.chars().map(|letter| u8::try_from(letter).ok()).collect()),
        // An archive that differs from git's would be worse than none.
        _ => {
            return Err(Error::Request(format!(
                "{}: the encoding {} is not supported",
                Quoted(path),
                Quoted(encoding)
            )));
        }
    })
}
