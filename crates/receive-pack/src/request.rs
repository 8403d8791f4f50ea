//! What the client sends before its pack.

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, ObjectId, Result};

use crate::Session;
use crate::certificate::Certificate;
use crate::command::{Change, Command};

/// Room for a mirror push of a million refs.
const MAX_LINES: usize = 1 << 20;
const MAX_BYTES: usize = 192 << 20;
/// Each becomes a variable in the environment of a hook.
const MAX_PUSH_OPTIONS: usize = 1 << 14;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ReportStyle {
    #[default]
    None,
    V1,
    V2,
}

#[derive(Default)]
pub(crate) struct Request {
    pub(crate) commands: Vec<Command>,
    /// Where the client's own history ends.
    pub(crate) shallow: Vec<ObjectId>,
    pub(crate) certificate: Option<Certificate>,
    /// `None` if the client does not use the capability.
    pub(crate) push_options: Option<Vec<Vec<u8>>>,
    pub(crate) report: ReportStyle,
    pub(crate) side_band: bool,
    pub(crate) quiet: bool,
    pub(crate) atomic: bool,
}

/// Counts what the client makes us hold.
#[derive(Default)]
struct Budget {
    lines: usize,
    bytes: usize,
}

impl Budget {
    fn spend(&mut self, line: &[u8]) -> Result<()> {
        self.lines = self.lines + 1;
        self.bytes = self.bytes + line.len();
        if self.lines > MAX_LINES || self.bytes > MAX_BYTES {
            return Err(Error::Request(format!(
                "a push may have at most {MAX_LINES} commands, in {} MiB",
                MAX_BYTES >> 20
            )));
        }
        Ok(())
    }
}

impl Request {
    pub(crate) fn read(session: &Session<'_>, reader: &mut PacketReader<'_>) -> Result<Self> {
        let mut request = Self::default();
        let mut budget = Budget::default();
        let hash = session.repository.hash();
        let mut changes = Vec::new();
        let mut certificate = None;
        while let Some(line) = reader.line_before_flush("the commands")? {
            budget.spend(line)?;
            let (line, capabilities) = line
                .split_once_str("\0")
                .map_or((line, None), |(line, capabilities)| {
                    (line, Some(capabilities))
                });
            capabilities.map_or(Ok(()), |capabilities| {
                request.take_capabilities(session, capabilities)
            })?;
            if let Some(hex) = line.strip_prefix(b"shallow ") {
                let invalid = || {
                    Error::Request(format!(
                        "protocol error: expected shallow sha, got {}",
                        Quoted(hex)
                    ))
                };
                request
                    .shallow
                    .push(ObjectId::from_hex(hash, hex).ok_or_else(invalid)?);
            } else if line == b"push-cert" && certificate.is_none() {
                certificate = Some(read_certificate(reader, &mut budget)?);
            } else {
                changes.push(Change::parse(hash, line)?);
            }
        }
        if let Some(certificate) = certificate {
            if !changes.is_empty() {
                return Err(Error::Request(
                    "protocol error: got both push certificate and unsigned commands".into(),
                ));
            }
            if certificate.commands().count() > MAX_LINES {
                return Err(Error::Request(format!(
                    "a push may have at most {MAX_LINES} commands"
                )));
            }
            changes = certificate
                .commands()
                .map(|line| Change::parse(hash, line))
                .collect::<Result<_>>()?;
            request.certificate = Some(certificate);
        }
        request.commands = changes.into_iter().map(Command::from).collect();
        if let Some(options) = request
            .push_options
            .as_mut()
            .filter(|_| !request.commands.is_empty())
        {
            while let Some(option) = reader.line_before_flush("the push options")? {
                budget.spend(option)?;
                if option.contains(&0) || options.len() == MAX_PUSH_OPTIONS {
                    return Err(Error::Request(format!(
                        "a push may have at most {MAX_PUSH_OPTIONS} options, and none with a NUL"
                    )));
                }
                options.push(option.to_vec());
            }
        }
        request.shallow.sort_unstable();
        request.shallow.dedup();
        Ok(request)
    }

    /// Unknown ones are passed over.
    fn take_capabilities(&mut self, session: &Session<'_>, list: &[u8]) -> Result<()> {
        let mut format: &[u8] = b"sha1";
        for word in list.split(u8::is_ascii_whitespace) {
            match word.split_once_str("=").unwrap_or((word, b"")) {
                (b"report-status", _) => self.report = self.report.max(ReportStyle::V1),
                (b"report-status-v2", _) => self.report = ReportStyle::V2,
                (b"side-band-64k", _) => self.side_band = true,
                (b"quiet", _) => self.quiet = true,
                (b"atomic", _) if session.settings.advertise_atomic => self.atomic = true,
                (b"push-options", _) if session.settings.advertise_push_options => {
                    self.push_options = Some(Vec::new())
                }
                // Going on without one of these would do something else than was asked.
                (b"atomic" | b"push-options", _) => {
                    return Err(Error::Request(format!(
                        "capability {} was not advertised",
                        Quoted(word)
                    )));
                }
                (b"object-format", name) => format = name,
                (b"agent", agent) => session
                    .repository
                    .facts()
                    .record("agent", || Escaped(agent).to_string().into()),
                (b"session-id", id) => session
                    .events
                    .record("transfer", "client-sid", || Escaped(id).to_string().into()),
                _ => {}
            }
        }
        if format != session.repository.hash().name().as_bytes() {
            return Err(Error::Request(format!(
                "unsupported object format {}",
                Quoted(format)
            )));
        }
        Ok(())
    }

    pub(crate) fn has_pack(&self) -> bool {
        self.commands.iter().any(|command| !command.new.is_zero())
    }
}

fn read_certificate(reader: &mut PacketReader<'_>, budget: &mut Budget) -> Result<Certificate> {
    let mut text = Vec::new();
    loop {
        match reader.read()? {
            Packet::Line(b"push-cert-end") => return Certificate::parse(text),
            Packet::Line(line) => budget.spend(line)?,
            Packet::End => return Err(Error::hung_up()),
            _ => {
                return Err(Error::Request(
                    "protocol error: the push certificate has no end".into(),
                ));
            }
        }
        // The signature covers the exact bytes.
        text.extend_from_slice(reader.last_payload());
    }
}
