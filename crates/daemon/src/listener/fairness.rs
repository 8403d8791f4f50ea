//! Sharing the listener's places among the parties, which are the clients' addresses.
//!
//! No party has a cap of its own: one may use every place for as long as nobody else needs any.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;

use super::{Child, Waiting};

/// How many connections each party has.
struct Shares(HashMap<IpAddr, usize>);

impl Shares {
    fn of(parties: impl Iterator<Item = IpAddr>) -> Self {
        let mut shares = Self(HashMap::new());
        for party in parties {
            shares.add(party);
        }
        shares
    }

    fn get(&self, party: IpAddr) -> usize {
        self.0.get(&party).copied().unwrap_or(0)
    }

    fn add(&mut self, party: IpAddr) {
        *self.0.entry(party).or_default() += 1;
    }

    fn remove(&mut self, party: IpAddr) {
        self.0.insert(party, self.get(party).saturating_sub(1));
    }
}

/// The oldest whole request of the party that holds the fewest places.
pub(super) fn next_to_serve(waiting: &VecDeque<Waiting>, children: &[Child]) -> Option<usize> {
    let whole: Vec<_> = (0..waiting.len())
        .filter(|&number| waiting[number].is_whole)
        .collect();
    if whole.len() <= 1 {
        return whole.first().copied();
    }
    let served = Shares::of(children.iter().map(|child| child.party));
    whole
        .into_iter()
        .min_by_key(|&number| served.get(waiting[number].party))
}

/// Who goes when too many wait: of the party with the most, its slowest client or else its newest.
pub(super) fn next_to_drop(waiting: &VecDeque<Waiting>) -> Option<usize> {
    let shares = Shares::of(waiting.iter().map(|one| one.party));
    let most = *shares.0.values().max()?;
    let is_of_largest = |one: &Waiting| shares.get(one.party) == most;
    let slowest = waiting
        .iter()
        .position(|one| is_of_largest(one) && !one.is_whole);
    slowest.or_else(|| waiting.iter().rposition(is_of_largest))
}

/// Asks one lagging connection to give way for each whole request that waits, and no others.
pub(super) fn ask_for_places(waiting: &VecDeque<Waiting>, children: &[Child], places: usize) {
    let mut served = Shares::of(children.iter().map(|child| child.party));
    let mut needy: Vec<_> = waiting
        .iter()
        .filter(|one| one.is_whole)
        .map(|one| one.party)
        .collect();
    needy.sort_by_key(|&party| served.get(party));

    let mut lagging = Vec::new();
    for child in children {
        let Some(seat) = &child.seat else { continue };
        match seat.lag() {
            Some(lag) => lagging.push((seat, lag, child.party)),
            None => seat.ask(false),
        }
    }
    // One that has been asked may be on its way out, so it stays the first choice.
    lagging.sort_by_key(|&(seat, lag, party)| {
        std::cmp::Reverse((seat.is_asked(), lag, served.get(party)))
    });
    for party in needy {
        let held = served.get(party);
        let found = lagging
            .iter()
            .position(|&(_, lag, holder)| held < lag.gives_way_below(served.get(holder), places));
        let Some(found) = found else { continue };
        let (seat, _, holder) = lagging.remove(found);
        seat.ask(true);
        served.remove(holder);
        served.add(party);
    }
    for (seat, ..) in lagging {
        seat.ask(false);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};
    use std::time::Instant;

    use nix::unistd::Pid;
    use packwire_core::wire::{Holding, Lag};

    use super::*;
    use crate::listener::seats::Seats;

    fn party(letter: char) -> IpAddr {
        [192, 0, 2, letter.to_ascii_lowercase() as u8].into()
    }

    /// A letter is a party. A capital has sent its whole request.
    fn waiting(letters: &str) -> VecDeque<Waiting> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let one = |letter: char| Waiting {
            connection: TcpStream::connect(listener.local_addr().unwrap()).unwrap(),
            peer: party(letter),
            client: party(letter),
            party: party(letter),
            since: Instant::now(),
            seen: 0,
            is_whole: letter.is_uppercase(),
        };
        letters.chars().map(one).collect()
    }

    fn children(clients: &[(char, Option<Lag>)]) -> Vec<Child> {
        let mut seats = Seats::new(clients.len()).unwrap();
        let mut children = Vec::new();
        for &(letter, lag) in clients {
            let seat = seats.take().unwrap();
            if let Some(lag) = lag {
                seat.must_give_way(lag);
            }
            children.push(Child {
                process: Pid::this(),
                party: party(letter),
                seat: Some(seat),
            });
        }
        children
    }

    #[test]
    fn a_crowd_from_one_address_is_served_last_and_dropped_first() {
        assert_eq!(
            next_to_serve(&waiting("AcABB"), &children(&[('a', None)])),
            Some(3)
        );
        assert_eq!(next_to_drop(&waiting("bAAAB")), Some(3));
        assert_eq!(next_to_drop(&waiting("bAaaB")), Some(2));
    }

    #[test]
    fn one_that_lags_is_asked_for_each_that_waits() {
        let asked = |letters, clients: &[(char, Option<Lag>)]| {
            let waiting = waiting(letters);
            let children = children(clients);
            ask_for_places(&waiting, &children, clients.len());
            Vec::from_iter(
                (0..children.len())
                    .filter(|&number| children[number].seat.as_ref().unwrap().is_asked()),
            )
        };
        let [slow, stalled] = [Lag::Slow, Lag::Stalled].map(Some);
        assert_eq!(asked("B", &[('a', None), ('a', slow), ('c', stalled)]), [2]);
        assert_eq!(asked("Ab", &[('a', stalled), ('a', stalled)]), [0]);
        assert_eq!(
            asked("BBBB", &[('a', slow); 4]),
            [0, 1],
            "only until the shares are even"
        );
        assert!(
            asked("AA", &[('a', slow); 4]).is_empty(),
            "a thin link that many share"
        );
        assert!(asked("B", &[('a', None); 4]).is_empty());
    }
}
