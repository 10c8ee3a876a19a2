//! The probes, loaded into the kernel.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::Instant;

use rustix::process::{Pid, PidfdFlags, getpid, pidfd_open};

use super::bpf::{self, Btf, Map, Ring};
use super::probes::{self, Maps, Sight};
use super::record;

/// It holds 150,000 calls: a tenth of a second of the fastest program on a few cores.
const RING_LEN: usize = 32 << 20;
/// The number of a command's first process. A running process keeps its id as its number.
const COMMAND: u64 = 0;

const TRIAL_ROUNDS: usize = 7;
const TRIAL_CALLS: u64 = 500;

/// What the probes cost for one recorded call.
#[derive(Clone, Copy)]
pub struct Cost {
    pub whole_ns: u64,
    /// The time between two calls that follow each other at once. It is no think time.
    pub gap_ns: u64,
}

pub struct Tracer {
    /// The probes stop when these close.
    links: Vec<OwnedFd>,
    tasks: Map,
    shared: Map,
    pub ring: Ring,
    pub sight: Sight,
    pub cost: Cost,
}

pub struct Counts {
    pub lost_events: u64,
    /// Made by 32-bit programs.
    pub foreign_calls: u64,
}

impl Tracer {
    /// The error says why this kernel or this user cannot trace.
    pub fn load() -> Result<Self, String> {
        if !cfg!(all(
            any(target_arch = "x86_64", target_arch = "aarch64"),
            target_endian = "little"
        )) {
            return Err("it works only on x86-64 and 64-bit Arm".into());
        }
        let refused = |cause: io::Error| match cause.kind() {
            io::ErrorKind::PermissionDenied if !rustix::process::geteuid().is_root() => {
                "it needs root, or the capabilities BPF and PERFMON".to_string()
            }
            _ => format!(
                "the kernel refused it ({cause}); it needs Linux 5.17 or later, and the right to load eBPF"
            ),
        };
        let tasks = Map::of_tasks(probes::TASK_WORDS).map_err(refused)?;
        let shared = Map::shared(&probes::first_shared_value()).map_err(refused)?;
        let ring = Ring::new(RING_LEN).map_err(refused)?;
        let btf = Btf::of_running_kernel().map_err(|cause| {
            format!("the kernel's description of its types (BTF) cannot be read: {cause}")
        })?;
        let maps = Maps { tasks: &tasks, shared: &shared, ring: &ring.map };
        let (programs, sight) = probes::assemble(&btf, &maps)
            .map_err(|cause| format!("this kernel does not suit it: {cause}"))?;
        let trial = tempfile::tempfile().and_then(|file| file.set_len(1).map(|()| file));
        let trial = trial.map_err(|cause| format!("no temporary file can be made: {cause}"))?;
        let untraced_ns = fastest_call_ns(&trial);
        let links = programs.iter().map(|(program, tracepoint)| bpf::attach(program, *tracepoint));
        let links = links.collect::<io::Result<_>>().map_err(refused)?;
        let cost = Cost { whole_ns: 0, gap_ns: 0 };
        let mut tracer = Self { links, tasks, shared, ring, sight, cost };
        tracer.cost = tracer.try_on_itself(&trial, untraced_ns).map_err(refused)?;
        Ok(tracer)
    }

    /// Shows that the probes work, and what they cost.
    fn try_on_itself(&mut self, trial: &File, untraced_ns: u64) -> io::Result<Cost> {
        let own = pidfd_open(getpid(), PidfdFlags::empty())?;
        self.tasks.add_task(own.as_fd(), &probes::first_state(COMMAND))?;
        let traced_ns = fastest_call_ns(trial);
        self.tasks.remove_task(own.as_fd())?;
        let mut gaps_ns = Vec::new();
        self.ring.drain(|words| {
            if words[record::KIND] == record::Kind::Call as u64 {
                gaps_ns.push(words[record::START_NS].saturating_sub(words[record::FREE_NS]));
            }
        });
        if (gaps_ns.len() as u64) < TRIAL_CALLS {
            return Err(io::Error::other("the probes saw nothing of a trial"));
        }
        gaps_ns.sort_unstable();
        Ok(Cost {
            whole_ns: traced_ns.saturating_sub(untraced_ns),
            gap_ns: gaps_ns[gaps_ns.len() / 2],
        })
    }

    pub fn follow_command(&self, command: &mut Command) {
        bpf::follow_at_exec(command, &self.tasks, probes::first_state(COMMAND));
    }

    pub fn follow_process(&self, id: u32) -> io::Result<()> {
        let pid = Pid::from_raw(id as i32).ok_or(io::ErrorKind::NotFound)?;
        let process = pidfd_open(pid, PidfdFlags::empty())?;
        self.tasks.add_task(process.as_fd(), &probes::first_state(id.into()))
    }

    /// What is in the ring stays there.
    pub fn stop(&mut self) -> io::Result<Counts> {
        // The probe at the start of a call was attached last, and goes first.
        while self.links.pop().is_some() {}
        let shared = self.shared.shared_value()?;
        Ok(Counts {
            lost_events: shared[probes::LOST_EVENTS],
            foreign_calls: shared[probes::FOREIGN_CALLS],
        })
    }
}

fn fastest_call_ns(file: &File) -> u64 {
    let round = |_| {
        let started = Instant::now();
        for _ in 0..TRIAL_CALLS {
            // Only the time matters.
            let _ = file.read_at(&mut [0], 0);
        }
        started.elapsed().as_nanos() as u64 / TRIAL_CALLS
    };
    (0..TRIAL_ROUNDS).map(round).min().unwrap_or(0)
}
