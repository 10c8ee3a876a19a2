//! A capture's check of itself: against the kernel's count of dirtied bytes, and for lost time.

use crate::base::units::{KIB, MIB, NS_PER_S, format_duration, format_size};
use crate::base::warning::Warning;
use crate::trace::file_ops::{CaptureCheck, Doubts};

/// The kernel also counts some metadata, such as the access times of the program's libraries.
const NOISE_BYTES: u64 = 128 * KIB;
const NOTABLE_MISSING_SHARE: f64 = 0.05;
const NOTABLE_SLOWDOWN: f64 = 1.3;
/// A shorter loss says little, as any program meets such a delay now and then.
const NOTABLE_LOST_NS: u64 = 100_000_000;

/// What was measured beside the tracer.
#[derive(Clone, Default)]
pub struct Recording {
    pub method: &'static str,
    pub duration_ns: u64,
    pub dirtied_bytes: Option<u64>,
    pub lost_events: u64,
    /// The program ran before the recording began.
    pub is_attached: bool,
    /// The program went on, and was counted, after the last record.
    pub is_cut_short: bool,
    pub allows_incomplete: bool,
}

/// What the recorded events account for.
#[derive(Clone, Copy, Default)]
pub struct Explained {
    /// Of the dirtied bytes.
    pub followed_bytes: u64,
    pub outside_bytes: u64,
    /// The most that the tracer can have missed, if there is such a bound.
    pub most_missing_bytes: Option<u64>,
    /// Summed over the threads.
    pub processor_wait_ns: u64,
    /// How much longer the recording ran because of the tracer, and because of other programs.
    pub tracer_delay_ns: u64,
    pub host_delay_ns: u64,
}

impl Recording {
    pub fn doubts(&self, explained: &Explained) -> Doubts {
        let most_missing_bytes = explained.most_missing_bytes.filter(|_| !self.is_cut_short);
        let missing_bytes = self.dirtied_bytes.map(|dirtied_bytes| {
            let unexplained = dirtied_bytes
                .saturating_sub(explained.followed_bytes + explained.outside_bytes)
                .min(most_missing_bytes.unwrap_or(u64::MAX));
            if unexplained < NOISE_BYTES { 0 } else { unexplained }
        });
        let delay_ns = explained.tracer_delay_ns + explained.host_delay_ns;
        // The estimate of a delay can pass the whole time, which the true delay cannot.
        let alone_ns = self.duration_ns.saturating_sub(delay_ns).max(self.duration_ns / 100).max(1);
        let check = CaptureCheck {
            method: self.method.into(),
            recorded_s: self.duration_ns as f64 / NS_PER_S,
            dirtied_bytes: self.dirtied_bytes,
            missing_bytes,
            lost_events: self.lost_events,
            processor_wait_s: explained.processor_wait_ns as f64 / NS_PER_S,
            slowdown: self.duration_ns as f64 / alone_ns as f64,
            allows_incomplete: self.allows_incomplete,
        };
        let warnings = [
            ("capture-incomplete", self.incompleteness(&check)),
            ("capture-distorted", self.distortion(&check, explained)),
            ("capture-outside", writes_outside(explained)),
        ];
        let warnings =
            warnings.into_iter().filter_map(|(code, message)| Some(Warning::new(code, message?)));
        Doubts { warnings: warnings.collect(), capture: Some(check) }
    }

    fn incompleteness(&self, check: &CaptureCheck) -> Option<String> {
        let (missing_bytes, dirtied_bytes) =
            (check.missing_bytes.unwrap_or(0), check.dirtied_bytes.unwrap_or(0));
        let mut sentences = Vec::new();
        if missing_bytes as f64 > NOTABLE_MISSING_SHARE * dirtied_bytes as f64 {
            sentences.push(format!(
                "the kernel counted {} that the program wrote, and the trace lacks {} of that",
                format_size(dirtied_bytes),
                format_size(missing_bytes)
            ));
            if self.method == "strace" {
                sentences.push("as root, --method kernel also sees mmap, AIO and io_uring".into());
            }
        }
        if self.lost_events > 0 {
            sentences.push(format!(
                "{} event(s) came faster than ubjbench could store them, and were lost; capture \
                 again on a less busy host, or with TMPDIR on a faster drive",
                self.lost_events
            ));
        }
        if check.lacks_most_writes() && !self.allows_incomplete {
            sentences.push("a run of this trace needs --allow-incomplete".into());
        }
        (!sentences.is_empty()).then(|| sentences.join("; "))
    }

    fn distortion(&self, check: &CaptureCheck, explained: &Explained) -> Option<String> {
        let Explained { tracer_delay_ns, host_delay_ns, .. } = *explained;
        if check.slowdown < NOTABLE_SLOWDOWN || tracer_delay_ns + host_delay_ns < NOTABLE_LOST_NS {
            return None;
        }
        let remedy = match self.method {
            _ if host_delay_ns > tracer_delay_ns => "capture again on a quieter host",
            "strace" => "as root, --method kernel costs far less",
            _ => "compare its own speed with and without capture to see whether that matters",
        };
        Some(format!(
            "the program ran about {:.1} times as long as it would alone: tracing cost it {}, and \
             other programs kept it from a processor for {}. Think time leaves both out, but a \
             slowed program may do other work than usual; {remedy}",
            check.slowdown,
            format_duration(tracer_delay_ns as f64),
            format_duration(host_delay_ns as f64)
        ))
    }
}

fn writes_outside(explained: &Explained) -> Option<String> {
    (explained.outside_bytes > explained.followed_bytes.max(MIB)).then(|| {
        format!(
            "the program wrote {} outside --dir, and only {} inside it; the trace holds only the \
             files inside, so name a folder that holds all that matter",
            format_size(explained.outside_bytes),
            format_size(explained.followed_bytes)
        )
    })
}
