//! Latency histograms, and their summaries in a result.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

use crate::trace::Op;
use crate::trace::file_ops::OpKind;

/// Thirteen days, at three significant digits.
const HIGHEST_NS: u64 = 1 << 50;

/// The rank is rounded to the nearest, as HdrHistogram's C and Python readers do, and not up.
fn value_at(histogram: &Histogram<u64>, (below, of): (u64, u64)) -> u64 {
    let count = histogram.len();
    let rank = (u128::from(below) * u128::from(count) + u128::from(of / 2)) / u128::from(of);
    histogram.value_at_quantile((rank.max(1) as f64 - 0.5) / count as f64)
}

/// The sum is kept beside the histogram, so that the mean is exact.
#[derive(Debug, Clone)]
pub struct Distribution {
    pub histogram: Histogram<u64>,
    sum_ns: u128,
}

impl Default for Distribution {
    fn default() -> Self {
        Self {
            histogram: Histogram::new_with_bounds(1, HIGHEST_NS, 3).expect("the bounds are valid"),
            sum_ns: 0,
        }
    }
}

impl Distribution {
    #[inline]
    pub fn record(&mut self, ns: u64) {
        self.histogram.saturating_record(ns);
        self.sum_ns += u128::from(ns);
    }

    pub fn leaf(&self) -> Leaf {
        let count = self.histogram.len();
        let at = |per_mille| (count > 0).then(|| value_at(&self.histogram, (per_mille, 1000)));
        let mean = (count > 0).then(|| self.sum_ns as f64 / count as f64);
        Leaf { count, mean, p50: at(500), p90: at(900), p99: at(990), p999: at(999), max: at(1000) }
    }
}

#[derive(Clone, Default)]
pub struct ByOp([Distribution; 4]);

impl ByOp {
    pub fn merge(&mut self, other: &Self) {
        for (ours, theirs) in self.0.iter_mut().zip(&other.0) {
            ours.histogram += &theirs.histogram;
            ours.sum_ns += theirs.sum_ns;
        }
    }

    #[inline]
    pub fn record(&mut self, op: Op, ns: u64) {
        self.0[op as usize].record(ns);
    }

    pub fn summarise(&self) -> (Group, Histogram<u64>) {
        summarise(
            &self.0,
            [Op::Read, Op::Write, Op::Flush, Op::Discard].map(|op| self.0[op as usize].leaf()),
        )
    }
}

/// By `OpKind`. A histogram is large, so a kind has one only once it is needed.
#[derive(Clone, Default)]
pub struct ByKind(pub [Option<Distribution>; OpKind::NAMES.len()]);

impl ByKind {
    fn leaf(&self, kind: usize) -> Leaf {
        self.0[kind].as_ref().map_or(Leaf::default(), Distribution::leaf)
    }

    pub fn leaves(&self) -> BTreeMap<String, Leaf> {
        OpKind::NAMES
            .iter()
            .enumerate()
            .map(|(kind, name)| (name.to_string(), self.leaf(kind)))
            .collect()
    }

    /// A sync stands for a flush.
    pub fn summarise(&self) -> (Group, Histogram<u64>) {
        let [read, write, flush] =
            [OpKind::Read, OpKind::Write, OpKind::Sync].map(|kind| self.leaf(kind as usize));
        summarise(self.0.iter().flatten(), [read, write, flush, Leaf::default()])
    }
}

fn summarise<'a>(
    parts: impl IntoIterator<Item = &'a Distribution>,
    [read, write, flush, discard]: [Leaf; 4],
) -> (Group, Histogram<u64>) {
    let mut all = Distribution::default();
    for part in parts {
        all.histogram += &part.histogram;
        all.sum_ns += part.sum_ns;
    }
    // Results keep it for every run of a comparison, so it is cut to the range in use.
    let mut kept =
        Histogram::new_with_bounds(1, all.histogram.max().max(2), 3).expect("the bounds are valid");
    kept += &all.histogram;
    (Group { all: all.leaf(), read, write, flush, discard }, kept)
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Leaf {
    pub count: u64,
    pub mean: Option<f64>,
    pub p50: Option<u64>,
    pub p90: Option<u64>,
    pub p99: Option<u64>,
    pub p999: Option<u64>,
    pub max: Option<u64>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Group {
    pub all: Leaf,
    pub read: Leaf,
    pub write: Leaf,
    pub flush: Leaf,
    pub discard: Leaf,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Latencies {
    pub service: Group,
    pub response: Group,
    pub device: Group,
    pub lateness: Leaf,
}

/// Every operation together.
#[derive(Debug, Clone)]
pub struct Histograms {
    pub started: SystemTime,
    pub elapsed: Duration,
    pub service: Histogram<u64>,
    pub response: Histogram<u64>,
    pub device: Histogram<u64>,
}

/// Latency by percentile.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Curve {
    pub percentile: Vec<f64>,
    pub service_ns: Vec<u64>,
    pub response_ns: Vec<u64>,
}

impl Histograms {
    /// As far into the tail as there are requests to show it.
    pub fn curve(&self) -> Curve {
        // In decimal steps, which every machine rounds alike.
        let decade = |scale: u64| {
            [100, 80, 65, 50, 40, 30, 20, 15].map(|step| (100 * scale - step, 100 * scale))
        };
        let fractions = (0..9).flat_map(|power| decade(10u64.pow(power)));
        self.at(fractions.take_while(|(below, of)| (of - below) * self.service.len() >= *of))
    }

    pub fn cdf(&self) -> Curve {
        self.at((0..=100).filter(|_| !self.service.is_empty()).map(|percent| (percent, 100)))
    }

    fn at(&self, fractions: impl Iterator<Item = (u64, u64)>) -> Curve {
        let shown = Vec::from_iter(fractions);
        let values = |histogram: &Histogram<u64>| {
            shown.iter().map(|fraction| value_at(histogram, *fraction)).collect()
        };
        Curve {
            percentile: shown.iter().map(|(below, of)| (100 * below) as f64 / *of as f64).collect(),
            service_ns: values(&self.service),
            response_ns: values(&self.response),
        }
    }
}
