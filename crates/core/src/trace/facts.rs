//! What a request did and how long each phase took, gathered for the audit log.

use std::sync::Mutex;
use std::time::Instant;

use serde_json::{Map, Value};

use crate::parallel::lock;

/// The phase that time is counted for until another is named.
const FIRST_PHASE: &str = "request";

/// The values and phase timings of one request. Nothing is recorded unless the repository was told
/// to keep facts.
#[derive(Default)]
pub struct Facts(Option<Mutex<GatheredFacts>>);

struct GatheredFacts {
    values: Map<String, Value>,
    phase: &'static str,
    phase_start: Instant,
    /// The total time of each phase so far.
    milliseconds: Map<String, Value>,
}

impl GatheredFacts {
    fn start_phase(&mut self, next: &'static str) {
        let name = std::mem::replace(&mut self.phase, next);
        let start = std::mem::replace(&mut self.phase_start, Instant::now());

        // A phase can be entered more than once. Adding whole microseconds keeps the sum short in
        // JSON.
        let earlier = self
            .milliseconds
            .get(name)
            .and_then(Value::as_f64)
            .unwrap_or(0.0);
        let microseconds = (earlier * 1e3).round() + start.elapsed().as_micros() as f64;
        self.milliseconds
            .insert(name.into(), (microseconds / 1e3).into());
    }
}

impl Facts {
    pub(crate) fn kept() -> Self {
        Self(Some(Mutex::new(GatheredFacts {
            values: Map::new(),
            phase: FIRST_PHASE,
            phase_start: Instant::now(),
            milliseconds: Map::new(),
        })))
    }

    /// Records a value, replacing any earlier one for `key`. `value` is called only if facts are
    /// kept.
    pub fn record(&self, key: &str, value: impl FnOnce() -> Value) {
        if let Some(gathered) = &self.0 {
            let value = value();
            lock(gathered).values.insert(key.into(), value);
        }
    }

    /// Ends the current phase, and counts the time from now on for the phase `name`.
    pub fn phase(&self, name: &'static str) {
        if let Some(gathered) = &self.0 {
            lock(gathered).start_phase(name);
        }
    }

    /// Removes and returns all that has been recorded. The key `ms` holds the milliseconds of each
    /// phase.
    pub fn take(&self) -> Map<String, Value> {
        let Some(mut gathered) = self.0.as_ref().map(lock) else {
            return Map::new();
        };
        gathered.start_phase(FIRST_PHASE);

        let mut values = std::mem::take(&mut gathered.values);
        let milliseconds = std::mem::take(&mut gathered.milliseconds);
        values.insert("ms".into(), milliseconds.into());
        values
    }
}
