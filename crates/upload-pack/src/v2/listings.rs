//! The two small commands: `object-info` and `bundle-uri`.

use packwire_core::Error;
use packwire_core::text::Quoted;
use packwire_core::wire::PacketWriter;

use super::arguments::CommandArguments;
use crate::error::ServeResult;
use crate::lines::{parse_id, split_word};
use crate::session::Session;

/// The response has a line for each `oid` line, so repeats must be kept, and the list needs a
/// bound.
const MAX_OBJECTS: usize = 1 << 20;

/// Lists the sizes of objects. An object that the client may not see is listed like an absent one,
/// with an empty size.
pub(super) fn object_info(
    session: &Session<'_>,
    mut arguments: CommandArguments<'_, '_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<()> {
    let mut with_size = false;
    let mut ids = Vec::new();
    while let Some(line) = arguments.next()? {
        match split_word(line) {
            (b"size", None) => with_size = true,
            (b"oid", Some(_)) if ids.len() >= MAX_OBJECTS => {
                let message = format!("object-info: more than {MAX_OBJECTS} objects");
                return Err(Error::Request(message).into());
            }
            (b"oid", Some(hex)) => ids.push(parse_id(session.repository.hash(), hex)?),
            _ => {
                let message = format!("object-info: unexpected line: {}", Quoted(line));
                return Err(Error::Request(message).into());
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
        } else if let Some(object) = session.find_listed(&id, &mut misses)? {
            format!(" {}", reader.size(object)?)
        } else {
            " ".into()
        };
        writer.line_without_lf(&[id.hex().as_ref(), size.as_bytes()])?;
    }
    Ok(writer.flush_packet()?)
}

/// Lists the `bundle.*` settings, which tell a client where it can download bundles.
pub(super) fn bundle_uri(
    session: &Session<'_>,
    mut arguments: CommandArguments<'_, '_>,
    writer: &mut PacketWriter<'_>,
) -> ServeResult<()> {
    if let Some(line) = arguments.next()? {
        let message = format!("bundle-uri: unexpected argument: {}", Quoted(line));
        return Err(Error::Request(message).into());
    }

    for entry in session.repository.config().entries() {
        if entry.key().starts_with(b"bundle.") {
            writer.line_without_lf(&[entry.key(), b"=", entry.string()?])?;
        }
    }
    Ok(writer.flush_packet()?)
}
