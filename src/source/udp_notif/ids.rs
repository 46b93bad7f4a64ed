//! Notices lost and repeated messages by their ids. A publisher may number all its messages in one sequence, or those of
//! each subscription by themselves, and does not say which. The caller passes in the time.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::fast::FixedState;
use tokio::time::Instant;

/// How long a message may be overtaken before it counts as lost, and how long a duplicate of it is recognised.
pub(super) const REORDER_WINDOW: Duration = Duration::from_secs(1);
const MAX_REMEMBERED_IDS: usize = 1024;
/// The largest jump in message ids that counts as a loss. A larger one means that the publisher has restarted.
const MAX_GAP: u32 = 100_000;
const MAX_SUBSCRIPTIONS: usize = 1024;
/// The bound of the evidence for a way of numbering, so that it follows a publisher that changes its way.
const CERTAIN: i8 = 8;

/// Follows the message ids of one publisher.
#[derive(Default)]
pub(super) struct IdTracker {
    shared: IdSequence,
    /// The sequence of each subscription. `None` stands for the messages that are of none.
    own: HashMap<Option<u32>, IdSequence>,
    /// How much more the ids have looked like a sequence for each subscription than like one for all.
    evidence: i8,
    /// The latest messages, each as its id, a hash of its content, and the time of its arrival.
    recent: VecDeque<(u32, u64, Instant)>,
}

impl IdTracker {
    /// Returns whether the same message has just come with the same id, and else remembers it.
    pub fn is_duplicate(&mut self, id: u32, message: &[u8], now: Instant) -> bool {
        let hash = FixedState::default().hash_one(message);
        let mut recent = self.recent.iter().rev().take_while(|(.., since)| now < *since + REORDER_WINDOW);
        let is_duplicate = recent.any(|&(own_id, own_hash, _)| (own_id, own_hash) == (id, hash));
        self.recent.extend((!is_duplicate).then_some((id, hash, now)));
        self.recent.drain(..self.recent.len().saturating_sub(MAX_REMEMBERED_IDS));
        is_duplicate
    }

    /// Records that the message `id` of `subscription` has arrived.
    pub fn record(&mut self, id: u32, subscription: Option<u32>, now: Instant) {
        if self.own.len() >= MAX_SUBSCRIPTIONS && !self.own.contains_key(&subscription) {
            self.own.clear();
        }
        let is_last_of = |sequence: &IdSequence| sequence.next == Some(id.wrapping_add(1));
        let is_used_twice = is_last_of(&self.shared) && !self.own.get(&subscription).is_some_and(is_last_of);
        let own = self.own.entry(subscription).or_default();
        self.evidence += match (own.next.map(|next| next == id), self.shared.next == Some(id)) {
            _ if is_used_twice => CERTAIN,
            (Some(true), false) => 1,
            (Some(false), true) => -1,
            _ => 0,
        };
        self.evidence = self.evidence.clamp(-CERTAIN, CERTAIN);
        own.record(id, now);
        self.shared.record(id, now);
    }

    /// Stops waiting for the missing messages that are overdue, and returns how many they are.
    pub fn take_lost(&mut self, now: Instant) -> u64 {
        let (shared, own) = (self.shared.take_lost(now), self.own.values_mut().map(|own| own.take_lost(now)).sum());
        match self.evidence {
            ..0 => shared,
            0 => shared.min(own),
            1.. => own,
        }
    }

    pub fn last_heard(&self) -> Option<Instant> {
        self.recent.back().map(|(.., time)| *time)
    }
}

/// Ids that should rise by one.
#[derive(Default)]
struct IdSequence {
    next: Option<u32>,
    /// The ids that were skipped and may still arrive, oldest first.
    missing: VecDeque<Gap>,
}

/// A run of consecutive message ids that have not arrived.
struct Gap {
    first: u32,
    count: u32,
    since: Instant,
}

impl IdSequence {
    fn record(&mut self, id: u32, now: Instant) {
        let ahead = self.next.map_or(0, |next| id.wrapping_sub(next));
        let position =
            self.missing.iter().position(|gap| id.wrapping_sub(gap.first) < gap.count).filter(|_| ahead > MAX_GAP);
        match position.and_then(|position| Some((position, self.missing.remove(position)?))) {
            // A late message splits its gap in two.
            Some((position, Gap { first, count, since })) => {
                let before = Gap { first, count: id.wrapping_sub(first), since };
                let after = Gap { first: id.wrapping_add(1), count: count - before.count - 1, since };
                for gap in [after, before] {
                    if gap.count > 0 {
                        self.missing.insert(position, gap);
                    }
                }
            }
            None => {
                if (1..=MAX_GAP).contains(&ahead) {
                    self.missing.push_back(Gap { first: id.wrapping_sub(ahead), count: ahead, since: now });
                }
                self.next = Some(id.wrapping_add(1));
            }
        }
    }

    fn take_lost(&mut self, now: Instant) -> u64 {
        let is_overdue =
            |at: usize, gap: &Gap| now >= gap.since + REORDER_WINDOW || self.missing.len() - at > MAX_REMEMBERED_IDS;
        let overdue = self.missing.iter().enumerate().take_while(|&(at, gap)| is_overdue(at, gap)).count();
        self.missing.drain(..overdue).map(|gap| u64::from(gap.count)).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the loss after messages that are each given as a subscription and an id.
    fn lost(messages: &[(u32, u32)]) -> u64 {
        let (now, mut ids) = (Instant::now(), IdTracker::default());
        for &(subscription, id) in messages {
            ids.record(id, Some(subscription), now);
        }
        assert_eq!(ids.take_lost(now), 0, "a message may still be on its way");
        ids.take_lost(now + REORDER_WINDOW)
    }

    #[test]
    fn only_an_id_that_never_comes_is_lost() {
        assert_eq!(lost(&[u32::MAX - 1, u32::MAX, 4, 2, 0, 900_000, 900_001].map(|id| (1, id))), 2);
        assert_eq!(lost(&[(1, 7); 4]), 0, "the id never changes");
    }

    #[test]
    fn loss_is_counted_rightly_with_one_sequence_or_with_one_for_each_subscription() {
        assert_eq!(lost(&[(1, 1), (2, 2), (1, 3), (2, 4), (2, 5), (1, 6)]), 0);
        assert_eq!(lost(&[(1, 1), (2, 2), (1, 3), (2, 4), (2, 6), (1, 7)]), 1);
        assert_eq!(lost(&[(1, 1), (2, 1), (1, 2), (1, 3), (1, 4), (2, 2), (1, 5)]), 0);
        assert_eq!(lost(&[(1, 1), (2, 1), (1, 2), (2, 3), (1, 3), (2, 4)]), 1);
        assert_eq!(lost(&[(1, 100), (2, 5000)]), 0, "both were under way");
        assert_eq!(lost(&[(1, 100), (2, 5000), (1, 101), (2, 5001), (1, 102), (2, 5003)]), 1);
    }

    #[test]
    fn a_duplicate_has_the_id_and_the_content_of_a_recent_message() {
        let (now, mut ids) = (Instant::now(), IdTracker::default());
        let later = now + REORDER_WINDOW;
        let messages = [(1, b"a", now), (1, b"b", now), (2, b"a", now), (1, b"a", now), (1, b"a", later)];
        let duplicates = messages.map(|(id, message, time)| ids.is_duplicate(id, message, time));
        assert_eq!(duplicates, [false, false, false, true, false]);
    }
}
