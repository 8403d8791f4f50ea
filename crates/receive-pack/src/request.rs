//! Parsing what the client sends before its pack: shallow commits, capabilities, commands or a push
//! certificate, and push options.
//!
//! All of it is held in memory before any check, so its size is limited.

use bstr::ByteSlice;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, ObjectId, Result};

use crate::Session;
use crate::certificate::Certificate;
use crate::command::{ParsedCommand, RefCommand};

/// Enough for a mirror push of a million refs.
const MAX_LINES: usize = 1 << 20;
const MAX_BYTES: usize = 192 << 20;
/// Each push option becomes a variable in the environment of a hook.
const MAX_PUSH_OPTIONS: usize = 1 << 14;

/// Which report the client has asked for: none, `report-status` or `report-status-v2`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum ReportStyle {
    #[default]
    None,
    V1,
    V2,
}

/// All that the client has sent before its pack.
#[derive(Default)]
pub(crate) struct ReceiveRequest {
    pub(crate) commands: Vec<RefCommand>,
    /// The client's shallow commits, sorted.
    pub(crate) shallow: Vec<ObjectId>,
    pub(crate) certificate: Option<Certificate>,
    /// `None` if the client does not use the capability.
    pub(crate) push_options: Option<Vec<Vec<u8>>>,
    pub(crate) report: ReportStyle,
    pub(crate) side_band: bool,
    pub(crate) quiet: bool,
    pub(crate) atomic: bool,
}

/// Counts the lines and bytes of the request against the limits.
#[derive(Default)]
struct RequestBudget {
    lines: usize,
    bytes: usize,
}

impl RequestBudget {
    fn spend(&mut self, line: &[u8]) -> Result<()> {
        self.lines += 1;
        self.bytes += line.len();
        if self.lines > MAX_LINES || self.bytes > MAX_BYTES {
            return Err(Error::Request(format!(
                "a push may have at most {MAX_LINES} commands, in {} MiB",
                MAX_BYTES >> 20
            )));
        }
        Ok(())
    }
}

impl ReceiveRequest {
    pub(crate) fn read(session: &Session<'_>, reader: &mut PacketReader<'_>) -> Result<Self> {
        let mut request = Self::default();
        let mut budget = RequestBudget::default();
        let hash = session.repository.hash();
        let mut parsed = Vec::new();
        while let Some(mut line) = reader.line_before_flush("the commands")? {
            budget.spend(line)?;
            if let Some((before, capabilities)) = line.split_once_str("\0") {
                request.take_capabilities(session, capabilities)?;
                line = before;
            }

            if let Some(hex) = line.strip_prefix(b"shallow ") {
                let Some(id) = ObjectId::from_hex(hash, hex) else {
                    return Err(Error::Request(format!(
                        "protocol error: expected shallow sha, got {}",
                        Quoted(hex)
                    )));
                };
                request.shallow.push(id);
            } else if line == b"push-cert" && request.certificate.is_none() {
                request.certificate = Some(read_certificate(reader, &mut budget)?);
            } else {
                parsed.push(ParsedCommand::parse(hash, line)?);
            }
        }

        if let Some(certificate) = &request.certificate {
            if !parsed.is_empty() {
                return Err(Error::Request(
                    "protocol error: got both push certificate and unsigned commands".into(),
                ));
            }
            // One pkt-line of a certificate can hold many commands, so the budget has not counted them.
            if certificate.commands().count() > MAX_LINES {
                return Err(Error::Request(format!(
                    "a push may have at most {MAX_LINES} commands"
                )));
            }
            for line in certificate.commands() {
                parsed.push(ParsedCommand::parse(hash, line)?);
            }
        }
        request.commands = parsed.into_iter().map(RefCommand::from).collect();

        if request.push_options.is_some() && !request.commands.is_empty() {
            request.push_options = Some(read_push_options(reader, &mut budget)?);
        }
        request.shallow.sort_unstable();
        request.shallow.dedup();
        Ok(request)
    }

    /// Notes the capabilities in `list`. Unknown capabilities are ignored.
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
                // Ignoring either of these would give the push another meaning than the client intends.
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

    /// Whether a pack follows. A push that only deletes refs has none.
    pub(crate) fn has_pack(&self) -> bool {
        self.commands.iter().any(|command| !command.new.is_zero())
    }
}

fn read_push_options(
    reader: &mut PacketReader<'_>,
    budget: &mut RequestBudget,
) -> Result<Vec<Vec<u8>>> {
    let mut options = Vec::new();
    while let Some(option) = reader.line_before_flush("the push options")? {
        budget.spend(option)?;
        if option.contains(&0) || options.len() == MAX_PUSH_OPTIONS {
            return Err(Error::Request(format!(
                "a push may have at most {MAX_PUSH_OPTIONS} options, and none with a NUL"
            )));
        }
        options.push(option.to_vec());
    }
    Ok(options)
}

fn read_certificate(
    reader: &mut PacketReader<'_>,
    budget: &mut RequestBudget,
) -> Result<Certificate> {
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
        // The signature covers the exact bytes, so the line is kept with its line feed.
        text.extend_from_slice(reader.last_payload());
    }
}
