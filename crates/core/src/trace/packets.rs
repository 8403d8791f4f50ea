//! `GIT_TRACE_PACKET`: one line for each pkt-line.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use crate::environment::Environment;

#[derive(Clone)]
pub struct PacketTrace {
    target: Arc<File>,
    program: &'static str,
    /// For timestamps. It is read now, as the sandbox hides its file.
    zone: Option<jiff::tz::TimeZone>,
}

impl PacketTrace {
    pub fn open(environment: &Environment, program: &'static str) -> Option<Self> {
        let target = Arc::new(super::open_target(environment, "GIT_TRACE_PACKET")?);
        let bare = environment
            .boolean("GIT_TRACE_BARE")
            .ok()
            .flatten()
            .unwrap_or(false);
        Some(Self {
            target,
            program,
            zone: (!bare).then(jiff::tz::TimeZone::system),
        })
    }

    pub(crate) fn received(&self, payload: &[u8]) {
        self.record('<', payload);
    }

    pub(crate) fn sent(&self, payload: &[u8]) {
        self.record('>', payload);
    }

    #[cold]
    fn record(&self, direction: char, payload: &[u8]) {
        let mut line = String::new();
        if let Some(zone) = &self.zone {
            // git names a source line here. Scripts that cut columns need the same width.
            line = format!(
                "{} {:<24}",
                zone.to_datetime(jiff::Timestamp::now())
                    .strftime("%H:%M:%S.%6f"),
                "packwire"
            );
        }
        line += &format!("packet: {:>12}{direction} ", self.program);
        for &byte in payload {
            match byte {
                b'\n' => {}
                b' '..=b'~' => line.push(byte.into()),
                _ => line += &format!("\\{byte:o}"),
            }
        }
        line.push('\n');
        // A trace that cannot be written must not fail the transfer.
        let _ = (&*self.target).write_all(line.as_bytes());
    }
}
