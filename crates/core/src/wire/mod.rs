//! pkt-line framing, side-band multiplexing, and the byte streams beneath them.

mod credit;
mod pace;
mod reader;
mod sideband;
mod sink;
mod stdio;
mod watchdog;
mod writer;

pub use pace::{Holding, Lag, Pace};
pub use reader::{Packet, PacketReader};
pub use sideband::{Band, Framing, Multiplexer};
pub use sink::Sink;
pub use stdio::{
    StandardInput, StandardOutput, private_streams, standard_streams, with_patient_streams,
};
pub use watchdog::Watchdog;
pub use writer::PacketWriter;

pub use crate::mapped::Frozen;

/// The longest pkt-line, its four length digits included.
const MAX_PACKET: usize = 65520;

#[cfg(test)]
mod tests;
