//! Whose a wait is: the scheme's, or the replayer's.

use std::time::Duration;

use rustix::process::Signal;

use crate::support::{LoopDevice, Sandbox, figure, finish, have_root, signal, warns};

#[test]
fn a_backlog_that_the_scheme_made_is_not_lateness() {
    // The log fills, and every write then waits for a checkpoint. The simulator itself takes no time.
    let trace = "gen:synthetic,requests=40k,span=256M,read=0%,rate=40k,flush-every=16";
    let flags = "--scheme jbdscm --cache-size 300M --scm-size 64M --profile sata-mlc";
    let run = &Sandbox::new().runs(&format!("replay {trace} {flags} --target sim --pace trace"))[0];
    assert!(figure(run, "latency_ns.response.all.p99") > 3e6);
    assert_eq!(figure(run, "latency_ns.lateness.max"), 0.0);
}

#[test]
fn a_replayer_that_is_stopped_is_late_for_every_request_that_it_delays() {
    let sandbox = Sandbox::new();
    let trace = "gen:synthetic,requests=20k,span=1M,rate=20k";
    let flags = "--scheme direct --target null --pace trace --json result.json";
    let mut child = sandbox.spawn(&format!("replay {trace} {flags}"));
    for _ in 0..600 {
        signal(&child, Signal::STOP);
        std::thread::sleep(Duration::from_millis(100));
        signal(&child, Signal::CONT);
        std::thread::sleep(Duration::from_millis(20));
        if child.try_wait().unwrap().is_some() {
            break;
        }
    }
    finish(child).passed();
    let run = &sandbox.read_json("result.json")["runs"][0];
    assert!(figure(run, "latency_ns.lateness.p90") > 2e7 && warns(run, "replayer-late"));
}

#[test]
fn a_commit_of_transcm_does_not_wait_for_a_whole_eighth_of_the_pool() {
    let longest_commit_ns = |scm_size| {
        let trace = "gen:synthetic,requests=100k,span=4G,read=0%,flush-every=16";
        let flags = format!("--scheme transcm --cache-size 8M --scm-size {scm_size} --target sim");
        let run = &Sandbox::new().runs(&format!("replay {trace} {flags} --profile sata-mlc"))[0];
        assert!(figure(run, "cache.checkpoints") > 8.0);
        figure(run, "latency_ns.service.flush.max")
    };
    assert!(longest_commit_ns("256M") < 2.0 * longest_commit_ns("32M"));
}

#[test]
fn calls_that_other_threads_submit_all_reach_the_device() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let device = LoopDevice::attach(&sandbox, "64M", "");
    let trace = "gen:synthetic,requests=3000,read=30%,discard=5%,size=4K-256K,span=32M,rate=1M";
    let flags = "--scheme direct --pace trace --depth 256 --overwrite-target";
    let replay = format!("replay {trace} {flags} --target {}", device.path);
    // Without --verify a discard is a trim.
    let trimmed_so_far = || -> f64 {
        let stat = std::fs::read_to_string(device.path.replace("/dev/", "/sys/block/") + "/stat");
        stat.unwrap().split_whitespace().nth(13).unwrap().parse().unwrap()
    };
    let (sectors_before, run) = (trimmed_so_far(), &sandbox.runs(&replay)[0]);
    let trimmed_sectors = trimmed_so_far() - sectors_before;
    assert!(trimmed_sectors > 0.0);
    assert_eq!(trimmed_sectors * 512.0, figure(run, "device.discard_bytes"));
    assert_eq!(figure(run, "device.kernel.write_bytes"), figure(run, "device.write_bytes"));
    sandbox.run(&format!("{replay} --verify")).passed();
}
