//! The slots of one die whose data is in the write buffer, and can be read from there.

/// Finished programs are forgotten this many at a time.
const FORGET_AT: usize = 4;

#[derive(Default)]
pub struct Buffered {
    /// Oldest first.
    slots: Vec<u32>,
    /// Each program's end in time, and in `slots`. No program has started for the later slots.
    programs: Vec<(u64, usize)>,
    /// How many of them are known to have finished.
    finished: usize,
}

impl Buffered {
    #[inline]
    pub fn add(&mut self, slots: &[u32]) {
        self.slots.extend_from_slice(slots);
    }

    #[inline]
    fn slots_in_first(&self, programs: usize) -> usize {
        self.programs[..programs].last().map_or(0, |it| it.1)
    }

    /// Starts the program of what is waiting, and returns how many units that is.
    #[inline]
    pub fn program(&mut self, now_ns: u64, end_ns: u64) -> u64 {
        while self.programs.get(self.finished).is_some_and(|it| it.0 <= now_ns) {
            self.finished += 1;
        }
        if self.finished >= FORGET_AT.max(self.programs.len() / 2) {
            let forgotten = self.slots_in_first(self.finished);
            self.slots.drain(..forgotten);
            self.programs.drain(..std::mem::take(&mut self.finished));
            self.programs.iter_mut().for_each(|it| it.1 -= forgotten);
        }
        let units = self.slots.len() - self.slots_in_first(self.programs.len());
        if units > 0 {
            self.programs.push((end_ns, self.slots.len()));
        }
        units as u64
    }

    #[inline]
    pub fn slots_at(&self, at_ns: u64) -> &[u32] {
        let known = self.programs[self.finished..].iter().rev();
        let unfinished = known.take_while(|(end_ns, _)| *end_ns > at_ns).count();
        &self.slots[self.slots_in_first(self.programs.len() - unfinished)..]
    }
}
