//! Queues operations on the dies and their channels.

use super::Drive;
use super::buffered::Buffered;
use super::extra_work::{Parity, SlcCache};
use super::suspend::Backlog;
use crate::ssd::ftl::{Ftl, Work};

#[derive(Default)]
pub struct Die {
    /// Built on first use, unless the drive starts steady.
    pub ftl: Option<Box<dyn Ftl>>,
    pub free_at_ns: u64,
    pub buffered: Buffered,
    /// When everything written to it so far will be in flash, apart from its open rows.
    pub programmed_at_ns: u64,
    pub has_open_rows: bool,
    /// By block, if the figures were restarted after its first use.
    pub earlier_erases: Vec<u32>,
    pub backlog: Backlog,
    pub parity: Parity,
    pub slc: SlcCache,
}

impl Drive {
    /// Queues an operation on a die, and returns when it ends.
    #[inline]
    pub(super) fn on_die(
        &mut self,
        die: usize,
        ready_ns: u64,
        action: impl FnOnce(&mut dyn Ftl, &mut Work),
    ) -> u64 {
        self.clean_while_idle(
            die,
            self.measured.as_ref().map_or(ready_ns, |measured| measured.start),
        );
        let mut work = Work::default();
        action(self.ftl(die), &mut work);
        if work == Work::default() {
            return ready_ns;
        }
        if let Some(slc) = self.profile.features.slc {
            self.dies[die].slc.absorb(&mut work, slc.rows_per_die, &self.profile.shape);
        }
        self.add_parity(die, &mut work);
        match self.measured.clone() {
            Some(measured) => {
                self.dies[die].free_at_ns = self.dies[die].free_at_ns.max(measured.end);
                self.flash_free_at_ns = self.flash_free_at_ns.max(measured.end);
                self.meter.die_worked(die, &work, measured);
                ready_ns
            }
            None => self.run_at_frontier(die, ready_ns, &work),
        }
    }

    #[inline]
    pub(super) fn ftl(&mut self, die: usize) -> &mut dyn Ftl {
        &mut **self.dies[die].ftl.get_or_insert_with(|| self.template.duplicate())
    }

    #[inline]
    pub(super) fn add_parity(&mut self, die: usize, work: &mut Work) {
        let share = self.profile.features.parity;
        if share > 0.0 && work.row_programs + work.erases > 0 {
            self.dies[die].parity.add_to(work, share, &self.profile.shape);
        }
    }

    /// For the FTL's work, whose programs take the die's waiting units out of the buffer.
    #[inline]
    pub(super) fn run_at_frontier(&mut self, die: usize, ready_ns: u64, work: &Work) -> u64 {
        let end_ns = self.occupy(die, ready_ns, work);
        if work.row_programs > 0
            && let units @ 1.. = self.dies[die].buffered.program(self.now_ns, end_ns)
        {
            self.buffer.give_back(units, end_ns);
        }
        end_ns
    }

    /// The die is held throughout. Its transfers go as one, before its last program.
    #[inline(always)]
    pub(super) fn occupy(&mut self, index: usize, ready_ns: u64, work: &Work) -> u64 {
        let (times, is_read) = (self.profile.times, work.is_read());
        let last_program_ns = match work.row_programs {
            0 => 0,
            _ if work.slc_programs > 0 => times.slc_program_ns,
            _ => times.program_ns,
        };
        let erase_ns = work.erases * times.erase_ns;
        let (array_ns, transfer_ns) = self.meter.durations_ns(work);
        let array_ns = if is_read { self.vary_read(array_ns) } else { array_ns };
        let allowed_ns = self.cap.as_ref().map_or(ready_ns, |it| it.earliest_ns(ready_ns, is_read));
        let (die, suspend) = (&mut self.dies[index], self.profile.features.suspend);
        let paused_at_ns = match suspend {
            Some(it) if is_read => die.backlog.pause_at_ns(it, allowed_ns, &mut self.random),
            _ => None,
        };
        let start_ns = paused_at_ns.unwrap_or(die.free_at_ns.max(allowed_ns));
        let transfer_from_ns = start_ns + array_ns - last_program_ns;
        let transferred_ns = match self.channels.len() {
            channels if channels > 0 && self.measured.is_none() => {
                self.channels[index % channels].book(self.now_ns, transfer_from_ns, transfer_ns)
            }
            _ => transfer_from_ns + transfer_ns,
        };
        let end_ns = transferred_ns + last_program_ns;
        if paused_at_ns.is_some() {
            die.backlog.pause(start_ns..end_ns);
            die.free_at_ns += end_ns - start_ns;
            die.programmed_at_ns +=
                if die.programmed_at_ns > start_ns { end_ns - start_ns } else { 0 };
        } else {
            die.free_at_ns = end_ns;
            if suspend.is_some() && work.row_programs + work.erases > 0 {
                die.backlog.add(self.now_ns, end_ns, transfer_from_ns - erase_ns..transfer_from_ns);
            }
        }
        self.flash_free_at_ns = self.flash_free_at_ns.max(die.free_at_ns);
        self.meter.die_worked(index, work, start_ns..end_ns);
        if let Some(cap) = &mut self.cap {
            cap.charge(self.meter.work_nj, ready_ns, is_read);
        }
        end_ns
    }

    /// Only the time varies. The joules are those of the mean read.
    #[inline]
    fn vary_read(&mut self, mean_ns: u64) -> u64 {
        let Some(variation) = self.profile.features.read_variation else { return mean_ns };
        let once = 1.0 + variation.spread * (2.0 * self.random.f64() - 1.0);
        let tries = if self.random.f64() < variation.retries { 2.0 } else { 1.0 };
        (mean_ns as f64 * once * tries) as u64
    }
}
