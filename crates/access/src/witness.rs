//! What must happen before a push changes a ref: the change is sure to be logged, and a repository
//! that was made for the push stays.

use std::sync::{Mutex, MutexGuard, PoisonError};

use packwire_core::{Provisional, Result};
use packwire_receive_pack::ChangeObserver;
use serde_json::Value;

use crate::audit::{Record, Standby};

/// What a request holds until it ends.
pub(crate) struct Witness(Mutex<State>);

struct State {
    record: Option<Record>,
    standby: Option<Standby>,
    /// The refs that have been changed so far.
    changed: Vec<Value>,
    provisional: Option<Provisional>,
}

impl std::fmt::Debug for Witness {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Witness")
    }
}

impl Witness {
    pub(crate) fn new(record: Option<Record>, provisional: Option<Provisional>) -> Self {
        Self(Mutex::new(State {
            record,
            standby: None,
            changed: Vec::new(),
            provisional,
        }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn has_log(&self) -> bool {
        self.state().record.is_some()
    }

    /// Whether it needs to hear of changes to refs.
    pub(crate) fn is_needed(&self) -> bool {
        self.has_log() || self.state().provisional.is_some()
    }

    /// Ends the request. `log` is called if there is a log, and must write the line.
    pub(crate) fn end(&self, log: impl FnOnce(Record)) {
        let mut state = self.state();
        // This removes a repository that no push has changed.
        state.provisional = None;
        if let Some(record) = state.record.take() {
            log(record);
        }
        state.standby = None;
    }
}

impl ChangeObserver for Witness {
    fn before_change(&self, refs: Vec<Value>) -> Result<()> {
        let state = &mut *self.state();
        if let Some(record) = &state.record {
            record.insure(&mut state.standby, &[&state.changed[..], &refs].concat())?;
        }
        if let Some(provisional) = &state.provisional
            && provisional.confirm()?
            && let Some(record) = &mut state.record
        {
            record.set("created", true);
        }
        Ok(())
    }

    fn after_change(&self, refs: Vec<Value>) {
        let state = &mut *self.state();
        if let Some(record) = &state.record {
            state.changed.extend(refs);
            // If this fails, the earlier line still names them.
            let _ = record.insure(&mut state.standby, &state.changed);
        }
    }
}
