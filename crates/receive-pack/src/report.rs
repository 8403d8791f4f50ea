//! The status report of the capabilities `report-status` and `report-status-v2`.

use packwire_core::Result;
use packwire_core::text::Escaped;
use packwire_core::wire::PacketWriter;

use crate::command::{RefCommand, ReportedUpdate};
use crate::request::ReportStyle;

/// A name that filled the client's pkt-line is cut to this length, to leave room for the reason.
const MAX_REFUSED_NAME_LEN: usize = 60_000;

/// Returns the report's pkt-lines. With side-band, the caller sends them as the data of band 1.
pub(crate) fn encode(
    style: ReportStyle,
    unpack_error: Option<&str>,
    commands: &[RefCommand],
) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut writer = PacketWriter::new(&mut bytes, None);
    let status = Escaped(unpack_error.unwrap_or("ok").as_bytes()).to_string();
    writer.line(&[b"unpack ", status.as_bytes()])?;

    for command in commands {
        if let Some(reason) = &command.refusal {
            let name = &command.name[..command.name.len().min(MAX_REFUSED_NAME_LEN)];
            let reason = Escaped(reason.as_bytes()).to_string();
            writer.line(&[b"ng ", name, b" ", reason.as_bytes()])?;
        } else if style == ReportStyle::V1 || command.reported_updates.is_empty() {
            writer.line(&[b"ok ", &command.name])?;
        } else {
            for update in &command.reported_updates {
                writer.line(&[b"ok ", &command.name])?;
                write_options(&mut writer, update)?;
            }
        }
    }
    writer.flush_packet()?;
    Ok(bytes)
}

fn write_options(writer: &mut PacketWriter<'_>, update: &ReportedUpdate) -> Result<()> {
    if let Some(name) = &update.name {
        writer.line(&[b"option refname ", name])?;
    }
    if let Some(id) = &update.old {
        writer.line(&[b"option old-oid ", id.hex().as_ref()])?;
    }
    if let Some(id) = &update.new {
        writer.line(&[b"option new-oid ", id.hex().as_ref()])?;
    }
    if update.forced {
        writer.line(&[b"option forced-update"])?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_version_2_has_option_lines() {
        let mut commands = [
            RefCommand::for_test(0, 1, "a"),
            RefCommand::for_test(0, 1, "b"),
        ];
        commands[0].reported_updates.push(ReportedUpdate {
            name: Some(b"c".to_vec()),
            forced: true,
            ..ReportedUpdate::default()
        });
        commands[1].refuse("no");
        for (style, options) in [
            (ReportStyle::V1, ""),
            (
                ReportStyle::V2,
                "0015option refname c\n0019option forced-update\n",
            ),
        ] {
            let expected = format!("000eunpack ok\n0009ok a\n{options}000cng b no\n0000");
            assert_eq!(encode(style, None, &commands).unwrap(), expected.as_bytes());
        }
    }
}
