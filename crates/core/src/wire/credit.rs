//! Telling a client that reads through large buffers from one that does not read.
//!
//! A proxy, sshd or the client's own kernel takes up to megabytes at once, and then nothing until
//! the client has worked through much of that. So what has left this end buys the client time.
//! What still lies in our own pipe or socket buys none.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::Duration;

use nix::libc;

/// Half of the default `packwire.queueTimeout`, so that a waiter outlasts a client that has stopped.
const MAX_CREDIT: Duration = Duration::from_secs(30);

/// How long the client may still be busy with what it has taken.
#[derive(Default)]
pub(super) struct Credit {
    written: u64,
    taken: u64,
    time: Duration,
}

impl Credit {
    pub(super) fn wrote(&mut self, bytes: usize) {
        self.written += bytes as u64;
    }

    /// Counts a wait that has left so many bytes `unread`, and says whether the credit covers it.
    pub(super) fn covers(&mut self, waited: Duration, unread: u64, bytes_per_second: u32) -> bool {
        let taken = self.written.saturating_sub(unread).max(self.taken);
        let earned = Duration::from_secs(taken - self.taken) / bytes_per_second;
        self.taken = taken;
        self.time = MAX_CREDIT.min(self.time + earned).saturating_sub(waited);
        // With nothing unread, we are waiting for the client to send, which no buffer holds back.
        unread > 0 && !self.time.is_zero()
    }
}

/// How much of what was written to a socket or pipe has not left it. Zero if there is no telling.
#[allow(unsafe_code)]
pub(super) fn unread_bytes(connection: BorrowedFd<'_>) -> u64 {
    // A socket answers the first, and a pipe only the second.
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
        let mut credit = Credit::default();
        credit.wrote(written);
        (0..1000)
            .take_while(|_| credit.covers(Duration::from_secs(1), unread, 1000))
            .count()
    }

    #[test]
    fn only_what_was_taken_buys_time_and_only_so_much() {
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
