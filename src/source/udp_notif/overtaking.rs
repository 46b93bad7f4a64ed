//! Puts the changes of a subscription back into their order when one datagram has overtaken another.
//!
//! No patch waits for an earlier one, which may never come. If that does come, what it undoes is applied again after it.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::ids::REORDER_WINDOW;

const MAX_PATCHES: usize = 16;
const MAX_BYTES: usize = 64 << 10;
/// An id that is further behind than this means that the publisher has started again.
const MAX_DISTANCE: u32 = 1024;

/// The latest patches of one subscription, in the order of their message ids. The caller passes in the time.
pub(super) struct RecentPatches<P> {
    kept: VecDeque<Kept<P>>,
    /// The id and the time of the latest patch that had to go for lack of room.
    dropped: Option<(u32, Instant)>,
}

struct Kept<P> {
    id: u32,
    time: Instant,
    bytes: usize,
    patch: P,
}

/// The patches that have overtaken a message.
#[derive(Debug, PartialEq)]
pub(super) struct Overtaking<P> {
    pub patches: Vec<P>,
    /// Whether there were more than those.
    pub is_incomplete: bool,
}

fn is_after(id: u32, other: u32) -> bool {
    (1..=MAX_DISTANCE).contains(&id.wrapping_sub(other))
}

impl<P: Clone> RecentPatches<P> {
    pub fn new() -> Self {
        Self { kept: VecDeque::new(), dropped: None }
    }

    /// Returns what has overtaken the message `id`. If that is a `patch`, given with its size, it is remembered.
    pub fn arrive(&mut self, id: u32, patch: Option<(P, usize)>, now: Instant) -> Overtaking<P> {
        self.expire(now);
        let position = self.kept.len() - self.kept.iter().rev().take_while(|kept| is_after(kept.id, id)).count();
        let patches = self.kept.range(position..).map(|kept| kept.patch.clone()).collect();
        let is_incomplete = self.dropped.is_some_and(|(dropped, _)| is_after(dropped, id));
        if let Some((patch, bytes)) = patch {
            self.kept.insert(position, Kept { id, time: now, bytes, patch });
        }
        while self.kept.len() > MAX_PATCHES || self.kept.iter().map(|kept| kept.bytes).sum::<usize>() > MAX_BYTES {
            self.dropped = self.kept.pop_front().map(|kept| (kept.id, kept.time));
        }
        Overtaking { patches, is_incomplete }
    }

    pub fn expire(&mut self, now: Instant) {
        self.kept.retain(|kept| now < kept.time + REORDER_WINDOW);
        self.dropped.take_if(|(_, time)| now >= *time + REORDER_WINDOW);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_message_is_followed_by_the_patches_that_have_overtaken_it_or_is_known_to_lack_some() {
        let (now, mut recent) = (Instant::now(), RecentPatches::new());
        let mut arrive = |id: u32, bytes, now| {
            let Overtaking { patches, is_incomplete } = recent.arrive(id, Some((id, bytes)), now);
            (patches, is_incomplete)
        };
        assert_eq!([u32::MAX - 1, 2, 0].map(|id| arrive(id, 1, now).0), [vec![], vec![], vec![2]]);
        assert_eq!(arrive(u32::MAX, 1, now), (vec![0, 2], false));
        assert_eq!(arrive(4, MAX_BYTES + 1, now), (vec![], false));
        assert_eq!(arrive(3, 1, now), (vec![], true));
        assert_eq!(arrive(1, 1, now + REORDER_WINDOW), (vec![], false), "the publisher has started again");
    }
}
