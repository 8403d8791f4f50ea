//! `GIT_TRACE_PACKET`: one line for each pkt-line, in git's format, which scripts and git's tests
//! match.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use crate::environment::Environment;

/// An open packet trace. Its clones write to the same target.
#[derive(Clone)]
pub struct PacketTrace {
    target: Arc<File>,
    program: &'static str,
    /// The time zone of the timestamps, or `None` if `GIT_TRACE_BARE` turns them off. It is loaded
    /// at the start, because the sandbox later hides its file.
    zone: Option<jiff::tz::TimeZone>,
}

impl PacketTrace {
    /// Opens the target that `GIT_TRACE_PACKET` names, or returns `None` if the trace is off. Each
    /// line is labelled with `program`.
    pub fn open(environment: &Environment, program: &'static str) -> Option<Self> {
        let target = Arc::new(super::open_target(environment, "GIT_TRACE_PACKET")?);
        let is_bare = matches!(environment.boolean("GIT_TRACE_BARE"), Ok(Some(true)));
        let zone = if is_bare {
            None
        } else {
            Some(jiff::tz::TimeZone::system())
        };
        Some(Self {
            target,
            program,
            zone,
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
            let now = zone.to_datetime(jiff::Timestamp::now());
            let time = now.strftime("%H:%M:%S.%6f");

            // git prints a source location here. Scripts that cut columns need the same width.
            line = format!("{time} {:<24}", "packwire");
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
