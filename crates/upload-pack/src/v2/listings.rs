//! The two small commands: `object-info` and `bundle-uri`.

use packwire_core::text::Quoted;
use packwire_core::{Error, Result};

use super::Call;
use crate::request::{parse_id, split_word};

/// The answer has a line for each, repeats included, so they cannot be merged.
const MAX_OBJECTS: usize = 1 << 20;

pub(super) fn object_info(
    Call {
        session,
        mut arguments,
        writer,
        ..
    }: Call<'_, '_, '_, '_>,
) -> Result<()> {
    let mut with_size = false;
    let mut ids = Vec::new();
    while let Some(line) = arguments.next()? {
        match split_word(line) {
            (b"size", None) => with_size = true,
            (b"oid", Some(hex)) if ids.len() < MAX_OBJECTS => ids.push(parse_id(session, hex)?),
            (b"oid", Some(_)) => {
                return Err(Error::Request(format!(
                    "object-info: more than {MAX_OBJECTS} objects"
                )));
            }
            _ => {
                return Err(Error::Request(format!(
                    "object-info: unexpected line: {}",
                    Quoted(line)
                )));
            }
        }
    }
    if with_size && !ids.is_empty() {
        writer.line_without_lf(&[b"size"])?;
    }
    let store = session.repository.objects()?;
    let mut reader = store.reader();
    let mut misses = 0;
    for id in ids {
        let size = if !with_size {
            String::new()
        } else if let Some(slot) = session.find_listed(&id, &mut misses)? {
            format!(" {}", reader.size(slot)?)
        } else {
            " ".into()
        };
        writer.line_without_lf(&[id.hex().as_ref(), size.as_bytes()])?;
    }
    writer.flush_packet()
}

pub(super) fn bundle_uri(
    Call {
        session,
        mut arguments,
        writer,
        ..
    }: Call<'_, '_, '_, '_>,
) -> Result<()> {
    if let Some(line) = arguments.next()? {
        return Err(Error::Request(format!(
            "bundle-uri: unexpected argument: {}",
            Quoted(line)
        )));
    }
    for entry in session
        .repository
        .config()
        .entries()
        .filter(|entry| entry.key().starts_with(b"bundle."))
    {
        writer.line_without_lf(&[entry.key(), b"=", entry.string()?])?;
    }
    writer.flush_packet()
}
