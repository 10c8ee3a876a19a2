//! The figures that tables, charts and checks show, each by its path in a run's JSON.

use crate::base::units::{NS_PER_S, format_duration, format_number, format_size};
use crate::result::{Basis, Run};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Count,
    Number,
    /// A number that is often in the millions.
    Large,
    Nanoseconds,
    Seconds,
    Bytes,
    Share,
    Joules,
}

/// The least and the greatest of the values above zero.
pub fn positive_span(values: impl Iterator<Item = f64>) -> Option<(f64, f64)> {
    let positive = values.filter(|it| it.is_finite() && *it > 0.0);
    positive.map(|it| (it, it)).reduce(|span, it| (span.0.min(it.0), span.1.max(it.1)))
}

impl Unit {
    /// One unit in which to write all these values, and its size. It is the largest in which the
    /// least value reaches 1, unless the greatest would then have over four digits.
    pub fn for_values(self, values: &[f64]) -> (&'static str, f64) {
        let [kib, mib, gib, tib] = [10, 20, 30, 40].map(|power| 2f64.powi(power));
        let units: &[_] = match self {
            Self::Count | Self::Number | Self::Large => {
                &[("", 1.0), ("thousands", 1e3), ("millions", 1e6), ("billions", 1e9)]
            }
            Self::Nanoseconds => &[("ns", 1.0), ("µs", 1e3), ("ms", 1e6), ("s", 1e9)],
            Self::Seconds => &[("µs", 1e-6), ("ms", 1e-3), ("s", 1.0)],
            Self::Bytes => &[("B", 1.0), ("KiB", kib), ("MiB", mib), ("GiB", gib), ("TiB", tib)],
            Self::Share => &[("%", 0.01)],
            Self::Joules => &[("µJ", 1e-6), ("mJ", 1e-3), ("J", 1.0), ("kJ", 1e3)],
        };
        let (least, greatest) = positive_span(values.iter().copied()).unwrap_or_default();
        let next_is_better =
            |pair: &&[(&str, f64)]| least >= pair[1].1 || greatest >= 1e4 * pair[0].1;
        units[units.windows(2).take_while(next_is_better).count()]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Better {
    Higher,
    Lower,
    Neither,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// Measured on a real target, and modelled on `sim`.
    Clock,
    Counter,
    Model,
    Meter,
}

impl Source {
    pub const ALL: [Self; 4] = [Self::Clock, Self::Counter, Self::Model, Self::Meter];

    pub fn label(self, run: &Run) -> &'static str {
        match (self, run.basis.time) {
            (Self::Clock, Basis::Measured) => "measured",
            (Self::Clock, Basis::Modelled) => "simulated",
            (Self::Counter, _) => "counted",
            (Self::Model, _) => "modelled",
            (Self::Meter, _) => "metered",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Metric {
    pub path: &'static str,
    pub label: &'static str,
    pub unit: Unit,
    pub better: Better,
    pub source: Source,
}

const fn metric(
    path: &'static str,
    label: &'static str,
    unit: Unit,
    better: Better,
    source: Source,
) -> Metric {
    Metric { path, label, unit, better, source }
}

#[rustfmt::skip]
pub const METRICS: &[Metric] = {
    use {Better::*, Source::*, Unit::*};
    &[
        metric("throughput.iops", "IOPS", Number, Higher, Clock),
        metric("throughput.mib_per_s", "MiB/s", Number, Higher, Clock),
        metric("elapsed_s", "elapsed", Seconds, Lower, Clock),
        metric("drain_s", "of which drain", Seconds, Neither, Clock),
        metric("latency_ns.service.all.mean", "latency mean", Nanoseconds, Lower, Clock),
        metric("latency_ns.service.all.p50", "latency p50", Nanoseconds, Lower, Clock),
        metric("latency_ns.service.all.p99", "latency p99", Nanoseconds, Lower, Clock),
        metric("latency_ns.service.all.p999", "latency p99.9", Nanoseconds, Lower, Clock),
        metric("latency_ns.service.all.max", "latency max", Nanoseconds, Neither, Clock),
        metric("latency_ns.service.flush.mean", "flush mean", Nanoseconds, Lower, Clock),
        metric("latency_ns.response.all.mean", "response mean", Nanoseconds, Lower, Clock),
        metric("latency_ns.response.all.p999", "response p99.9", Nanoseconds, Lower, Clock),
        metric("latency_ns.lateness.p99", "lateness p99", Nanoseconds, Neither, Clock),
        metric("cache.hit_ratio", "hit ratio", Share, Higher, Counter),
        metric("cache.commits", "commits", Count, Neither, Counter),
        metric("cache.checkpoints", "checkpoints", Count, Neither, Counter),
        metric("cache.stalls", "stalls", Count, Neither, Counter),
        metric("cache.mean_frozen_share", "frozen share", Share, Neither, Counter),
        metric("cache.frozen_hits", "frozen hits", Count, Neither, Counter),
        metric("cache.cow_copies", "copies on write", Count, Neither, Counter),
        metric("device.read_bytes", "device reads", Bytes, Lower, Counter),
        metric("device.write_bytes", "device writes", Bytes, Lower, Counter),
        metric("device.journal_bytes", "of which journal", Bytes, Lower, Counter),
        metric("device.flushes", "device flushes", Count, Lower, Counter),
        metric("device.fua_writes", "FUA writes", Count, Lower, Counter),
        metric("pmem.copied_bytes", "copied to pmem", Bytes, Lower, Counter),
        metric("pmem.flushed_lines", "lines flushed", Count, Lower, Counter),
        metric("pmem.fences", "fences", Count, Lower, Counter),
        metric("verify.checked_blocks", "blocks verified", Count, Neither, Counter),
        metric("verify.mismatches", "MISMATCHES", Count, Lower, Counter),
        metric("nand.page_programs", "NAND programs", Count, Lower, Model),
        metric("nand.erases", "NAND erases", Count, Lower, Model),
        metric("nand.write_amplification", "amplification", Number, Lower, Model),
        metric("energy_j.total", "SSD energy", Joules, Lower, Model),
        metric("energy_j.flash", "of which flash", Joules, Lower, Model),
        metric("energy_j.cpu", "of which cpu", Joules, Lower, Model),
        metric("energy_j.dram", "of which dram", Joules, Lower, Model),
        metric("energy_j.bus", "of which bus", Joules, Lower, Model),
        metric("energy_j_per_gib", "SSD energy/GiB", Joules, Lower, Model),
        metric("memory_energy_j.total", "host memory", Joules, Lower, Model),
        metric("power_log.energy_j", "power meter", Joules, Lower, Meter),
        metric("throughput.ops_per_s", "operations/s", Number, Higher, Clock),
        metric("latency_ns.response.read.p50", "read p50", Nanoseconds, Neither, Clock),
        metric("latency_ns.response.read.p999", "read p99.9", Nanoseconds, Neither, Clock),
        metric("latency_ns.response.write.p50", "write p50", Nanoseconds, Neither, Clock),
        metric("latency_ns.response.write.p999", "write p99.9", Nanoseconds, Neither, Clock),
        metric("latency_ns.response.flush.p50", "sync p50", Nanoseconds, Neither, Clock),
        metric("latency_ns.response.flush.p999", "sync p99.9", Nanoseconds, Neither, Clock),
        metric("drive_counters.energy_j", "drive's own meter", Joules, Lower, Meter),
        metric("drive_counters.media_write_bytes", "drive's flash writes", Bytes, Lower, Meter),
        metric("total_energy_j", "total energy", Joules, Lower, Model),
        metric("total_energy_assumed_share", "share assumed", Share, Neither, Model),
        metric("nand.wear.lifetime_runs", "SSD life in runs", Large, Higher, Model),
        metric("cliff.filled_s", "full after", Seconds, Neither, Clock),
        metric("cliff.iops_before", "IOPS before", Number, Neither, Clock),
        metric("cliff.iops_after", "IOPS after", Number, Neither, Clock),
        metric("cache_drive.device.write_bytes", "cache SSD writes", Bytes, Lower, Counter),
        metric("cache_drive.energy_j.total", "cache SSD energy", Joules, Lower, Model),
        metric("cache_drive.nand.wear.lifetime_runs", "cache SSD life", Large, Higher, Model),
        metric("cliff.ops_per_s_before", "ops/s before", Number, Neither, Clock),
        metric("cliff.ops_per_s_after", "ops/s after", Number, Neither, Clock),
        metric("latency_ns.response.all.p50", "response p50", Nanoseconds, Neither, Clock),
        metric("latency_ns.response.all.p99", "response p99", Nanoseconds, Neither, Clock),
    ]
};

impl Metric {
    pub fn at(path: &str) -> &'static Self {
        METRICS.iter().find(|metric| metric.path == path).expect("a listed metric")
    }

    pub fn format(&self, value: f64) -> String {
        match self.unit {
            Unit::Count => format!("{value:.0}"),
            Unit::Large if value >= 1e9 => format!("{} G", format_number(value / 1e9)),
            Unit::Large if value >= 1e6 => format!("{} M", format_number(value / 1e6)),
            Unit::Number | Unit::Large => format_number(value),
            Unit::Nanoseconds => format_duration(value),
            Unit::Seconds => format_duration(value * NS_PER_S),
            Unit::Bytes => format_size(value as u64),
            Unit::Share => format!("{:.1}%", 100.0 * value),
            Unit::Joules if value > 0.0 && value < 1e-3 => {
                format!("{} µJ", format_number(value * 1e6))
            }
            Unit::Joules if value > 0.0 && value < 1.0 => {
                format!("{} mJ", format_number(value * 1e3))
            }
            Unit::Joules => format!("{} J", format_number(value)),
        }
    }
}
