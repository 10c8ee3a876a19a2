//! What a memory technology charges in time and energy for the traffic of a run.

use std::collections::BTreeMap;

use super::traffic::Traffic;
use crate::base::error::Result;
use crate::base::keys::{Family, JOULES_PER_BYTE, Keys, NANOSECONDS, Units};
use crate::base::text::suggest;
use crate::base::units::GIB;

const WATTS_PER_BYTE: Units = &[("mW/GiB", 1e-3 / GIB as f64), ("W/GiB", 1.0 / GIB as f64)];

const FAMILY: Family = Family {
    flag: "--memory",
    keys: &[
        "read_latency",
        "fence_latency",
        "read_rate",
        "write_rate",
        "read_energy",
        "write_energy",
        "idle_power",
        "assumed",
    ],
    built_in: &[
        ("dram", include_str!("../../profiles/memory/dram.toml")),
        ("pcm", include_str!("../../profiles/memory/pcm.toml")),
        ("stt-mram", include_str!("../../profiles/memory/stt-mram.toml")),
        ("optane", include_str!("../../profiles/memory/optane.toml")),
        ("cxl", include_str!("../../profiles/memory/cxl.toml")),
        ("cmm-h", include_str!("../../profiles/memory/cmm-h.toml")),
    ],
};

#[derive(Debug, Clone)]
pub struct MemoryProfile {
    pub resolved: BTreeMap<String, String>,
    read_latency_ns: f64,
    fence_latency_ns: f64,
    read_ns_per_byte: f64,
    write_ns_per_byte: f64,
    read_j_per_byte: f64,
    write_j_per_byte: f64,
    idle_w_per_byte: f64,
    /// For the energy of reads, that of writes and the idle power.
    is_assumed: [bool; 3],
}

/// What one memory did in a run.
#[derive(Debug, Clone, Copy)]
pub struct Usage {
    pub read_bytes: u64,
    pub written_bytes: u64,
    pub size_bytes: u64,
    pub elapsed_s: f64,
}

#[derive(Debug, Clone, Copy)]
pub struct Joules {
    pub total: f64,
    /// These two are parts of the total.
    pub idle: f64,
    pub assumed: f64,
}

/// A profile that has no key `assumed` vouches for nothing.
fn read_assumed(keys: &Keys) -> Result<[bool; 3]> {
    let Some(list) = keys.resolved().remove("assumed") else { return Ok([true; 3]) };
    let names = Vec::from_iter(list.split([' ', ',']).filter(|it| !["", "none"].contains(it)));
    if let Some(name) = names.iter().find(|name| !FAMILY.keys.contains(name)) {
        let remedy = suggest(name, FAMILY.keys);
        return Err(keys.fault("assumed", format!("`{name}` is not a key; {remedy}")));
    }
    Ok(["read_energy", "write_energy", "idle_power"].map(|key| names.contains(&key)))
}

impl MemoryProfile {
    pub fn load(name: &str) -> Result<Self> {
        let keys = Keys::load(&FAMILY, name)?;
        Ok(Self {
            resolved: keys.resolved(),
            read_latency_ns: keys.quantity("read_latency", NANOSECONDS)?,
            fence_latency_ns: keys.quantity("fence_latency", NANOSECONDS)?,
            read_ns_per_byte: 1.0 / keys.rate("read_rate")?,
            write_ns_per_byte: 1.0 / keys.rate("write_rate")?,
            read_j_per_byte: keys.quantity("read_energy", JOULES_PER_BYTE)?,
            write_j_per_byte: keys.quantity("write_energy", JOULES_PER_BYTE)?,
            idle_w_per_byte: keys.optional_quantity("idle_power", WATTS_PER_BYTE)?.unwrap_or(0.0),
            is_assumed: read_assumed(&keys)?,
        })
    }

    #[inline]
    pub fn time_ns(&self, traffic: &Traffic) -> f64 {
        traffic.reads as f64 * self.read_latency_ns
            + traffic.fences as f64 * self.fence_latency_ns
            + traffic.read_bytes as f64 * self.read_ns_per_byte
            + traffic.written_bytes as f64 * self.write_ns_per_byte
    }

    pub fn idle_joules(&self, size_bytes: u64, elapsed_s: f64) -> f64 {
        size_bytes as f64 * self.idle_w_per_byte * elapsed_s
    }

    pub fn joules(&self, usage: Usage) -> Joules {
        let idle = self.idle_joules(usage.size_bytes, usage.elapsed_s);
        let parts = [
            usage.read_bytes as f64 * self.read_j_per_byte,
            usage.written_bytes as f64 * self.write_j_per_byte,
            idle,
        ];
        let assumed = parts.iter().zip(self.is_assumed).filter(|it| it.1).map(|it| it.0).sum();
        Joules { total: parts.iter().sum(), idle, assumed }
    }
}
