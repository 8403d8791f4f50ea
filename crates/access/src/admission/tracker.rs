//! Follows an admitted request to its end, for the audit log and for a provisional repository.
//!
//! Two things must be true before a push changes a ref: the change will be logged even if the
//! process dies, and a repository that was created for the push will no longer be removed.

use std::sync::{Mutex, MutexGuard, PoisonError};

use packwire_core::{Provisional, Result};
use packwire_receive_pack::ChangeObserver;
use serde_json::Value;

use crate::audit::{AuditRecord, Standby};

/// Holds a request's unwritten audit record and its provisional repository until the request ends.
pub(crate) struct RequestTracker(Mutex<TrackerState>);

struct TrackerState {
    /// `None` if there is no audit log, or once the record has been written.
    record: Option<AuditRecord>,
    /// Started just before the first ref changes.
    standby: Option<Standby>,
    /// The log entries of the refs that have been changed so far.
    changed_refs: Vec<Value>,
    provisional: Option<Provisional>,
}

impl std::fmt::Debug for RequestTracker {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("RequestTracker")
    }
}

impl RequestTracker {
    pub(crate) fn new(record: Option<AuditRecord>, provisional: Option<Provisional>) -> Self {
        Self(Mutex::new(TrackerState {
            record,
            standby: None,
            changed_refs: Vec::new(),
            provisional,
        }))
    }

    fn state(&self) -> MutexGuard<'_, TrackerState> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn has_log(&self) -> bool {
        self.state().record.is_some()
    }

    /// Whether a push must report its ref changes to this tracker.
    pub(super) fn observes_ref_changes(&self) -> bool {
        self.has_log() || self.state().provisional.is_some()
    }

    /// Ends the request. If there is an audit log, `write_record` is called and must write the
    /// line.
    pub(super) fn end(&self, write_record: impl FnOnce(AuditRecord)) {
        let mut state = self.state();
        // Dropping this removes a provisional repository that no push has changed.
        state.provisional = None;
        if let Some(record) = state.record.take() {
            write_record(record);
        }
        // The standby process may go only after the real line has been written.
        state.standby = None;
    }
}

impl ChangeObserver for RequestTracker {
    fn before_change(&self, refs: Vec<Value>) -> Result<()> {
        let state = &mut *self.state();
        if let Some(record) = &state.record {
            let all_refs = [&state.changed_refs[..], &refs].concat();
            record.hand_to_standby(&mut state.standby, &all_refs)?;
        }

        if let Some(provisional) = &state.provisional {
            let is_first_to_confirm = provisional.confirm()?;
            if is_first_to_confirm && let Some(record) = &mut state.record {
                record.set("created", true);
            }
        }
        Ok(())
    }

    fn after_change(&self, refs: Vec<Value>) {
        let state = &mut *self.state();
        if let Some(record) = &state.record {
            state.changed_refs.extend(refs);
            // If this fails, the line from `before_change` still names these refs.
            let _ = record.hand_to_standby(&mut state.standby, &state.changed_refs);
        }
    }
}
