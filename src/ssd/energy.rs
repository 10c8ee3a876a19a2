//! Adds up where a drive's time and energy go.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::ftl::Work;
use super::profile::{Power, Profile, Times};
use super::sleep::{self, Sleep};
use crate::base::bins::Bins;
use crate::base::units::{NS_PER_S, SECTOR_BYTES};

/// Joules.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Energy {
    pub flash: f64,
    pub cpu: f64,
    pub dram: f64,
    pub bus: f64,
    pub total: f64,
}

#[derive(Clone, Default)]
pub struct DieTotals {
    pub work: Work,
    /// Its share of the program that would empty its open rows.
    owed_program_ns: f64,
}

/// The nanojoules of a drive's work, by what drew them, above those of a busy drive that does none.
#[derive(Debug, Clone, Copy, Default)]
pub struct WorkEnergy {
    pub commands: f64,
    /// The controller's part in moving data to and from the dies.
    pub channels: f64,
    pub reads: f64,
    /// On the dies' pins, on the host link and in the buffer.
    pub transfers: f64,
    /// With the erases.
    pub programs: f64,
}

impl WorkEnergy {
    pub fn scaled(self, factor: f64) -> Self {
        Self {
            commands: self.commands * factor,
            channels: self.channels * factor,
            reads: self.reads * factor,
            transfers: self.transfers * factor,
            programs: self.programs * factor,
        }
    }

    pub fn sum(self) -> f64 {
        self.commands + self.channels + self.reads + self.transfers + self.programs
    }
}

pub struct Meter {
    times: Times,
    power: Power,
    unit_sectors: u64,
    units_per_row: u32,
    /// Data goes into the buffer and out again.
    buffer_ns_per_byte: f64,
    pub origin_ns: u64,
    pub dies: Vec<DieTotals>,
    pub written_bytes: u64,
    link_ns: f64,
    buffer_ns: f64,
    pub busy_ns: u64,
    slow_ns: u64,
    busy_until_ns: u64,
    sleep: Vec<Sleep>,
    /// When the last command or flash operation ends.
    pub awake_until_ns: u64,
    /// The time at no power that would save as much as the drive's sleep did.
    off_ns: f64,
    commands: u64,
    /// The sum of `work_energy`, kept up to date for the power cap.
    pub work_nj: f64,
    /// Nanojoules above or below the idle drive's.
    pub extra_nj: Bins,
}

impl Meter {
    pub fn new(profile: &Profile, origin_ns: u64) -> Self {
        Self {
            times: profile.times,
            power: profile.power,
            unit_sectors: profile.unit_bytes / SECTOR_BYTES,
            units_per_row: profile.shape.units_per_row,
            buffer_ns_per_byte: profile.buffer.map_or(0.0, |buffer| 2.0 * buffer.ns_per_byte),
            origin_ns,
            dies: vec![DieTotals::default(); profile.dies as usize],
            written_bytes: 0,
            link_ns: 0.0,
            buffer_ns: 0.0,
            busy_ns: 0,
            slow_ns: 0,
            busy_until_ns: origin_ns,
            sleep: profile.sleep.clone(),
            awake_until_ns: origin_ns,
            off_ns: 0.0,
            commands: 0,
            work_nj: 0.0,
            extra_nj: Bins::default(),
        }
    }

    #[inline]
    fn chart(&mut self, interval_ns: Range<u64>, nanojoules: f64) {
        let since_origin = |ns: u64| ns.saturating_sub(self.origin_ns);
        self.extra_nj.spread(
            since_origin(interval_ns.start),
            since_origin(interval_ns.end),
            nanojoules,
        );
    }

    #[inline]
    fn chart_work(&mut self, interval_ns: Range<u64>, nanojoules: f64) {
        self.work_nj += nanojoules;
        self.chart(interval_ns, nanojoules);
    }

    #[inline]
    fn program_ns(&self, work: &Work) -> u64 {
        (work.row_programs - work.slc_programs) * self.times.program_ns
            + work.slc_programs * self.times.slc_program_ns
    }

    #[inline]
    fn channel_nj(&self, work: &Work) -> f64 {
        (work.transferred_units * self.unit_sectors * SECTOR_BYTES) as f64
            * self.power.channel_byte_nj
    }

    #[inline]
    fn transfer_ns(&self, work: &Work) -> f64 {
        (work.transferred_units * self.unit_sectors + work.summaries) as f64
            * self.times.channel_sector_ns
    }

    /// In the array, and on the pins.
    #[inline]
    pub fn durations_ns(&self, work: &Work) -> (u64, u64) {
        let Times { read_ns, erase_ns, .. } = self.times;
        let array_ns = work.row_reads * read_ns + self.program_ns(work) + work.erases * erase_ns;
        (array_ns, (self.transfer_ns(work) + 0.5) as u64)
    }

    /// How long the work keeps a die active, and the nanojoules that it takes.
    #[inline]
    fn cost(&self, work: &Work, more_program_ns: f64) -> (f64, f64) {
        let parts = [
            ((work.row_reads * self.times.read_ns) as f64, self.power.read_w),
            (self.program_ns(work) as f64 + more_program_ns, self.power.program_w),
            ((work.erases * self.times.erase_ns) as f64, self.power.erase_w),
            (self.transfer_ns(work), self.power.transfer_w),
        ];
        parts
            .iter()
            .fold((0.0, 0.0), |(ns, nj), (part_ns, watts)| (ns + part_ns, nj + part_ns * watts))
    }

    /// What the work adds to the energy of a drive that waits.
    #[inline]
    pub fn added_nj(&self, work: &Work) -> f64 {
        let (active_ns, nanojoules) = self.cost(work, 0.0);
        nanojoules - active_ns * self.power.idle_w + self.channel_nj(work)
    }

    #[inline]
    pub fn command_arrived(&mut self, at_ns: u64) {
        if self.power.command_nj > 0.0 {
            self.commands += 1;
            self.chart_work(at_ns..at_ns, self.power.command_nj);
        }
    }

    #[inline(always)]
    pub fn die_worked(&mut self, die: usize, work: &Work, interval_ns: Range<u64>) {
        self.dies[die].work += work;
        self.chart_work(interval_ns, self.added_nj(work));
    }

    /// Data still in a protected buffer at the end is charged for, so that no run gains by it.
    pub fn rows_left_open(&mut self, die: usize, units: u32, end_ns: u64) {
        let program_ns =
            self.times.program_ns as f64 * f64::from(units) / f64::from(self.units_per_row);
        self.dies[die].owed_program_ns = program_ns;
        self.chart(end_ns..end_ns, program_ns * (self.power.program_w - self.power.idle_w));
    }

    #[inline]
    pub fn link_used(&mut self, at_ns: u64, duration_ns: f64) {
        self.link_ns += duration_ns;
        self.chart_work(at_ns..at_ns, duration_ns * self.power.link_w);
    }

    #[inline]
    pub fn received(&mut self, at_ns: u64, bytes: u64) {
        self.written_bytes += bytes;
        let duration_ns = bytes as f64 * self.buffer_ns_per_byte;
        self.buffer_ns += duration_ns;
        self.chart_work(
            at_ns..at_ns,
            duration_ns * (self.power.dram_active_w - self.power.dram_idle_w),
        );
    }

    #[inline]
    fn is_slow_at(&self, now_ns: u64) -> bool {
        self.times.slow_after_ns.is_some_and(|after_ns| now_ns > self.busy_until_ns + after_ns)
    }

    /// How long a command that arrives now waits for the drive to wake.
    #[inline]
    pub fn wake_ns(&self, now_ns: u64) -> u64 {
        match self.is_slow_at(now_ns) {
            true => self.times.wake_ns,
            false => sleep::wake_ns(&self.sleep, now_ns.saturating_sub(self.awake_until_ns)),
        }
    }

    /// The drive cannot sleep in this interval. It may have slept since the one before.
    #[inline]
    pub fn stay_awake(&mut self, interval_ns: Range<u64>) {
        if self
            .sleep
            .first()
            .is_some_and(|it| self.awake_until_ns + it.after_ns < interval_ns.start)
        {
            self.count_sleep(self.awake_until_ns..interval_ns.start);
        }
        self.awake_until_ns = self.awake_until_ns.max(interval_ns.end);
    }

    #[cold]
    fn count_sleep(&mut self, idle_ns: Range<u64>) {
        let idle_w = self.idle_power_w();
        for (spell, watts) in Vec::from_iter(sleep::spells(&self.sleep, idle_ns)) {
            let saved_nj = (spell.end - spell.start) as f64 * (idle_w - watts);
            if saved_nj > 0.0 {
                self.off_ns += saved_nj / idle_w;
                self.chart(spell, -saved_nj);
            }
        }
    }

    /// Intervals may overlap, and come in the order that they start.
    #[inline]
    pub fn controller_busy(&mut self, interval_ns: Range<u64>) {
        self.stay_awake(interval_ns.clone());
        if self.is_slow_at(interval_ns.start) {
            let slow = self.busy_until_ns + self.times.slow_after_ns.unwrap_or_default()
                ..interval_ns.start;
            self.slow_ns += slow.end - slow.start;
            self.chart(
                slow.clone(),
                (slow.end - slow.start) as f64 * (self.power.cpu_slow_w - self.power.cpu_idle_w),
            );
        }
        let new =
            interval_ns.start.max(self.busy_until_ns)..interval_ns.end.max(self.busy_until_ns);
        self.busy_ns += new.end - new.start;
        self.busy_until_ns = new.end;
        self.chart(
            new.clone(),
            (new.end - new.start) as f64 * (self.power.cpu_busy_w - self.power.cpu_idle_w),
        );
    }

    /// Ends the figures. The controller's time after the end is left out, as the idle power is.
    pub fn stop(&mut self, end_ns: u64) {
        self.controller_busy(end_ns..end_ns);
        if self.power.busy_with_flash {
            let late_ns = (self.busy_until_ns - end_ns).min(self.busy_ns);
            self.busy_ns -= late_ns;
            let step_w = self.power.cpu_busy_w - self.power.cpu_idle_w;
            self.chart(end_ns..end_ns + late_ns, -(late_ns as f64) * step_w);
        }
    }

    pub fn total_work(&self) -> Work {
        let mut work = Work::default();
        self.dies.iter().for_each(|die| work += &die.work);
        work
    }

    pub fn work_energy(&self) -> WorkEnergy {
        let (work, power) = (self.total_work(), self.power);
        WorkEnergy {
            commands: self.commands as f64 * power.command_nj,
            channels: self.channel_nj(&work),
            reads: (work.row_reads * self.times.read_ns) as f64 * power.read_w,
            transfers: self.transfer_ns(&work) * power.transfer_w
                + self.link_ns * power.link_w
                + self.buffer_ns * (power.dram_active_w - power.dram_idle_w),
            programs: self.program_ns(&work) as f64 * power.program_w
                + (work.erases * self.times.erase_ns) as f64 * power.erase_w,
        }
    }

    pub fn idle_power_w(&self) -> f64 {
        self.power.drive_idle_w(self.dies.len() as u32)
    }

    /// A die's active time and its joules. Its idle time is never negative.
    pub fn die_cost(&self, die: usize, elapsed_ns: f64) -> (f64, f64) {
        let (active_ns, nanojoules) =
            self.cost(&self.dies[die].work, self.dies[die].owed_program_ns);
        (
            active_ns,
            (nanojoules + (elapsed_ns - active_ns - self.off_ns).max(0.0) * self.power.idle_w)
                / NS_PER_S,
        )
    }

    pub fn energy(&self, elapsed_ns: f64) -> Energy {
        let (busy_ns, slow_ns, power) = (self.busy_ns as f64, self.slow_ns as f64, self.power);
        let work = self.work_energy();
        let idle_ns = (elapsed_ns - busy_ns - slow_ns - self.off_ns).max(0.0);
        let flash = (0..self.dies.len()).map(|die| self.die_cost(die, elapsed_ns).1).sum::<f64>();
        let cpu = (busy_ns * power.cpu_busy_w
            + idle_ns * power.cpu_idle_w
            + slow_ns * power.cpu_slow_w
            + (work.commands + work.channels))
            / NS_PER_S;
        let dram = (self.buffer_ns * power.dram_active_w
            + (elapsed_ns - self.buffer_ns - self.off_ns).max(0.0) * power.dram_idle_w)
            / NS_PER_S;
        let bus = self.link_ns * power.link_w / NS_PER_S;
        Energy { flash, cpu, dram, bus, total: flash + cpu + dram + bus }
    }

    /// The time that the busiest die, or the host link, needs for all its work.
    pub fn least_time_ns(&self) -> f64 {
        (0..self.dies.len()).map(|die| self.die_cost(die, 0.0).0).fold(self.link_ns, f64::max)
    }
}
