//! What an NVMe drive says that it wrote and drew during a run. `docs/energy.md` has the limits.

mod admin;
mod pages;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use self::admin::{Admin, Namespace};
use self::pages::{ENDURANCE_LOG, HEALTH_LOG, LOG_LEN, OCP_LOG};
use crate::device::Target;
use crate::result::{DriveCounters, MediaSource};

/// The drive's power figure is a mean over this time.
const POWER_PERIOD: Duration = Duration::from_secs(1);

/// A drive, and the log in which it counts its writes to flash.
#[derive(Clone)]
pub struct NvmeDrive {
    admin: Arc<dyn Admin>,
    media_source: Option<MediaSource>,
    endurance_group: u16,
}

struct Reading {
    health: Option<Vec<u8>>,
    media_bytes: Option<u128>,
}

/// A drive that is being watched during one run.
pub struct Watch {
    drive: NvmeDrive,
    before: Reading,
    sampler: Option<Sampler>,
}

/// Dropping `stop` ends the thread, which returns the sum and the count of its readings of power.
struct Sampler {
    stop: Sender<()>,
    thread: JoinHandle<(f64, u64)>,
}

impl NvmeDrive {
    /// `None` if the target is no NVMe drive, or does not answer.
    pub fn of(target: &Target) -> Option<Self> {
        Self::ask(Arc::new(Namespace::of(target)?))
    }

    /// A drive may count a refused command as an error. So we ask only for the logs that it lists,
    /// and a drive that is too old to list them is asked once.
    fn ask(admin: Arc<dyn Admin>) -> Option<Self> {
        let listed = pages::lists_its_logs(&admin.identify_controller()?)
            .then(|| admin.log(pages::SUPPORTED_LOGS, 0, pages::SUPPORTED_LOGS_LEN))
            .flatten();
        let may_have = |id| listed.as_ref().is_none_or(|list| pages::is_supported(list, id));
        let group = admin.identify_namespace().and_then(|it| pages::endurance_group(&it));
        let mut drive = Self { admin, media_source: None, endurance_group: group.unwrap_or(0) };
        let sources = [
            (MediaSource::Ocp, may_have(OCP_LOG)),
            (MediaSource::EnduranceGroup, group.is_some() && may_have(ENDURANCE_LOG)),
        ];
        drive.media_source = sources
            .into_iter()
            .find(|(source, may_exist)| *may_exist && drive.media_bytes(*source).is_some())
            .map(|(source, _)| source);
        Some(drive)
    }

    fn media_bytes(&self, source: MediaSource) -> Option<u128> {
        match source {
            MediaSource::Ocp => {
                pages::ocp_media_bytes_written(&self.admin.log(OCP_LOG, 0, LOG_LEN)?)
            }
            MediaSource::EnduranceGroup => {
                let log = self.admin.log(ENDURANCE_LOG, self.endurance_group, LOG_LEN)?;
                pages::endurance_media_units_written(&log)?
                    .checked_mul(pages::ENDURANCE_UNIT_BYTES.into())
            }
        }
    }

    fn health(&self) -> Option<Vec<u8>> {
        self.admin.log(HEALTH_LOG, 0, LOG_LEN)
    }

    fn read(&self) -> Reading {
        Reading {
            health: self.health(),
            media_bytes: self.media_source.and_then(|source| self.media_bytes(source)),
        }
    }

    /// Call it just before the clock starts.
    pub fn watch(&self) -> Watch {
        self.watch_every(POWER_PERIOD)
    }

    /// A drive that does not measure its power gets no command during the run.
    fn watch_every(&self, period: Duration) -> Watch {
        let before = self.read();
        let sampler = before.health.as_deref().and_then(pages::power_w).map(|_| {
            let ((stop, stopped), drive) = (channel(), self.clone());
            let sample = move || {
                let (mut sum_w, mut count) = (0.0, 0);
                while stopped.recv_timeout(period) == Err(RecvTimeoutError::Timeout) {
                    if let Some(watts) = drive.health().as_deref().and_then(pages::power_w) {
                        (sum_w, count) = (sum_w + watts, count + 1);
                    }
                }
                (sum_w, count)
            };
            Sampler { stop, thread: std::thread::spawn(sample) }
        });
        Watch { drive: self.clone(), before, sampler }
    }
}

/// A counter that went back was reset, and says nothing about the run.
fn rise(before: Option<u128>, after: Option<u128>) -> Option<u64> {
    after?.checked_sub(before?)?.try_into().ok()
}

impl Watch {
    /// Call it just after the clock stops.
    pub fn finish(self, elapsed: Duration) -> DriveCounters {
        let sampled = self.sampler.and_then(|Sampler { stop, thread }| {
            drop(stop);
            thread.join().ok()
        });
        let (before, after) = (self.before, self.drive.read());
        let health_rise = |field: fn(&[u8]) -> Option<u128>| {
            rise(before.health.as_deref().and_then(field), after.health.as_deref().and_then(field))
        };
        let mean_w = sampled.filter(|(_, count)| *count > 0).map(|(sum, count)| sum / count as f64);
        let media_write_bytes = rise(before.media_bytes, after.media_bytes);
        DriveCounters {
            host_write_bytes: health_rise(|health| Some(pages::host_units_written(health)))
                .and_then(|units| units.checked_mul(pages::HOST_UNIT_BYTES)),
            media_write_bytes,
            media_write_source: media_write_bytes.and(self.drive.media_source),
            mean_w,
            power_samples: sampled.map(|(_, count)| count),
            energy_j: mean_w.map(|watts| watts * elapsed.as_secs_f64()),
            energy_wh: health_rise(pages::lifetime_energy_wh),
        }
    }
}
