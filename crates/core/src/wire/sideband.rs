//! Pack data, progress and errors on one stream, with keepalives while there is nothing to say.

use std::io::{self, Write};
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::{MAX_PACKET, Pace, PacketWriter, Sink};
use crate::error::{Error, Result};
use crate::mapped::Frozen;
use crate::parallel::lock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Band {
    Data = 1,
    Progress = 2,
    Error = 3,
}

/// Which side-band the peer asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    /// Data goes out bare, and the other bands go to standard error.
    #[default]
    None,
    Small,
    Large,
}

const LARGE_PAYLOAD: usize = MAX_PACKET - 5;
const LARGE_DATA_HEADER: Frozen<'static> = Frozen::constant(b"fff0\x01");

impl Framing {
    fn payload_limit(self) -> Option<usize> {
        match self {
            Self::None => None,
            Self::Small => Some(1000 - 5),
            Self::Large => Some(LARGE_PAYLOAD),
        }
    }
}

/// Lets several threads write to the bands. A reference to it is a [`Sink`] for band 1.
pub struct Multiplexer<'w, 's> {
    framing: Framing,
    /// Kept outside the lock, which a write may hold for as long as the client does not read.
    pace: Option<Pace>,
    stream: Mutex<Stream<'w, 's>>,
}

struct Stream<'w, 's> {
    writer: &'w mut PacketWriter<'s>,
    last_sent: Instant,
    data_started: bool,
}

impl Stream<'_, '_> {
    fn note_data(&mut self, bytes: &[u8]) {
        if let Some(trace) = self.writer.trace.as_ref().filter(|_| !self.data_started) {
            trace.sent(if bytes.starts_with(b"PACK") {
                b"PACK ..."
            } else {
                bytes
            });
        }
        self.data_started = true;
    }
}

impl<'w, 's> Multiplexer<'w, 's> {
    pub fn new(writer: &'w mut PacketWriter<'s>, framing: Framing) -> Self {
        let pace = writer.pace();
        let stream = Stream {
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

    /// See [`Sink::pace`].
    pub fn client_pace(&self) -> Option<&Pace> {
        self.pace.as_ref()
    }

    pub fn send(&self, band: Band, bytes: &[u8]) -> Result<()> {
        let mut stream = lock(&self.stream);
        if band == Band::Data {
            stream.note_data(bytes);
        }
        match self.framing.payload_limit() {
            Some(limit) => {
                bytes
                    .chunks(limit)
                    .try_for_each(|payload| stream.writer.frame(band, payload))?;
                stream.writer.send()?;
            }
            None if band == Band::Data => {
                let sink = stream.writer.unframed()?;
                sink.write_all(bytes)
                    .and_then(|()| sink.flush())
                    .map_err(Error::Connection)?;
            }
            None => drop(io::stderr().write_all(bytes)),
        }
        stream.last_sent = Instant::now();
        Ok(())
    }

    /// Writes ordinary lines between frames, as `sideband-all` allows.
    pub fn with_writer<T>(&self, write: impl FnOnce(&mut PacketWriter<'s>) -> T) -> T {
        write(lock(&self.stream).writer)
    }

    /// Runs `work`. Meanwhile `tick` is called every second, and an empty frame is sent
    /// whenever the stream has been silent for as long as `keepalive` says.
    pub fn while_working<T>(
        &self,
        keepalive: impl Fn() -> Option<Duration> + Sync,
        tick: impl Fn() + Sync,
        work: impl FnOnce() -> T,
    ) -> T {
        const TICK: Duration = Duration::from_secs(1);
        let (working, finished) = mpsc::channel::<()>();
        let keepalive = &keepalive;
        let tick = &tick;
        thread::scope(|scope| {
            // At the process limit the work is still done, only silently.
            let _ = thread::Builder::new().spawn_scoped(scope, move || {
                while finished.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                    tick();
                    // Over TCP, a client that has gone looks like one that has only finished its request,
                    // until something is sent to it.
                    let is_in_doubt = self.pace.as_ref().is_some_and(Pace::has_stopped_sending);
                    let mut stream = lock(&self.stream);
                    if self.framing != Framing::None
                        && keepalive().is_some_and(|limit| {
                            is_in_doubt || stream.last_sent.elapsed() + TICK / 2 >= limit
                        })
                    {
                        // The work finds out by itself if this fails.
                        let _ = stream.writer.keepalive();
                        stream.last_sent = Instant::now();
                    }
                }
            });
            let _working = working;
            work()
        })
    }

    fn send_frozen(&self, mut bytes: Frozen<'_>) -> Result<()> {
        // The lock is given up between batches, so that progress gets through.
        const FRAMES_PER_BATCH: usize = 16;
        let mut parts = Vec::with_capacity(2 * FRAMES_PER_BATCH);
        while self.framing != Framing::Small && bytes.bytes().len() >= LARGE_PAYLOAD {
            parts.clear();
            for _ in 0..FRAMES_PER_BATCH.min(bytes.bytes().len() / LARGE_PAYLOAD) {
                let payload;
                (payload, bytes) = bytes.split_at(LARGE_PAYLOAD);
                parts.extend((self.framing == Framing::Large).then_some(LARGE_DATA_HEADER));
                parts.push(payload);
            }
            let mut stream = lock(&self.stream);
            stream.note_data(b"PACK");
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
        self.send(Band::Data, bytes)
            .map(|()| bytes.len())
            .map_err(into_io)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for &Multiplexer<'_, '_> {
    fn write_frozen(&mut self, parts: &[Frozen<'_>]) -> io::Result<()> {
        parts
            .iter()
            .try_for_each(|part| self.send_frozen(*part))
            .map_err(into_io)
    }

    fn pace(&self) -> Option<Pace> {
        self.pace.clone()
    }
}
