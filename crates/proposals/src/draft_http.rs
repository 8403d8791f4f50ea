//! The first draft of smart HTTP: `GET REPO?show-ref` and `POST REPO?receive-pack`.

use std::io::{self, BufRead, Write};

use bstr::ByteSlice;
use packwire_access::{Admission, Service};
use packwire_core::Result;
use packwire_core::protocol::Mode;
use packwire_core::wire::{Packet, PacketReader, PacketWriter, Sink};
use packwire_http_backend::{ExtraRoute, ExtraRoutes, Reply};
use packwire_transport::HttpDialect;

const SHOW_REF: &str = "show-ref";
const RECEIVE_PACK: &str = "receive-pack";
const REFS_TYPE: &str = "x-application/git-refs";
const REQUEST_TYPE: &str = "x-application/git-receive-pack";
const STATUS_TYPE: &str = "x-application/git-status";
/// The draft's listing has no place for them.
const CAPABILITIES_HEADER: &str = "Git-Capabilities";

/// For the server.
pub const ROUTES: ExtraRoutes = &[&Route::ShowRef, &Route::ReceivePack];

/// For `git-send-pack`.
pub const DIALECT: &dyn HttpDialect = &Draft;

#[derive(Debug)]
struct Draft;

impl HttpDialect for Draft {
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

#[derive(PartialEq)]
enum Route {
    ShowRef,
    ReceivePack,
}

impl ExtraRoute for Route {
    fn query(&self) -> &'static str {
        if *self == Self::ShowRef {
            SHOW_REF
        } else {
            RECEIVE_PACK
        }
    }

    fn setting(&self) -> &'static str {
        "packwire.drafthttp"
    }

    fn service(&self) -> Service {
        Service::ReceivePack
    }

    fn request_type(&self) -> Option<&'static str> {
        (*self == Self::ReceivePack).then_some(REQUEST_TYPE)
    }

    fn response_type(&self) -> &'static str {
        if *self == Self::ShowRef {
            REFS_TYPE
        } else {
            STATUS_TYPE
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

/// Takes an advertisement, in whole packets, and passes on only its refs.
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
            let (line, capabilities) = line
                .split_once_str("\0")
                .map_or((line, None), |(line, rest)| (line, Some(rest)));
            capabilities.into_iter().for_each(|list| {
                self.0
                    .add_header(CAPABILITIES_HEADER, list.to_str_lossy().into())
            });
            if line.starts_with(b"ERR ")
                || line
                    .split_once_str(" ")
                    .is_some_and(|(_, name)| name.starts_with(b"refs/"))
            {
                writer.line(&[line])?;
            }
        }
        writer.send()?;
        self.0
            .write_all(&kept)
            .map_err(packwire_core::Error::Connection)
    }
}

impl Write for RefsOnly<'_> {
    fn write(&mut self, packets: &[u8]) -> io::Result<usize> {
        self.pass_on(packets)
            .map(|()| packets.len())
            .map_err(io::Error::other)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Sink for RefsOnly<'_> {}
