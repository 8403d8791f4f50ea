//! Waiting at a gate.
//!
//! No party can keep the queue to itself. A newcomer that finds it full knocks, and a request
//! whose party has at least two more places at this gate than the newcomer's leaves.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::area::MAX_PLACES;
use super::gate::{Gate, JobSlot, LEAVING_THE_QUEUE, Signs, Standing};
use super::slot_file::Lock;
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::wire::{Holding, Lag, Pace};

pub(super) const RETRY: Duration = Duration::from_millis(20);
/// Long enough for anyone who is going to give way to notice the knock.
const KNOCK_TIME: Duration = Duration::from_secs(1);
const FULL: &str = "the queue is full";
pub(super) const TOO_LATE: &str = "none came free in time";

/// The terms on which a request waits.
pub(super) struct Wait<'a> {
    pub(super) start: Instant,
    pub(super) patience: Duration,
    pub(super) pace: Option<&'a Pace>,
    pub(super) tell: &'a dyn Fn(&str),
    pub(super) is_needless: &'a dyn Fn() -> bool,
}

/// A place in a gate's queue.
struct Queued {
    gate: Arc<Gate>,
    /// How many places of both kinds its party had when it came.
    ahead: u64,
    _counted_for_party: Option<Lock>,
    _place: Lock,
    signs: Mutex<Signs>,
}

impl Wait<'_> {
    pub(super) fn is_over(&self) -> bool {
        self.start.elapsed() >= self.patience
    }

    /// `None` if the place has become needless.
    pub(super) fn pass(&self, gate: &Arc<Gate>) -> Result<Option<JobSlot>> {
        if let Some(slot) = gate.walk_in()? {
            return Ok(Some(slot));
        }
        let arrival = Instant::now();
        let ahead = places_of_party(gate)?;
        let mut queued = self.join(gate, ahead)?;
        let mut knock = None;
        let mut standing = Standing::default();
        while !(self.is_needless)() {
            if let Some(slot) = gate.compete(&mut standing)? {
                return Ok(Some(slot));
            }
            match &queued {
                Some(queued) if queued.must_make_room()? => return Err(gate.busy(FULL)),
                Some(_) if self.is_over() => return Err(gate.busy(TOO_LATE)),
                Some(_) => {}
                None if knock.is_none() && gate.has_one_that_may_give_way()? => {
                    knock = Some(gate.file.show(gate.knocks.byte(ahead))?);
                }
                None if knock.is_none() || arrival.elapsed() >= KNOCK_TIME => {
                    return Err(gate.busy(FULL));
                }
                None => {
                    // Joining tells the client, which may block. Nobody must wait on us meanwhile.
                    if let Some(place) = Queued::take(gate, ahead)? {
                        knock = None;
                        standing = Standing::default();
                        queued = Some(self.announce(place));
                    }
                }
            }
            if let Some(pace) = self.pace {
                pace.check_present().map_err(Error::Connection)?;
            }
            std::thread::sleep(if standing.is_next() { RETRY / 4 } else { RETRY });
        }
        Ok(None)
    }

    fn join(&self, gate: &Arc<Gate>, ahead: u64) -> Result<Option<Arc<Queued>>> {
        match Queued::take(gate, ahead)? {
            Some(place) => Ok(Some(self.announce(place))),
            None => Ok(None),
        }
    }

    fn announce(&self, place: Queued) -> Arc<Queued> {
        let place = Arc::new(place);
        if let Some(pace) = self.pace {
            pace.hold(&place);
        }
        (self.tell)(&place.gate.waiting_line());
        place
    }
}

/// Those of the party's other requests, in the queue or past it.
fn places_of_party(gate: &Gate) -> Result<u64> {
    Ok(gate.file.count(gate.party.places(MAX_PLACES))?
        + gate.file.count(gate.party.queue(MAX_PLACES))?)
}

impl Queued {
    fn take(gate: &Arc<Gate>, ahead: u64) -> Result<Option<Self>> {
        // Room that was made for a smaller party is not ours.
        if gate.file.has_lock(gate.knocks.below(ahead))? {
            return Ok(None);
        }
        let Some(place) = gate.file.take(gate.area.queue(gate.queue))? else {
            return Ok(None);
        };
        let mut signs = Signs::default();
        if ahead > 0 {
            gate.offer_to_give_way(&mut signs)?;
        }
        Ok(Some(Self {
            gate: Arc::clone(gate),
            ahead,
            _counted_for_party: gate.file.take(gate.party.queue(MAX_PLACES))?,
            _place: place,
            signs: Mutex::new(signs),
        }))
    }

    fn must_make_room(&self) -> Result<bool> {
        // Counting the party anew is dear, so the old count rules out most knocks first.
        if !self
            .gate
            .file
            .has_lock(self.gate.knocks.below(self.ahead))?
        {
            return Ok(false);
        }
        self.leave_for_knock_below(places_of_party(&self.gate)?)
    }

    /// Whether this is the request to leave for a party that has fewer than so many places.
    fn leave_for_knock_below(&self, places: u64) -> Result<bool> {
        let gate = &self.gate;
        let Some(leaving) = gate.file.take(gate.signs.only(LEAVING_THE_QUEUE))? else {
            return Ok(false);
        };
        let is_full = gate.file.count(gate.area.queue(gate.queue))? + 1 >= gate.queue;
        if !is_full || !gate.file.has_lock(gate.knocks.below(places))? {
            return Ok(false);
        }
        lock(&self.signs).leaving = Some(leaving);
        Ok(true)
    }
}

/// A client that does not read can keep its request stuck at the line that tells it to wait.
impl Holding for Queued {
    fn name(&self) -> &'static str {
        "place in the queue"
    }

    fn must_give_way(&self, lag: Lag) -> bool {
        if lag != Lag::Stalled || self.gate.offer_to_give_way(&mut lock(&self.signs)).is_err() {
            return false;
        }
        self.leave_for_knock_below(u64::MAX).unwrap_or(false)
    }
}
