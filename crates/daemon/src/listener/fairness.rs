//! Shares the connection limit fairly among client identities, which here are addresses.
//!
//! No identity has a limit of its own. One may use every connection for as long as no other needs
//! one.

use std::cmp::Reverse;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;

use super::children::ServedConnection;
use super::waiting::WaitingConnection;

/// How many connections each client identity has.
struct ConnectionCounts(HashMap<IpAddr, usize>);

impl ConnectionCounts {
    fn of(identities: impl Iterator<Item = IpAddr>) -> Self {
        let mut counts = Self(HashMap::new());
        for identity in identities {
            counts.add(identity);
        }
        counts
    }

    fn get(&self, identity: IpAddr) -> usize {
        self.0.get(&identity).copied().unwrap_or(0)
    }

    fn add(&mut self, identity: IpAddr) {
        *self.0.entry(identity).or_default() += 1;
    }

    fn remove(&mut self, identity: IpAddr) {
        self.0
            .insert(identity, self.get(identity).saturating_sub(1));
    }
}

/// The index of the request to serve next: the oldest among those whose identity has the fewest
/// connections being served.
pub(super) fn next_to_serve(
    waiting: &VecDeque<WaitingConnection>,
    children: &[ServedConnection],
) -> Option<usize> {
    let candidates: Vec<_> = (0..waiting.len())
        .filter(|&index| waiting[index].has_request)
        .collect();
    if candidates.len() <= 1 {
        return candidates.first().copied();
    }

    let served = ConnectionCounts::of(children.iter().map(|child| child.identity));
    candidates
        .into_iter()
        .min_by_key(|&index| served.get(waiting[index].identity))
}

/// The index of the connection to refuse when too many are waiting. It belongs to an identity with
/// the most waiting connections, and is the oldest that has not sent its request, or else the
/// newest.
pub(super) fn next_to_drop(waiting: &VecDeque<WaitingConnection>) -> Option<usize> {
    let counts = ConnectionCounts::of(waiting.iter().map(|connection| connection.identity));
    let most = *counts.0.values().max()?;
    let has_most = |connection: &WaitingConnection| counts.get(connection.identity) == most;

    let oldest_without_request = waiting
        .iter()
        .position(|connection| has_most(connection) && !connection.has_request);
    oldest_without_request.or_else(|| waiting.iter().rposition(has_most))
}

/// Marks at most one slow client for eviction for each waiting request, and unmarks all others.
pub(super) fn choose_evictions(
    waiting: &VecDeque<WaitingConnection>,
    children: &[ServedConnection],
    connection_limit: usize,
) {
    let mut served = ConnectionCounts::of(children.iter().map(|child| child.identity));
    let mut requesters: Vec<_> = waiting
        .iter()
        .filter(|connection| connection.has_request)
        .map(|connection| connection.identity)
        .collect();
    requesters.sort_by_key(|&identity| served.get(identity));

    let mut slow_clients = Vec::new();
    for child in children {
        let Some(entry) = &child.entry else { continue };
        match entry.slowness() {
            Some(slowness) => slow_clients.push((entry, slowness, child.identity)),
            None => entry.mark_for_eviction(false),
        }
    }
    // A client that is already marked may be disconnecting, so it stays the first choice. Next come
    // stalled clients before slow ones, and then the identities with the most connections. Among
    // equals a queued request goes before a transfer, as it has no work to lose.
    // The keys are cached because other processes change the entries during the sort.
    slow_clients.sort_by_cached_key(|&(entry, slowness, identity)| {
        Reverse((
            entry.is_marked_for_eviction(),
            slowness,
            served.get(identity),
            entry.is_queued(),
        ))
    });

    for requester in requesters {
        let requester_count = served.get(requester);
        let evictable = slow_clients.iter().position(|&(_, slowness, holder)| {
            requester_count < slowness.eviction_threshold(served.get(holder), connection_limit)
        });
        let Some(index) = evictable else { continue };

        let (entry, _, holder) = slow_clients.remove(index);
        entry.mark_for_eviction(true);
        served.remove(holder);
        served.add(requester);
    }
    for (entry, ..) in slow_clients {
        entry.mark_for_eviction(false);
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use nix::unistd::Pid;
    use packwire_core::wire::{Holding, Slowness};

    use super::*;
    use crate::listener::table::ConnectionTable;

    fn identity(letter: char) -> IpAddr {
        [192, 0, 2, letter.to_ascii_lowercase() as u8].into()
    }

    /// Each letter is a connection of that identity. A capital letter has sent its request.
    fn waiting(letters: &str) -> VecDeque<WaitingConnection> {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut waiting = VecDeque::new();
        for letter in letters.chars() {
            let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            waiting.push_back(WaitingConnection::new(
                stream,
                identity(letter),
                letter.is_uppercase(),
            ));
        }
        waiting
    }

    fn children(clients: &[(char, Option<Slowness>)]) -> Vec<ServedConnection> {
        let mut table = ConnectionTable::new(clients.len()).unwrap();
        let mut children = Vec::new();
        for &(letter, slowness) in clients {
            let entry = table.take().unwrap();
            if let Some(slowness) = slowness {
                entry.must_give_way(slowness);
            }
            children.push(ServedConnection {
                process: Pid::this(),
                identity: identity(letter),
                entry: Some(entry),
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
    fn a_queued_request_goes_before_a_slow_transfer_but_not_for_its_own_address() {
        let children = children(&[('a', Some(Slowness::Slow)), ('a', None)]);
        let [slow, queued] = [0, 1].map(|index| children[index].entry.as_ref().unwrap());
        for (letters, gives_way) in [("AA", false), ("AB", true)] {
            queued.must_give_way_while_queued();
            choose_evictions(&waiting(letters), &children, children.len());
            assert_eq!(queued.must_give_way_while_queued(), gives_way);
            assert!(!slow.is_marked_for_eviction());
        }
    }

    #[test]
    fn one_slow_client_is_evicted_for_each_waiting_request() {
        let evicted = |letters, clients: &[(char, Option<Slowness>)]| {
            let waiting = waiting(letters);
            let children = children(clients);
            choose_evictions(&waiting, &children, clients.len());
            Vec::from_iter((0..children.len()).filter(|&index| {
                children[index]
                    .entry
                    .as_ref()
                    .unwrap()
                    .is_marked_for_eviction()
            }))
        };
        let [slow, stalled] = [Slowness::Slow, Slowness::Stalled].map(Some);
        assert_eq!(
            evicted("B", &[('a', None), ('a', slow), ('c', stalled)]),
            [2]
        );
        assert_eq!(evicted("Ab", &[('a', stalled), ('a', stalled)]), [0]);
        assert_eq!(
            evicted("BBBB", &[('a', slow); 4]),
            [0, 1],
            "only until the shares are even"
        );
        assert!(
            evicted("AA", &[('a', slow); 4]).is_empty(),
            "a thin link that many share"
        );
        assert!(evicted("B", &[('a', None); 4]).is_empty());
    }
}
