//! Waits for the recorded processes, and keeps the kernel's count of what they dirty.

use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, set_child_subreaper, wait};

use super::{Ending, GRACE, Job, PATIENCE, Running, proc};
use crate::base::error::Result;
use crate::base::{interrupt, output};

const TICK: Duration = Duration::from_millis(10);
const COUNTING_PERIOD: Duration = Duration::from_millis(500);

/// For a command that runs under a tracer: gives the command's own process.
pub type Traced<'a> = &'a dyn Fn() -> Option<Pid>;

pub struct Family;

impl Family {
    /// Runs `command` until it and all that it started have ended, or until Ctrl-C.
    ///
    /// A daemon that is left then runs on, unless it is `traced`: it cannot do without its tracer.
    pub fn run(
        job: &Job,
        command: Command,
        traced: Option<Traced>,
        mut tick: impl FnMut(),
    ) -> Result<Ending> {
        // A daemon then becomes our child, and its counts come to us.
        let _ = set_child_subreaper(Some(getpid()));
        let before_bytes = usage_of_children().0;
        // A shell can leave us children of its own, as in `2> >(tee log)`.
        let inherited = descendants();
        let family = || {
            let others = proc::with_descendants(&inherited);
            Vec::from_iter(descendants().into_iter().filter(|id| !others.contains(id)))
        };
        let child = Pid::from_child(&job.spawn(command)?);
        let (mut status, mut ended_at, mut asked_at) = (None, None, None);
        let (mut is_announced, mut is_passed_on) = (false, false);
        let has_leftovers = loop {
            match wait(WaitOptions::NOHANG) {
                Ok(Some((id, ended))) if id == child => {
                    status = Some(ExitStatus::from_raw(ended.as_raw()))
                }
                Ok(Some(_)) => {}
                Ok(None) if status.is_some() && !inherited.is_empty() && family().is_empty() => {
                    break false;
                }
                Ok(None) => std::thread::sleep(TICK),
                Err(_) => break false,
            }
            tick();
            let has_ended = match traced {
                Some(command) => {
                    command().is_some_and(|id| rustix::process::test_kill_process(id).is_err())
                }
                None => status.is_some(),
            };
            if has_ended
                && ended_at.get_or_insert_with(Instant::now).elapsed() > GRACE
                && !is_announced
            {
                output::note(
                    "The command has ended, and processes that it started still run. The recording goes on until they end, or until Ctrl-C.",
                );
                is_announced = true;
            }
            if !interrupt::requested() {
                continue;
            }
            let waited = asked_at.get_or_insert_with(Instant::now).elapsed();
            if waited > GRACE + PATIENCE || has_ended && traced.is_none() {
                break true;
            }
            if (waited > GRACE || has_ended) && !std::mem::replace(&mut is_passed_on, true) {
                match traced {
                    Some(_) => signal_all_but_tracer(&family()),
                    None => drop(kill_process(child, Signal::TERM)),
                }
            }
        };
        let left = if has_leftovers { family() } else { Vec::new() };
        let running =
            Vec::from_iter(left.iter().filter(|id| proc::is_running(**id)).map(u32::to_string));
        if !running.is_empty() {
            output::note(&format!(
                "These processes of the command still run: {}.",
                running.join(", ")
            ));
        }
        let left_bytes: u64 = left.into_iter().filter_map(proc::dirtied_bytes).sum();
        let has_count = proc::dirtied_bytes(proc::own_id()).is_some();
        Ok(Ending {
            status,
            interrupted: interrupt::take_request_and_finish(),
            dirtied_bytes: has_count.then(|| usage_of_children().0 - before_bytes + left_bytes),
        })
    }

    /// Waits for the duration, for the end of the processes, for Ctrl-C, or until `tick` says no.
    pub fn watch(running: &Running, mut tick: impl FnMut() -> bool) -> Ending {
        let count = || {
            let counts =
                proc::with_descendants(&running.ids).into_iter().filter_map(proc::dirtied_bytes);
            counts.reduce(u64::saturating_add)
        };
        let (started, before_bytes) = (Instant::now(), count());
        let (mut counted, mut most_bytes) = (started, before_bytes);
        output::note(match running.duration {
            Some(_) => "Recording.",
            None => "Recording. Press Ctrl-C to end.",
        });
        while tick()
            && !interrupt::requested()
            && running.duration.is_none_or(|duration| started.elapsed() < duration)
            && running.ids.iter().any(|id| proc::is_running(*id))
        {
            std::thread::sleep(TICK);
            // A process takes its count with it when it ends.
            if counted.elapsed() > COUNTING_PERIOD {
                (counted, most_bytes) = (Instant::now(), most_bytes.max(count()));
            }
        }
        let dirtied_bytes =
            most_bytes.max(count()).zip(before_bytes).map(|(most, before)| most - before);
        // With no duration, Ctrl-C is the ordinary way to end.
        let interrupted = interrupt::take_request_and_finish() && running.duration.is_some();
        Ending { status: None, interrupted, dirtied_bytes }
    }
}

pub fn descendants() -> Vec<u32> {
    proc::with_descendants(&[proc::own_id()]).split_off(1)
}

fn signal_all_but_tracer(ids: &[u32]) {
    for &id in ids {
        if proc::link(id, "exe").is_none_or(|program| !program.ends_with("strace")) {
            proc::signal(id, Signal::TERM);
        }
    }
}

/// The dirtied bytes and the processor time of all the children that have been waited for.
#[allow(unsafe_code)]
pub fn usage_of_children() -> (u64, u64) {
    // SAFETY: the structure holds only numbers, and the call fills in just that structure.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        libc::getrusage(libc::RUSAGE_CHILDREN, &mut usage);
        usage
    };
    let ns = |time: libc::timeval| time.tv_sec as u64 * 1_000_000_000 + time.tv_usec as u64 * 1000;
    (usage.ru_oublock as u64 * 512, ns(usage.ru_utime) + ns(usage.ru_stime))
}
