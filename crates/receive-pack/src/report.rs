//! The status report.

use packwire_core::Result;
use packwire_core::text::Escaped;
use packwire_core::wire::PacketWriter;

use crate::command::Command;
use crate::request::ReportStyle;

/// The report's packets, which travel on band 1 if there is a side-band.
pub(crate) fn encode(
    style: ReportStyle,
    unpack_error: Option<&str>,
    commands: &[Command],
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut writer = PacketWriter::new(&mut bytes, None);
    writer.line(&[
        b"unpack ",
        Escaped(unpack_error.unwrap_or("ok").as_bytes())
            .to_string()
            .as_bytes(),
    ])?;
    for command in commands {
        if let Some(reason) = &command.refusal {
            // The name fitted in the client's packet, but may not leave room for a reason.
            let name = &command.name[..command.name.len().min(60_000)];
            writer.line(&[
                b"ng ",
                name,
                b" ",
                Escaped(reason.as_bytes()).to_string().as_bytes(),
            ])?;
        } else if style == ReportStyle::V1 || command.rewrites.is_empty() {
            writer.line(&[b"ok ", &command.name])?;
        } else {
            for rewrite in &command.rewrites {
                writer.line(&[b"ok ", &command.name])?;
                rewrite
                    .name
                    .iter()
                    .try_for_each(|name| writer.line(&[b"option refname ", name]))?;
                rewrite
                    .old
                    .iter()
                    .try_for_each(|id| writer.line(&[b"option old-oid ", id.hex().as_ref()]))?;
                rewrite
                    .new
                    .iter()
                    .try_for_each(|id| writer.line(&[b"option new-oid ", id.hex().as_ref()]))?;
                rewrite
                    .forced
                    .then(|| writer.line(&[b"option forced-update"]))
                    .transpose()?;
            }
        }
    }
    writer.flush_packet()?;
    Ok(bytes)
}
