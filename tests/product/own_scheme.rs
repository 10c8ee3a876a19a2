//! A user's own scheme and policies, through the library.

use std::task::Poll;

use ubjbench::{Address, CacheScheme, CheckpointPolicy, Machine, Needs, ReplacementPolicy};

use crate::support::Sandbox;

#[path = "../../examples/own_scheme.rs"]
#[allow(dead_code, reason = "only the example itself calls its `main`")]
mod example;

use example::Redo;

/// The example, but for a recovery that throws the log away.
struct Forgetful(Redo);

impl CacheScheme for Forgetful {
    const NAME: &str = "forgetful";

    fn needs(cache_blocks: u64) -> Needs {
        Redo::needs(cache_blocks)
    }
    fn format(machine: &mut Machine) -> Self {
        Self(Redo::format(machine))
    }
    fn recover(machine: &mut Machine) -> (Self, u64) {
        (Self(Redo::format(machine)), 0)
    }
    fn holds(&self, block: u64) -> bool {
        self.0.holds(block)
    }
    fn read(&mut self, machine: &mut Machine, block: u64) -> Poll<Address> {
        self.0.read(machine, block)
    }
    fn write(&mut self, machine: &mut Machine, block: u64, is_whole: bool) -> Poll<Address> {
        self.0.write(machine, block, is_whole)
    }
    fn commit(&mut self, machine: &mut Machine, mark: u64) -> Poll<()> {
        self.0.commit(machine, mark)
    }
    fn drain(&mut self, machine: &mut Machine) -> Poll<()> {
        self.0.drain(machine)
    }
}

const LOADS_TOO_SOON: usize = 0;
const ANSWERS_TOO_SOON: usize = 1;
const STORES_TOO_SOON: usize = 2;
const NEVER_COMMITS: usize = 3;
const BREAKS_AT_TIMER: usize = 4;

/// The example, with one of those mistakes.
struct Faulty<const MISTAKE: usize>(Redo, Option<String>);

impl<const MISTAKE: usize> CacheScheme for Faulty<MISTAKE> {
    const NAME: &str = ["loads", "answers", "stores", "never", "breaks"][MISTAKE];

    fn needs(cache_blocks: u64) -> Needs {
        Redo::needs(cache_blocks)
    }
    fn format(machine: &mut Machine) -> Self {
        Self(Redo::format(machine), None)
    }
    fn recover(machine: &mut Machine) -> (Self, u64) {
        let (redo, mark) = Redo::recover(machine);
        (Self(redo, None), mark)
    }
    fn on_checkpoint_timer(&mut self, _: &mut Machine) {
        self.1 = (MISTAKE == BREAKS_AT_TIMER).then(|| "the timer broke it".into());
    }
    fn broken_invariant(&self) -> Option<String> {
        self.1.clone()
    }
    fn holds(&self, block: u64) -> bool {
        self.0.holds(block)
    }
    fn read(&mut self, machine: &mut Machine, block: u64) -> Poll<Address> {
        let place = Address::Volatile(0);
        match MISTAKE {
            LOADS_TOO_SOON => {
                machine.read_device(block, place);
                machine.load(Address::Volatile(4095), 2);
            }
            ANSWERS_TOO_SOON => _ = machine.read_device(block, place),
            STORES_TOO_SOON => {
                machine.write_device(block, place);
                machine.store(place, &[1]);
            }
            _ => return self.0.read(machine, block),
        }
        Poll::Ready(place)
    }
    fn write(&mut self, machine: &mut Machine, block: u64, is_whole: bool) -> Poll<Address> {
        self.0.write(machine, block, is_whole)
    }
    fn commit(&mut self, machine: &mut Machine, mark: u64) -> Poll<()> {
        if MISTAKE == NEVER_COMMITS {
            machine.flush_device();
            return Poll::Pending;
        }
        self.0.commit(machine, mark)
    }
    fn drain(&mut self, machine: &mut Machine) -> Poll<()> {
        self.0.drain(machine)
    }
}

#[test]
fn memory_that_the_device_holds_cannot_be_borrowed() {
    ubjbench::add_scheme::<Faulty<LOADS_TOO_SOON>>().unwrap();
    ubjbench::add_scheme::<Faulty<ANSWERS_TOO_SOON>>().unwrap();
    ubjbench::add_scheme::<Faulty<STORES_TOO_SOON>>().unwrap();
    for (scheme, place) in
        [("loads", "own_scheme.rs:"), ("answers", "`read`"), ("stores", "own_scheme.rs:")]
    {
        let flags = ["--schemes", scheme, "--target", "sim"];
        let said = ubjbench::compare("gen:synthetic,requests=9,read=100%", &flags).unwrap_err();
        let said = said.to_string();
        assert!(said.contains("still working") && said.contains(place), "{said}");
    }
}

#[test]
fn a_scheme_that_makes_no_progress_fails_the_crash_test() {
    ubjbench::add_scheme::<Faulty<NEVER_COMMITS>>().unwrap();
    let said = ubjbench::crash_test_scheme("never", DISCARDS, 3000, 1).unwrap_err().to_string();
    assert!(said.contains("no progress"), "{said}");
}

#[test]
fn it_gets_the_checkpoint_timer_and_a_check_of_its_invariants() {
    ubjbench::add_scheme::<Faulty<BREAKS_AT_TIMER>>().unwrap();
    let said = ubjbench::crash_test_scheme("breaks", DISCARDS, 3000, 1).unwrap_err().to_string();
    assert!(said.contains("the timer broke it"), "{said}");
}

#[test]
fn direct_transfers_go_round_it_unless_it_has_seen_their_blocks() {
    ubjbench::add_scheme::<Redo>().unwrap();
    let sandbox = Sandbox::new();
    let log = sandbox.path("log").display().to_string();
    ubjbench::add_scheme::<Forgetful>().unwrap();
    let write_mib = |scheme: &str, first_descriptor: u32| {
        let mut calls =
            String::from("7 1.0 openat(AT_FDCWD, \"/w/a\", O_RDWR|O_CREAT|O_EXCL, 0644) = 3\n");
        calls += "7 1.0 openat(AT_FDCWD, \"/w/a\", O_RDWR|O_DIRECT) = 4\n";
        calls += &format!("7 1.0 pwrite64({first_descriptor}, \"\"..., 4096, 0) = 4096\n");
        let round = "7 1.0 pwrite64(4, \"\"..., 4096, 0) = 4096\n";
        calls += &(round.repeat(256)
            + "7 1.0 fsync(4) = 0\n7 1.0 pread64(3, \"\"..., 4096, 0) = 4096\n");
        sandbox.write("log", calls);
        assert!(ubjbench::crash_test_scheme("redo", &log, 2000, 1).unwrap() >= 2000);
        let flags = ["--schemes", scheme, "--target", "sim", "--verify"];
        let runs = ubjbench::compare(&log, &flags).unwrap();
        (runs.figure(scheme, "device.write_bytes").unwrap() / 1_048_576.0).round()
    };
    assert_eq!([write_mib("redo", 4), write_mib("redo", 3)], [1.0, 0.0]);
    // As a scheme from before `NEVER_READS_AHEAD`, this one does not set it.
    assert_eq!(write_mib("forgetful", 4), 0.0);
}

#[test]
fn a_wait_for_room_is_a_stall_and_a_miss_is_not() {
    ubjbench::add_scheme::<Redo>().unwrap();
    let stalls = |trace| {
        let flags = ["--schemes", "redo", "--target", "sim", "--cache-size", "64K", "--depth", "1"];
        ubjbench::compare(trace, &flags).unwrap().figure("redo", "cache.stalls").unwrap()
    };
    assert_eq!(stalls("gen:synthetic,requests=100,read=100%,size=4K"), 0.0);
    assert!(stalls("gen:synthetic,requests=100,read=0%,size=4K") > 5.0);
}

const DISCARDS: &str =
    "gen:synthetic,requests=3000,read=30%,discard=5%,size=512-24K,align=512,span=1M,flush-every=6";

#[test]
fn it_is_crash_tested() {
    ubjbench::add_scheme::<Redo>().unwrap();
    ubjbench::add_scheme::<Forgetful>().unwrap();
    for trace in [DISCARDS, "gen:varmail,ops=3000,threads=4"] {
        assert!(ubjbench::crash_test_scheme("redo", trace, 3000, 1).unwrap() >= 3000);
        assert_eq!(
            ubjbench::crash_test_scheme("forgetful", trace, 3000, 1).unwrap_err().exit_status(),
            1
        );
    }
}

#[test]
fn it_runs_on_every_target_and_any_program_reports_on_it() {
    ubjbench::add_scheme::<Redo>().unwrap();
    let sandbox = Sandbox::new();
    let file = sandbox.path("target").display().to_string();
    for (trace, pace) in [(DISCARDS, "asap"), ("gen:varmail,ops=3000,threads=4", "program")] {
        for target in ["null", &file, "sim"] {
            let flags = [
                "--schemes",
                "ubj,redo",
                "--verify",
                "--cache-size",
                "30%",
                "--pace",
                pace,
                "--target",
                target,
            ];
            let runs = ubjbench::compare(trace, &flags).unwrap();
            assert!(
                runs.figure("redo", "verify.checked_blocks") > Some(0.0)
                    && runs.figure("redo", "pmem.fences") > Some(0.0)
            );
            assert_eq!(runs.figure("redo", "energy_j.total").is_some(), target != "null");
            sandbox.write("result.json", runs.to_json());
        }
    }
    assert!(sandbox.run("report result.json -o page.html").passed().out.contains("redo"));
}

/// Evicts the block that came last.
struct Newest(Vec<u32>);

impl ReplacementPolicy for Newest {
    fn inserted(&mut self, slot: u32, _: u64) {
        self.0.push(slot);
    }
    fn used(&mut self, _: u32) {}
    fn removed(&mut self, slot: u32, _: bool) {
        self.0.retain(|it| *it != slot);
    }
    fn victim(&mut self, _: &dyn Fn(u32) -> bool) -> Option<u32> {
        self.0.last().copied()
    }
}

struct Always;

impl CheckpointPolicy for Always {
    fn is_due(&mut self, used_blocks: u64, _: u64) -> bool {
        used_blocks > 0
    }
}

#[test]
fn policies_are_added_by_name() {
    ubjbench::add_replacement_policy("newest", |_| Box::new(Newest(Vec::new()))).unwrap();
    ubjbench::add_checkpoint_policy("always", |_| Box::new(Always)).unwrap();
    assert!(ubjbench::add_checkpoint_policy("threshold", |_| Box::new(Always)).is_err());
    let figure = |flags: &str, path| {
        let flags = format!("--schemes ubj --target sim --verify --cache-size 50% {flags}");
        ubjbench::compare(DISCARDS, &Vec::from_iter(flags.split_whitespace()))
            .unwrap()
            .figure("ubj", path)
    };
    assert_ne!(figure("--replacement newest", "cache.misses"), figure("", "cache.misses"));
    assert!(
        figure("--checkpoint-policy always", "cache.checkpoints") > figure("", "cache.checkpoints")
    );
}
