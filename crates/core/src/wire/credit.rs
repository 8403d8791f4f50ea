//! Telling a client that reads through large buffers from a client that does not read at all.
//!
//! A proxy, sshd or the client's own kernel accepts up to megabytes at once, and then nothing more
//! until the client has read much of that. So bytes that have left this machine's pipe or socket
//! earn the client time before it counts as stalled. Bytes that are still queued there earn none.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::libc;

/// Half of the default `packwire.queueTimeout`, so that a client that has stopped reading can be
/// evicted before a queued request times out.
const MAX_CREDIT: Duration = Duration::from_secs(30);

/// How long the client may still be busy reading the bytes that were delivered to it.
#[derive(Default)]
pub(super) struct BufferCredit {
    written: u64,
    /// How many of the written bytes have left our pipe or socket.
    delivered: u64,
    time: Duration,
}

impl BufferCredit {
    pub(super) fn wrote(&mut self, bytes: usize) {
        self.written += bytes as u64;
    }

    /// Adds the time that newly delivered bytes take at `bytes_per_second`, and subtracts `waited`.
    /// Returns whether any credit is left. `unread` is the number of bytes still in our pipe or
    /// socket.
    pub(super) fn covers(&mut self, waited: Duration, unread: u64, bytes_per_second: u32) -> bool {
        let delivered = self.written.saturating_sub(unread).max(self.delivered);
        let earned = Duration::from_secs(delivered - self.delivered) / bytes_per_second;
        self.delivered = delivered;
        self.time = MAX_CREDIT.min(self.time + earned).saturating_sub(waited);

        // If nothing is unread, we are waiting for the client to send, which no buffer delays.
        unread > 0 && !self.time.is_zero()
    }
}

/// The number of bytes written to a socket or pipe that are still queued in it, or 0 if that is
/// unknown.
#[allow(unsafe_code)]
pub(super) fn unread_bytes(connection: BorrowedFd<'_>) -> u64 {
    // A socket supports the first request, and a pipe only the second.
    for request in [libc::TIOCOUTQ, libc::FIONREAD] {
        let mut count: libc::c_int = 0;
        // SAFETY: both requests write one int, which lives through the call.
        if unsafe { libc::ioctl(connection.as_raw_fd(), request, &raw mut count) } == 0 {
            return count.try_into().unwrap_or(0);
        }
    }
    0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn seconds_covered(written: usize, unread: u64) -> usize {
        let mut credit = BufferCredit::default();
        credit.wrote(written);
        (0..1000)
            .take_while(|_| credit.covers(Duration::from_secs(1), unread, 1000))
            .count()
    }

    #[test]
    fn only_delivered_bytes_earn_time_up_to_a_limit() {
        assert_eq!(seconds_covered(1_000_000, 1_000_000), 0);
        assert_eq!(seconds_covered(1_010_500, 1_000_000), 10);
        assert_eq!(seconds_covered(1 << 30, 1), 29);
        assert_eq!(
            seconds_covered(1 << 30, 0),
            0,
            "it has read everything, and is idle"
        );
    }
}
