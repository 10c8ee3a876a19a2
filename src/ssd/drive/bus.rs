//! A wire that carries one transfer at a time: a channel, or the host link.

/// Past bookings are dropped at least this many at a time.
const DROP_AT: usize = 16;
const RECENT: usize = 8;

/// Transfers are booked when their request arrives, often for a later time and out of order, so a
/// booking takes the first gap that fits.
#[derive(Clone, Default)]
pub struct Bus {
    /// Starts and ends, sorted, with gaps between them.
    booked: Vec<(u64, u64)>,
}

impl Bus {
    /// Returns when the transfer ends. No later call has an earlier `now_ns`.
    #[inline]
    pub fn book(&mut self, now_ns: u64, earliest_ns: u64, duration_ns: u64) -> u64 {
        if duration_ns == 0 {
            return earliest_ns;
        }
        let past = DROP_AT.max(self.booked.len() / 2);
        if self.booked.get(past).is_some_and(|(_, end)| *end <= now_ns) {
            self.booked.drain(..past);
        }
        // Most transfers come after all the others.
        match self.booked.last_mut() {
            Some((_, end)) if *end > earliest_ns => {
                return self.book_in_gap(earliest_ns, duration_ns);
            }
            Some((_, end)) if *end == earliest_ns => *end += duration_ns,
            _ => self.booked.push((earliest_ns, earliest_ns + duration_ns)),
        }
        earliest_ns + duration_ns
    }

    fn book_in_gap(&mut self, earliest_ns: u64, duration_ns: u64) -> u64 {
        // It is mostly among the last few, and those are counted with no branch.
        let recent = self.booked.len().saturating_sub(RECENT);
        let is_before = |(_, end): &(u64, u64)| *end <= earliest_ns;
        let mut index = match self.booked[recent..].iter().filter(|it| is_before(it)).count() {
            0 => self.booked[..recent].partition_point(is_before),
            count => recent + count,
        };
        let mut start_ns = earliest_ns;
        while let Some(&(_, end)) =
            self.booked.get(index).filter(|(start, _)| *start < start_ns + duration_ns)
        {
            (start_ns, index) = (end, index + 1);
        }
        let mut end_ns = start_ns + duration_ns;
        if self.booked.get(index).is_some_and(|(start, _)| *start == end_ns) {
            end_ns = self.booked.remove(index).1;
        }
        match index.checked_sub(1).map(|before| &mut self.booked[before]) {
            Some((_, end)) if *end == start_ns => *end = end_ns,
            _ => self.booked.insert(index, (start_ns, end_ns)),
        }
        start_ns + duration_ns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_a_plain_calendar() {
        let mut random = fastrand::Rng::with_seed(3);
        let (mut bus, mut taken) = (Bus::default(), vec![false; 20_000]);
        for now in (0..10_000).step_by(7) {
            let (earliest, duration) = (now + random.usize(..60), random.usize(1..10));
            let start = (earliest..)
                .find(|start| !taken[*start..start + duration].contains(&true))
                .unwrap();
            taken[start..start + duration].fill(true);
            assert_eq!(
                bus.book(now as u64, earliest as u64, duration as u64),
                (start + duration) as u64
            );
        }
    }
}
