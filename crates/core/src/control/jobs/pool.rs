//! One cap: its places, and who gets the next one.
//!
//! A free place goes to the waiting party that holds the fewest. A holder whose client lags
//! gives its place up if somebody waits for it.

use std::sync::{Arc, Mutex};

use super::area::{Area, MAX_PLACES};
use super::slot_file::{Lock, SlotFile};
use crate::error::{Error, Result};
use crate::parallel::lock;
use crate::wire::{Holding, Lag};

/// In [`Gate::signs`]: somebody here might give way, so a full queue is no final answer.
const MAY_GIVE_WAY: u64 = 0;
/// Held by the one holder that is giving way, so that one waiter does not drive out several.
const LEAVING_A_PLACE: u64 = 1;
/// The same for the queue.
pub(super) const LEAVING_THE_QUEUE: u64 = 2;

pub(super) struct Gate {
    pub(super) file: Arc<SlotFile>,
    pub(super) places: u64,
    pub(super) queue: u64,
    /// Whose work it counts, for messages.
    pub(super) subject: &'static str,
    pub(super) area: Area,
    /// Laid out as a gate. Our party locks a byte here for each place or queue place that it has.
    pub(super) party: Area,
    /// A party that waits for a place shows the byte whose number is how many it holds.
    wants: Area,
    /// One that waits to get into the queue shows how many places of both kinds it holds.
    pub(super) knocks: Area,
    pub(super) signs: Area,
}

/// A place at a gate.
pub(super) struct JobSlot {
    gate: Arc<Gate>,
    _counted_for_party: Option<Lock>,
    _place: Lock,
    /// These are dropped after the place, so that the next holder to look finds it free.
    signs: Mutex<Signs>,
}

#[derive(Default)]
pub(super) struct Signs {
    pub(super) may_give_way: Option<Lock>,
    pub(super) leaving: Option<Lock>,
}

/// How far a request has come towards being the next to get a place.
#[derive(Default)]
pub(super) struct Standing {
    /// Only one of a party's requests competes, so that a backlog neither wins by numbers nor costs much.
    party_turn: Option<Lock>,
    want: Option<Lock>,
    turn: Option<Lock>,
}

impl Standing {
    pub(super) fn is_next(&self) -> bool {
        self.turn.is_some()
    }
}

impl Gate {
    pub(super) fn new(
        file: &Arc<SlotFile>,
        area: Area,
        subject: &'static str,
        party: &[u8],
        places: u64,
        queue: u64,
    ) -> Arc<Self> {
        Arc::new(Self {
            file: Arc::clone(file),
            places: places.min(MAX_PLACES),
            queue: queue.min(MAX_PLACES),
            subject,
            area,
            party: area.annex("party", party),
            wants: area.annex("wants", b""),
            knocks: area.annex("knocks", b""),
            signs: area.annex("signs", b""),
        })
    }

    pub(super) fn busy(&self, why: &str) -> Error {
        let Self {
            subject, places, ..
        } = self;
        Error::Busy(format!(
            "busy: {subject} {places} job slots are in use and {why}; try again later"
        ))
    }

    pub(super) fn waiting_line(&self) -> String {
        format!(
            "Waiting for one of {} {} job slots...\n",
            self.subject, self.places
        )
    }

    /// Whether a job that came now would at least get to wait.
    pub(super) fn has_room(&self) -> Result<bool> {
        Ok(
            self.file.count(self.area.places(self.places))? < self.places
                || self.file.count(self.area.queue(self.queue))? < self.queue
                || self.has_one_that_may_give_way()?,
        )
    }

    pub(super) fn has_one_that_may_give_way(&self) -> Result<bool> {
        self.file.has_lock(self.signs.only(MAY_GIVE_WAY))
    }

    pub(super) fn offer_to_give_way(&self, signs: &mut Signs) -> Result<()> {
        if signs.may_give_way.is_none() {
            signs.may_give_way = Some(self.file.show(self.signs.byte(MAY_GIVE_WAY))?);
        }
        Ok(())
    }

    /// For a newcomer, which must not slip past those who wait.
    pub(super) fn walk_in(self: &Arc<Self>) -> Result<Option<JobSlot>> {
        if self.file.has_lock(self.wants.all())? || self.file.has_lock(self.area.turn())? {
            return Ok(None);
        }
        self.take_place()
    }

    /// For a request that waits. It gets a place if one is free and no party has a better claim.
    pub(super) fn compete(self: &Arc<Self>, standing: &mut Standing) -> Result<Option<JobSlot>> {
        if standing.party_turn.is_none() {
            standing.party_turn = self.file.take(self.party.turn())?;
        }
        if standing.party_turn.is_none() {
            return Ok(None);
        }
        let held = self.held_by_party()?;
        let want = self.wants.byte(held);
        if standing
            .want
            .as_ref()
            .is_none_or(|shown| shown.byte != want)
        {
            standing.want = Some(self.file.show(want)?);
        }
        if self.file.has_lock(self.wants.below(held))? {
            standing.turn = None;
        } else if standing.turn.is_none() {
            standing.turn = self.file.take(self.area.turn())?;
        }
        if standing.is_next() {
            self.take_place()
        } else {
            Ok(None)
        }
    }

    /// By the party's other requests.
    fn held_by_party(&self) -> Result<u64> {
        self.file.count(self.party.places(MAX_PLACES))
    }

    fn take_place(self: &Arc<Self>) -> Result<Option<JobSlot>> {
        let Some(place) = self.file.take(self.area.places(self.places))? else {
            return Ok(None);
        };
        Ok(Some(JobSlot {
            gate: Arc::clone(self),
            _counted_for_party: self.file.take(self.party.places(MAX_PLACES))?,
            _place: place,
            signs: Mutex::default(),
        }))
    }
}

impl JobSlot {
    fn is_needed(&self, lag: Lag) -> Result<bool> {
        let gate = &self.gate;
        let mut signs = lock(&self.signs);
        gate.offer_to_give_way(&mut signs)?;
        if !gate.file.has_lock(gate.wants.all())? {
            return Ok(false);
        }
        let Some(leaving) = gate.file.take(gate.signs.only(LEAVING_A_PLACE))? else {
            return Ok(false);
        };
        let is_full = gate.file.count(gate.area.places(gate.places))? + 1 >= gate.places;
        let fewer = lag.gives_way_below(gate.held_by_party()? as usize + 1, gate.places as usize);
        if !is_full || !gate.file.has_lock(gate.wants.below(fewer as u64))? {
            return Ok(false);
        }
        signs.leaving = Some(leaving);
        Ok(true)
    }
}

impl Holding for JobSlot {
    fn name(&self) -> &'static str {
        "job slot"
    }

    fn must_give_way(&self, lag: Lag) -> bool {
        // A transfer is not ended on a guess.
        self.is_needed(lag).unwrap_or(false)
    }
}
