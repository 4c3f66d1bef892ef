//! A node's latest events. Readers keep their own place in it, so a slow one costs nothing.

use std::collections::VecDeque;

use bytes::Bytes;

use super::{Emitted, EventPage};
use crate::{Error, ErrorKind, Index, Result};

/// A page ends with the entry that takes it past this.
const PAGE_SIZE: usize = 64 << 10;
const EVENT_OVERHEAD: usize = 96;

pub(super) fn cost(event: &Bytes) -> usize {
    EVENT_OVERHEAD + event.len()
}

#[derive(Default)]
pub struct History {
    events: VecDeque<(Index, Bytes)>,
    size: usize,
    /// Every event after this entry is here.
    start: Index,
    pub is_closed: bool,
}

impl History {
    /// The state has jumped to `index`, with no events on the way.
    pub fn reset(&mut self, index: Index) {
        *self = Self { start: index, is_closed: self.is_closed, ..Self::default() };
    }

    /// Adds what the entries after `after` emitted. A context that was kept too long adds nothing.
    pub fn extend(&mut self, emitted: Emitted, after: Index, limit: usize) {
        self.start = self.start.max(emitted.lost_through);
        for (index, event) in emitted.events.into_iter().filter(|(index, _)| *index > after) {
            self.size += cost(&event);
            self.events.push_back((index, event));
        }
        while let Some((index, event)) =
            self.events.pop_front_if(|(index, _)| self.size > limit || *index <= self.start)
        {
            self.size -= cost(&event);
            self.start = self.start.max(index);
        }
    }

    pub fn has_news(&self, after: Index) -> bool {
        let latest = self.events.back().map_or(self.start, |(index, _)| *index);
        after < latest || self.is_closed
    }

    /// The events through `applied` were added before it was read.
    pub fn read(&self, after: Index, applied: Index) -> Result<EventPage> {
        if after < self.start {
            rare!(CursorTooOld);
            let message = format!(
                "entry {after} is too old: this node has only the events after entry {}; read the \
                 state again, and go on from that read's cursor",
                self.start,
            );
            return Err(Error::new(ErrorKind::TooOld, message));
        }
        let first = self.events.partition_point(|(index, _)| *index <= after);
        let (mut events, mut size, mut through) = (Vec::new(), 0, after);
        for (index, event) in self.events.range(first..) {
            if size >= PAGE_SIZE && *index > through {
                return Ok(EventPage { events, through });
            }
            (size, through) = (size + cost(event), *index);
            events.push((*index, event.clone()));
        }
        if events.is_empty() && self.is_closed {
            return Err(Error::stopped());
        }
        Ok(EventPage { events, through: through.max(applied) })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::events::Outlet;

    proptest! {
        #![proptest_config(crate::seeded())]

        /// An event of size 0 stands for one that does not encode.
        #[test]
        fn a_reader_gets_every_event_or_an_error(
            jobs in prop::collection::vec(prop::collection::vec((1..4_u64, 0..40_usize), 0..9), 1..9),
            limit in 0..2_000_000_usize,
            after in 0..24_u64,
        ) {
            let (outlet, mut history, mut all) = (Outlet::new(limit), History::default(), vec![]);
            let mut applied = 0;
            for job in jobs {
                for (offset, size) in job {
                    let (index, event) = (Index::new(applied + offset), Bytes::from(vec![0; size << 11]));
                    all.push((index, event.clone()));
                    outlet.id.push(index, || if size > 0 { Ok(event) } else { Err("no".into()) });
                }
                outlet.take().into_iter().for_each(|it| history.extend(it, applied.into(), limit));
                applied += 3;
                prop_assert!(history.size <= limit);
            }
            all.sort_by_key(|(index, _)| *index);
            let fits = all.iter().map(|(_, event)| cost(event)).sum::<usize>() <= limit;
            let is_whole = fits && all.iter().all(|(_, event)| !event.is_empty());

            let (mut cursor, mut seen) = (Index::new(after), Vec::new());
            while cursor.get() < applied {
                match history.read(cursor, applied.into()) {
                    Ok(page) => {
                        seen.extend(page.events);
                        cursor = page.through;
                    }
                    Err(error) => {
                        prop_assert!(error.kind() == ErrorKind::TooOld && !is_whole);
                        return Ok(());
                    }
                }
            }
            all.retain(|(index, _)| index.get() > after);
            prop_assert!(seen == all);
        }
    }
}
