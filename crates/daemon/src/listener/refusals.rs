//! The refused connections that have yet to be logged.
//!
//! Writing to a log can block for ever, and the listener must not. So the listener only notes each
//! refusal here, and one short-lived process at a time logs all that have accumulated.

use std::net::{IpAddr, Ipv4Addr};

use packwire_core::Error;

use super::{Protocol, RefusalReason};

/// While the log is blocked, refusals beyond this many are only counted.
const MAX_KEPT: usize = 1 << 16;

#[derive(Default)]
pub(super) struct PendingRefusals {
    kept: Vec<(IpAddr, RefusalReason)>,
    left_out: u64,
}

impl PendingRefusals {
    pub(super) fn add(&mut self, client: IpAddr, reason: RefusalReason) {
        if self.kept.len() < MAX_KEPT {
            self.kept.push((client, reason));
        } else {
            self.left_out += 1;
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.kept.is_empty()
    }

    pub(super) fn log(&self, protocol: &dyn Protocol) {
        for &(client, reason) in &self.kept {
            let error = match reason {
                RefusalReason::Busy => Error::Busy(reason.to_string()),
                RefusalReason::TooSlow => Error::Request(reason.to_string()),
            };
            protocol.log_refusal(client, &error);
        }
        if self.left_out > 0 {
            let message = format!(
                "{} more connections were turned away while the log was stuck",
                self.left_out
            );
            protocol.log_refusal(Ipv4Addr::UNSPECIFIED.into(), &Error::Request(message));
        }
    }
}
