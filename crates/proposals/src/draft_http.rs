//! The first draft of smart HTTP, which has only pushes: `GET REPO?show-ref` lists the refs, and
//! `POST REPO?receive-pack` sends the commands and the pack.
//!
//! Both requests go to the ordinary receive-pack service. The server answers them only with
//! `packwire.draftHttp`.

use std::io::{self, BufRead, Write};

use bstr::ByteSlice;
use packwire_access::{Admission, Service};
use packwire_core::protocol::Mode;
use packwire_core::wire::{Packet, PacketReader, PacketWriter, Sink};
use packwire_core::{Error, Result};
use packwire_http_backend::{ExtraRoute, ExtraRoutes, Reply};
use packwire_transport::HttpDialect;

const SHOW_REF: &str = "show-ref";
const RECEIVE_PACK: &str = "receive-pack";
const REFS_TYPE: &str = "x-application/git-refs";
const REQUEST_TYPE: &str = "x-application/git-receive-pack";
const STATUS_TYPE: &str = "x-application/git-status";
/// The draft's ref listing has no place for capabilities, so they go in this HTTP header.
const CAPABILITIES_HEADER: &str = "Git-Capabilities";

/// The draft's two routes, for the HTTP server.
pub const ROUTES: ExtraRoutes = &[&DraftRoute::ShowRef, &DraftRoute::ReceivePack];

/// The draft's queries and media types, for `git-send-pack`.
pub const DIALECT: &dyn HttpDialect = &DraftDialect;

#[derive(Debug)]
struct DraftDialect;

impl HttpDialect for DraftDialect {
    fn queries(&self) -> [&'static str; 2] {
        [SHOW_REF, RECEIVE_PACK]
    }

    fn media_types(&self) -> [&'static str; 3] {
        [REFS_TYPE, REQUEST_TYPE, STATUS_TYPE]
    }

    fn capabilities_header(&self) -> &'static str {
        CAPABILITIES_HEADER
    }
}

enum DraftRoute {
    ShowRef,
    ReceivePack,
}

impl ExtraRoute for DraftRoute {
    fn query(&self) -> &'static str {
        match self {
            Self::ShowRef => SHOW_REF,
            Self::ReceivePack => RECEIVE_PACK,
        }
    }

    fn setting(&self) -> &'static str {
        "packwire.drafthttp"
    }

    fn service(&self) -> Service {
        Service::ReceivePack
    }

    fn request_type(&self) -> Option<&'static str> {
        match self {
            Self::ShowRef => None,
            Self::ReceivePack => Some(REQUEST_TYPE),
        }
    }

    fn response_type(&self) -> &'static str {
        match self {
            Self::ShowRef => REFS_TYPE,
            Self::ReceivePack => STATUS_TYPE,
        }
    }

    fn serve(
        &self,
        admission: Admission,
        input: &mut dyn BufRead,
        output: &mut dyn Reply,
    ) -> Result<()> {
        match self {
            Self::ShowRef => admission.serve(Mode::Advertise, input, &mut RefsOnly(output)),
            Self::ReceivePack => admission.serve(Mode::Stateless, input, output),
        }
    }
}

/// Turns an advertisement into the draft's ref listing. Refs and errors are passed on, the
/// capabilities become a header, and other lines, such as `.have`, are dropped.
///
/// Each write must hold whole pkt-lines.
struct RefsOnly<'o>(&'o mut dyn Reply);

impl RefsOnly<'_> {
    fn pass_on(&mut self, mut packets: &[u8]) -> Result<()> {
        let mut reader = PacketReader::new(&mut packets, None);
        let mut kept = Vec::new();
        let mut writer = PacketWriter::new(&mut kept, None);
        loop {
            let line = match reader.read()? {
                Packet::Line(line) => line,
                Packet::End => break,
                _ => {
                    writer.flush_packet()?;
                    continue;
                }
            };
            let line = match line.split_once_str("\0") {
                Some((line, capabilities)) => {
                    self.0
                        .add_header(CAPABILITIES_HEADER, capabilities.to_str_lossy().into());
                    line
                }
                None => line,
            };
            let is_ref = line
                .split_once_str(" ")
                .is_some_and(|(_, name)| name.starts_with(b"refs/"));
            if is_ref || line.starts_with(b"ERR ") {
                writer.line(&[line])?;
            }
        }
        writer.send()?;
        self.0.write_all(&kept).map_err(Error::Connection)
    }
}

impl Write for RefsOnly<'_> {
    fn write(&mut self, packets: &[u8]) -> io::Result<usize> {
        self.pass_on(packets).map_err(io::Error::other)?;
        Ok(packets.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Sink for RefsOnly<'_> {}
