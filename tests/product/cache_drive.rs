//! The second drive of `writecache-ssd`: its guard, its figures and its recovery.

use crate::support::{LoopDevice, Sandbox, figure, have_root, warns};

const REPLAY: &str = "replay traces/varmail --scheme writecache-ssd --scm-size 2M";

#[test]
fn a_cache_drive_gets_the_guard() {
    let sandbox = Sandbox::new();
    sandbox.write("notes", "x".repeat(4 << 20));
    sandbox.write_iolog("trace", &[(0, "write 0 4096")]);
    let cases = [
        ("--cache-target notes", "--overwrite-target"),
        ("--cache-target trace --overwrite-target", "the trace"),
        ("--cache-target new --target ./new", "the target"),
        ("--cache-target new --pmem new", "the pool"),
        ("--cache-target new --json new", "cache"),
        ("--cache-target new --target sim", "--cache-target"),
        ("--cache-target sim --target new", "--cache-target"),
    ];
    for (flags, words) in cases {
        sandbox.run(&format!("replay trace --scheme writecache-ssd {flags}")).refused(2, words);
    }
    assert!(sandbox.read("notes") == "x".repeat(4 << 20));
    assert_eq!(sandbox.names("."), ["notes", "trace"]);
}

#[test]
fn the_kernel_counts_what_a_real_cache_drive_was_sent() {
    if !have_root() {
        return;
    }
    let sandbox = Sandbox::new();
    let device = LoopDevice::attach(&sandbox, "4M", "");
    let before = device.bytes()[1];
    let command = format!("{REPLAY} --cache-target {}", device.path);
    sandbox.run(&command).refused(2, "--overwrite-target");
    let command = format!("{command} --overwrite-target --verify");
    sandbox.run(&command.replace("2M", "8M")).refused(2, "lower --scm-size");
    assert_eq!(device.bytes()[1], before);
    let run = &sandbox.runs(&command)[0];
    let sent = figure(run, "cache_drive.device.write_bytes");
    // The rest is the prefill.
    assert!(sent > 4e6 && (0.0..2.2e6).contains(&(device.bytes()[1] - before - sent)), "{sent}");
    sandbox.shell(&format!("mkfs.ext4 -qF {}", device.path)).passed();
    sandbox.run(&command).refused(2, "wipefs");
}

#[test]
fn its_wear_and_joules_count() {
    let sandbox = Sandbox::new();
    let [run, other] = ["p5510", "980pro"]
        .map(|it| sandbox.runs(&format!("{REPLAY} --target sim --cache-profile {it}")).remove(0));
    let parts = ["energy_j.total", "cache_drive.energy_j.total", "memory_energy_j.total"];
    let parts = parts.map(|path| figure(&run, path));
    assert!(parts[1] > 0.0);
    assert!((parts.iter().sum::<f64>() / figure(&run, "total_energy_j") - 1.0).abs() < 1e-9);
    assert!(figure(&run, "cache_drive.nand.wear.lifetime_runs") > 0.0);
    // A drive with no power-loss protection is slow to flush.
    assert!(figure(&other, "elapsed_s") > 2.0 * figure(&run, "elapsed_s"));
}

#[test]
fn a_scratch_cache_drive_says_what_it_cannot_show() {
    let run = &Sandbox::new().runs(&format!("{REPLAY} --pmem $SHM/pool --verify"))[0];
    assert!(warns(run, "cache-on-same-drive") && warns(run, "cache-is-scratch"));
}
