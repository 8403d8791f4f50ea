//! What a request did and how long each phase took, gathered for the audit log.

use std::sync::Mutex;
use std::time::Instant;

use serde_json::{Map, Value};

use crate::parallel::lock;

/// Does nothing unless the repository was told to keep facts.
#[derive(Default)]
pub struct Facts(Option<Mutex<Gathered>>);

struct Gathered {
    values: Map<String, Value>,
    phase: (&'static str, Instant),
    milliseconds: Map<String, Value>,
}

impl Gathered {
    fn start_phase(&mut self, next: &'static str) {
        let (name, start) = std::mem::replace(&mut self.phase, (next, Instant::now()));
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
        Self(Some(Mutex::new(Gathered {
            values: Map::new(),
            phase: ("request", Instant::now()),
            milliseconds: Map::new(),
        })))
    }

    /// `value` is only computed if facts are kept.
    pub fn record(&self, key: &str, value: impl FnOnce() -> Value) {
        if let Some(gathered) = &self.0 {
            let value = value();
            lock(gathered).values.insert(key.into(), value);
        }
    }

    /// Time counts for this phase from now on.
    pub fn phase(&self, name: &'static str) {
        self.0
            .iter()
            .for_each(|gathered| lock(gathered).start_phase(name));
    }

    /// All that has been recorded, with the phases under `ms`.
    pub fn take(&self) -> Map<String, Value> {
        let Some(mut gathered) = self.0.as_ref().map(lock) else {
            return Map::new();
        };
        gathered.start_phase("request");
        let mut values = std::mem::take(&mut gathered.values);
        values.insert(
            "ms".into(),
            std::mem::take(&mut gathered.milliseconds).into(),
        );
        values
    }
}
