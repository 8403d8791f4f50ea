//! Side-band multiplexing: pack data, progress and errors on one stream.
//!
//! The first byte of each packet's payload names its band. While there is nothing to send, empty
//! packets keep the connection alive.

use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::{LENGTH_DIGITS, MAX_PACKET, Pace, PacketWriter, Sink};
use crate::error::{Error, Result};
use crate::mapped::Frozen;
use crate::parallel::lock;

/// How often [`Multiplexer::while_working`] wakes up.
const TICK: Duration = Duration::from_secs(1);

/// One of the three side-bands. The discriminant is the byte that names it in a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Band {
    /// Pack data, or another part of the response.
    Data = 1,
    /// Progress messages, which the client shows on standard error.
    Progress = 2,
    /// A fatal error, after which the stream ends.
    Error = 3,
}

/// Which side-band capability the peer asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    /// No side-band. Data is sent without pkt-lines, and the other bands go to our standard error.
    #[default]
    None,
    /// `side-band`: packets of up to 1,000 bytes.
    Small,
    /// `side-band-64k`: packets of up to 65,520 bytes.
    Large,
}

/// The length digits and the byte that names the band.
const FRAME_HEADER_LEN: usize = LENGTH_DIGITS + 1;
const SMALL_PAYLOAD: usize = 1000 - FRAME_HEADER_LEN;
const LARGE_PAYLOAD: usize = MAX_PACKET - FRAME_HEADER_LEN;
/// The header of a full packet on the data band.
const LARGE_DATA_HEADER: Frozen<'static> = Frozen::constant(b"fff0\x01");

impl Framing {
    fn payload_limit(self) -> Option<usize> {
        match self {
            Self::None => None,
            Self::Small => Some(SMALL_PAYLOAD),
            Self::Large => Some(LARGE_PAYLOAD),
        }
    }
}

/// Lets several threads write to the side-bands. A reference to it is a [`Sink`] for the data band.
pub struct Multiplexer<'w, 's> {
    framing: Framing,
    /// This is outside the lock, because a write holds the lock for as long as the client does not
    /// read.
    pace: Option<Pace>,
    stream: Mutex<SidebandStream<'w, 's>>,
}

struct SidebandStream<'w, 's> {
    writer: &'w mut PacketWriter<'s>,
    last_sent: Instant,
    data_started: bool,
}

impl SidebandStream<'_, '_> {
    /// Traces the first bytes on the data band. As in git, a pack is shown as one `PACK ...` line.
    fn trace_first_data(&mut self, bytes: &[u8]) {
        if !self.data_started
            && let Some(trace) = &self.writer.trace
        {
            let is_pack = bytes.starts_with(b"PACK");
            trace.sent(if is_pack { b"PACK ..." } else { bytes });
        }
        self.data_started = true;
    }
}

impl<'w, 's> Multiplexer<'w, 's> {
    /// Makes a multiplexer that sends its packets through `writer`.
    pub fn new(writer: &'w mut PacketWriter<'s>, framing: Framing) -> Self {
        let pace = writer.pace();
        let stream = SidebandStream {
            writer,
            last_sent: Instant::now(),
            data_started: false,
        };
        Self {
            framing,
            pace,
            stream: Mutex::new(stream),
        }
    }

    /// The pace of the client, if the sink has one. See [`Sink::pace`].
    pub fn client_pace(&self) -> Option<&Pace> {
        self.pace.as_ref()
    }

    /// Sends `bytes` on `band`, in as many packets as they need.
    pub fn send(&self, band: Band, bytes: &[u8]) -> Result<()> {
        let mut stream = lock(&self.stream);
        if band == Band::Data {
            stream.trace_first_data(bytes);
        }

        match self.framing.payload_limit() {
            Some(limit) => {
                for payload in bytes.chunks(limit) {
                    stream.writer.frame(band, payload)?;
                }
                stream.writer.send()?;
            }
            None if band == Band::Data => {
                let sink = stream.writer.unframed()?;
                sink.write_all(bytes).map_err(Error::Connection)?;
                sink.flush().map_err(Error::Connection)?;
            }
            None => {
                let _ = io::stderr().write_all(bytes);
            }
        }
        stream.last_sent = Instant::now();
        Ok(())
    }

    /// Lends out the writer, for ordinary lines between side-band packets, as `sideband-all`
    /// allows.
    pub fn with_writer<T>(&self, write: impl FnOnce(&mut PacketWriter<'s>) -> T) -> T {
        write(lock(&self.stream).writer)
    }

    /// Runs `work`. Meanwhile, another thread calls `tick` every second, and sends a keepalive
    /// whenever the stream has been silent for the interval that `keepalive` returns. No keepalive
    /// is sent while `keepalive` returns `None`, or without a side-band.
    pub fn while_working<T>(
        &self,
        keepalive: impl Fn() -> Option<Duration> + Sync,
        tick: impl Fn() + Sync,
        work: impl FnOnce() -> T,
    ) -> T {
        let (working, finished) = mpsc::channel::<()>();
        let keepalive = &keepalive;
        let tick = &tick;

        thread::scope(|scope| {
            // If no thread can be started, the work is still done, without ticks or keepalives.
            let _ = thread::Builder::new().spawn_scoped(scope, move || {
                while finished.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                    tick();
                    self.send_keepalive_if_due(keepalive);
                }
            });

            // Dropping the sender ends the thread, even if `work` panics.
            let _working = working;
            work()
        })
    }

    fn send_keepalive_if_due(&self, keepalive: impl Fn() -> Option<Duration>) {
        // Over TCP, a client that has gone looks like one that has only finished its request,
        // until something is sent to it. So such a client gets a keepalive on every tick.
        let may_be_gone = self.pace.as_ref().is_some_and(Pace::has_stopped_sending);

        let mut stream = lock(&self.stream);
        if self.framing == Framing::None {
            return;
        }
        let Some(interval) = keepalive() else {
            return;
        };

        // Adding half a tick rounds the interval to the nearest tick.
        if may_be_gone || stream.last_sent.elapsed() + TICK / 2 >= interval {
            // If the client has gone, the work finds that out by itself.
            let _ = stream.writer.keepalive();
            stream.last_sent = Instant::now();
        }
    }

    /// Sends stored bytes on the data band. Full packets of the large size are sent without
    /// copying.
    fn send_frozen(&self, mut bytes: Frozen<'_>) -> Result<()> {
        // The lock is released between batches, so that progress messages get through.
        const FRAMES_PER_BATCH: usize = 16;

        let mut parts = Vec::with_capacity(2 * FRAMES_PER_BATCH);
        while self.framing != Framing::Small && bytes.bytes().len() >= LARGE_PAYLOAD {
            parts.clear();
            for _ in 0..FRAMES_PER_BATCH.min(bytes.bytes().len() / LARGE_PAYLOAD) {
                let (payload, rest) = bytes.split_at(LARGE_PAYLOAD);
                if self.framing == Framing::Large {
                    parts.push(LARGE_DATA_HEADER);
                }
                parts.push(payload);
                bytes = rest;
            }
            let mut stream = lock(&self.stream);
            stream.trace_first_data(b"PACK");
            stream.writer.frozen(&parts)?;
            stream.last_sent = Instant::now();
        }
        self.send(Band::Data, bytes.bytes())
    }
}

fn into_io(error: Error) -> io::Error {
    match error {
        Error::Connection(cause) => cause,
        other => io::Error::other(other),
    }
}

impl Write for &Multiplexer<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(Band::Data, bytes).map_err(into_io)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for &Multiplexer<'_, '_> {
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        for part in parts {
            self.send_frozen(*part).map_err(into_io)?;
        }
        Ok(())
    }

    fn pace(&self) -> Option<Pace> {
        self.pace.clone()
    }
}
