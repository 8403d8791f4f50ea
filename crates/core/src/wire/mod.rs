//! pkt-line framing, side-band multiplexing, and the byte streams beneath them.
//!
//! A pkt-line is four hex digits that give its total length, followed by a payload. The lengths 0,
//! 1 and 2 mark special packets; see gitprotocol-common(5) and gitprotocol-v2(5).
//!
//! - [`PacketReader`] and [`PacketWriter`] read and write pkt-lines.
//! - [`Multiplexer`] sends pack data, progress and errors on the side-bands.
//! - [`standard_streams`] and [`private_streams`] turn descriptors into a connection.
//! - [`Pace`] detects a slow client, so that a full server can evict it.

mod credit;
mod pace;
mod pipe;
mod reader;
mod sideband;
mod sink;
mod stdio;
mod watchdog;
mod writer;

pub use pace::{Holding, Pace, Slowness};
pub use reader::{Packet, PacketReader};
pub use sideband::{Band, Framing, Multiplexer};
pub use sink::Sink;
#[allow(deprecated)]
pub use stdio::with_patient_streams;
pub use stdio::{
    StandardInput, StandardOutput, private_streams, standard_streams, with_timeout_streams,
};
pub use watchdog::Watchdog;
pub use writer::PacketWriter;

pub use crate::mapped::Frozen;

/// The former name of [`Slowness`].
// A type alias would break `use Lag::*`.
#[deprecated(note = "renamed to `Slowness`")]
pub use self::Slowness as Lag;

/// The number of hex digits that give the length of a pkt-line.
const LENGTH_DIGITS: usize = 4;

/// The longest pkt-line, its four length digits included.
const MAX_PACKET: usize = 65520;

#[cfg(test)]
mod tests;
