//! The SSD model against its references.

use serde_json::Value;

use crate::support::{Sandbox, figure, warns};

fn paper_run(trace: &str, profile: &str) -> Value {
    let flags = "--scheme direct --target sim --pace trace --map identity --depth 20";
    Sandbox::new().runs(&format!("replay {trace} {flags} --profile {profile}")).remove(0)
}

#[track_caller]
fn assert_near(run: &Value, path: &str, reference: f64, tolerance: f64) {
    assert!(
        (figure(run, path) / reference - 1.0).abs() <= tolerance,
        "{path} is {}, not {reference}",
        figure(run, path)
    );
}

#[test]
fn table_3_random() {
    let rows = [
        ("read", [0.136e6, 86.16, 395.55, 199.97, 0.249, 681.93]),
        ("write", [0.593e6, 183.73, 534.71, 199.97, 0.249, 918.66]),
    ];
    for (op, [service_ns, joules @ ..]) in rows {
        let run = paper_run(&format!("gen:ssd-random-{op}"), "nand-4k");
        assert_near(&run, "latency_ns.service.all.mean", service_ns, 0.01);
        for (part, joules) in ["flash", "cpu", "dram", "bus", "total"].into_iter().zip(joules) {
            assert_near(
                &run,
                &format!("energy_j.{part}"),
                joules,
                if (op, part) == ("write", "flash") { 0.02 } else { 0.01 },
            );
        }
        if op == "write" {
            assert_near(&run, "nand.erases", 143_179.0, 0.01);
            assert_near(&run, "nand.moved_pages", 1_929_239.0, 0.01);
        }
    }
}

#[test]
fn table_3_sequential() {
    for (op, service_ns, joules) in [("read", 0.132e6, 674.46), ("write", 0.334e6, 826.85)] {
        let run = paper_run(&format!("gen:ssd-seq-{op}"), "nand-4k");
        assert_near(&run, "latency_ns.service.all.mean", service_ns, 0.04);
        assert_near(&run, "energy_j.total", joules, 0.04);
    }
}

#[test]
fn bursts_take_as_long_as_in_disksim() {
    for (profile, service_ns, response_ns) in
        [("nand-4k", 15.774e6, 16.675e6), ("nand-2k", 31.624e6, 36.506e6)]
    {
        let run = paper_run("traces/bursts.trace", profile);
        assert_near(&run, "latency_ns.service.all.mean", service_ns, 0.01);
        assert_near(&run, "latency_ns.response.all.mean", response_ns, 0.01);
    }
}

const SMALL: &str = "--profile nand-4k --set blocks_per_plane=128 --set spare=20% --set planes_per_die=2 --set start=steady";

fn small_run(keys: &str) -> Value {
    let set = String::from_iter(keys.split_whitespace().map(|key| format!(" --set {key}")));
    Sandbox::new()
        .runs(&format!(
            "replay traces/varmail --scheme direct --target sim --pace trace {SMALL}{set}"
        ))
        .remove(0)
}

#[test]
fn the_parts_add_up_under_every_ftl_and_feature() {
    let features = [
        "",
        "buffer_size=1M",
        "background_after=1ms slow_after=2ms",
        "wear_levelling=static chips_per_channel=4 channels=2",
    ];
    for ftl in ["ftl=page", "victim=cost-benefit", "ftl=dftl", "ftl=hybrid"] {
        for run in features.map(|keys| small_run(&format!("{ftl} {keys}"))) {
            let sum = |paths: &str, within: &str| {
                paths.split(' ').map(|key| figure(&run[within], key)).sum::<f64>()
            };
            assert_near(&run, "energy_j.total", sum("flash cpu dram bus", "energy_j"), 1e-9);
            assert_near(
                &run,
                "nand.page_programs",
                sum("host_pages moved_pages overhead_pages", "nand"),
                0.0,
            );
            assert_near(
                &run,
                "energy_j.flash",
                run["packages"].as_array().unwrap().iter().map(|it| figure(it, "energy_j")).sum(),
                1e-9,
            );
            let [ends, watts] = ["end_s", "power_w"].map(|key| {
                Vec::from_iter(
                    run["timeline"][key].as_array().unwrap().iter().flat_map(Value::as_f64),
                )
            });
            let integral = (0..ends.len())
                .map(|bin| watts[bin] * (ends[bin] - if bin == 0 { 0.0 } else { ends[bin - 1] }))
                .sum();
            assert_near(&run, "energy_j.total", integral, 0.01);
            assert!(figure(&run, "nand.erases") > 0.0 && !warns(&run, "no-cleaning"));
        }
    }
}

#[test]
fn each_feature_moves_the_figure_that_it_should() {
    let (write, flush) = ("latency_ns.service.write.mean", "latency_ns.service.flush.mean");
    let lower_then_higher = [
        ("buffer_size=4M", "", write),
        ("", "buffer_size=4M", "energy_j.dram"),
        ("buffer_size=4M power_loss_protection=true", "buffer_size=4M", flush),
        ("slow_after=100us", "", "energy_j.cpu"),
        ("slow_after=100us", "slow_after=100us wake_time=5ms", write),
        ("", "channels=1 chips_per_channel=8", "latency_ns.service.read.mean"),
        ("start=full", "", "nand.write_amplification"),
        ("", "ftl=dftl map_cache=4K", "nand.page_reads"),
    ];
    for (lower, higher, path) in lower_then_higher {
        assert!(
            figure(&small_run(lower), path) < figure(&small_run(higher), path),
            "{path}: {lower:?} against {higher:?}"
        );
    }
    assert!(warns(&small_run("start=empty"), "no-cleaning"));
}

#[test]
fn a_result_says_when_the_model_was_not_tried_as_meant() {
    let sandbox = Sandbox::new();
    let run = |keys: &str, flags: &str| {
        let trace = format!("gen:synthetic,read=0%,pattern=sequential,{keys}");
        sandbox.runs(&format!("replay {trace} --scheme direct --target sim {flags}")).remove(0)
    };
    assert!(warns(&run("size=128K,requests=250", ""), "still-buffered"));
    let long = run("size=128K,requests=10k", "");
    assert!(!warns(&long, "still-buffered") && !warns(&long, "static-placement"));
    assert!(warns(&run("requests=10", "--set ftl=dftl"), "static-placement"));
    assert!(warns(&run("requests=1", SMALL), "no-cleaning"));
    sandbox.write("odd.csv", "time_s,op,offset_bytes,size_bytes\n0,W,100,4000\n1,W,8292,4000\n");
    assert!(warns(&sandbox.runs("replay odd.csv --target sim --warmup 50%")[0], "widened"));
}

#[test]
fn a_simulated_result_is_the_same_bit_for_bit() {
    let run = || {
        Sandbox::new()
            .runs("compare traces/varmail --schemes all --target sim --cache-size 30% --pace trace")
    };
    assert!(run() == run());
}

#[test]
fn a_bad_profile_is_refused_by_key_and_line() {
    let sandbox = Sandbox::new();
    let faults = [
        ("read_tme = \"1us\"", "p.toml:3: unknown key `read_tme`; did you mean `read_time`"),
        ("read_time = \"3mA\"", "p.toml:3: `read_time`"),
        ("spare = \"1%\"", "p.toml:3: `spare`"),
    ];
    for (line, words) in faults {
        sandbox.write("p.toml", format!("\u{feff}version = 1\r\nbase = \"nand-4k\"\r\n{line}"));
        sandbox.run("replay traces/varmail --profile p.toml").refused(2, words);
    }
    sandbox.run("replay traces/varmail --profile nvme-tcl").refused(2, "did you mean `nvme-tlc`");
}

#[test]
fn a_power_log_stands_beside_the_model() {
    let sandbox = Sandbox::new();
    sandbox.write("meter.csv", "time_s,watts\n0,5\n1000,5\n");
    let run = &sandbox.runs("replay traces/varmail --power-log meter.csv")[0];
    assert_near(run, "power_log.energy_j", 5.0 * figure(run, "elapsed_s"), 1e-9);
    sandbox.write("supply.csv", "time_s,amps\n0,0.5\n1000,0.5\n");
    let metered = "replay traces/varmail --target sim --power-log supply.csv";
    sandbox.run(metered).refused(2, "--power-columns");
    let metered = format!("{metered} --power-columns current=amps,voltage=12V");
    assert_near(&sandbox.runs(&metered)[0], "power_log.mean_w", 6.0, 1e-9);
    assert!(sandbox.run(&metered).passed().out.contains("power meter"));
    sandbox.run("compare traces/varmail --power-log meter.csv").refused(2, "not clock times");
    assert!(sandbox.runs("replay traces/varmail --target null")[0]["energy_j"]["total"].is_null());
}
