//! `--seeds`: generator seeds as repeats.

use serde_json::Value;

use crate::support::{Sandbox, figure, warns};

const TRACE: &str = "gen:varmail,ops=600,files=100";
const FLAGS: &str = "--schemes journal,ubj --target sim --cache-size 50%";

fn sorted_write_bytes(runs: &[Value], scheme: &str) -> Vec<u64> {
    let ours = runs.iter().filter(|run| run["scheme"] == scheme);
    let mut bytes = Vec::from_iter(ours.map(|run| figure(run, "device.write_bytes") as u64));
    bytes.sort();
    bytes
}

#[test]
fn each_repeat_is_the_run_of_its_own_seed() {
    let sandbox = Sandbox::new();
    let pooled = sandbox.runs(&format!("compare {TRACE},seed=4 {FLAGS} --seeds 3"));
    let alone = Vec::from_iter(
        (4..=6).flat_map(|seed| sandbox.runs(&format!("compare {TRACE},seed={seed} {FLAGS}"))),
    );
    let bytes = sorted_write_bytes(&pooled, "ubj");
    assert!(bytes == sorted_write_bytes(&alone, "ubj") && bytes[0] < bytes[2], "{bytes:?}");
    let turns = pooled.iter().map(|run| format!("{} {}", run["repeat"], run["scheme"]));
    assert_eq!(
        Vec::from_iter(turns).join(", ").replace('"', ""),
        "1 journal, 1 ubj, 2 ubj, 2 journal, 3 journal, 3 ubj"
    );
    let command = pooled[5]["config"]["command"].as_str().unwrap();
    let again = sandbox.runs(command.trim_start_matches("ubjbench "));
    assert_eq!(again[0]["device"], pooled[5]["device"]);
    assert!(!warns(&pooled[0], "repeats-identical"));
}

#[test]
fn seeds_are_one_case_and_count_once_each() {
    let sandbox = Sandbox::new();
    let said = sandbox.run(&format!("compare {TRACE} {FLAGS} --seeds 6 --json a.json")).passed();
    let text = said.out.replace('\n', " ");
    assert!(text.contains(&format!("On {TRACE}, in")) && text.contains("medians of 6 seeds"));
    let merged = sandbox.shell("cp a.json b.json && $U report a.json b.json").passed();
    assert_eq!(merged.out, said.out);
}

#[test]
fn seeds_take_turns_on_one_real_target_and_pool() {
    let flags = "--cache-size 1M --journal-size 1M --target image --pmem $SHM/pool --verify";
    let runs = Sandbox::new().runs(&format!("compare {TRACE} {flags} --seeds 2"));
    assert!(runs.len() == 6 && runs.iter().all(|run| figure(run, "verify.checked_blocks") > 0.0));
}

#[test]
fn repeats_that_cannot_differ_get_a_warning() {
    let sandbox = Sandbox::new();
    let is_warned = |flags: &str| warns(&sandbox.runs(flags)[0], "repeats-identical");
    assert!(is_warned(&format!("compare {TRACE} {FLAGS} --repeat 2")));
    assert!(is_warned(&format!("compare gen:iozone,size=1M {FLAGS} --seeds 2")));
    assert!(!is_warned(&format!("compare {TRACE} {FLAGS}")));
    assert!(!is_warned(&format!("replay {TRACE} --target null --repeat 2")));
    sandbox.write("e.toml", format!("trace = \"{TRACE}\"\ntarget = \"sim\"\nrepeats = 3\n"));
    assert!(sandbox.run("sweep e.toml --out out").passed().err.contains("use --seeds 3"));
}

#[test]
fn seeds_need_a_generator_and_no_other_repeats() {
    let sandbox = Sandbox::new();
    sandbox
        .run(&format!("compare traces/varmail {FLAGS} --seeds 2"))
        .refused(2, "needs a generator");
    sandbox.run(&format!("compare {TRACE} --seeds 2 --repeat 2")).refused(2, "leave out --repeat");
}

#[test]
fn a_sweep_resumes_with_more_seeds_and_agrees_with_compare() {
    let sandbox = Sandbox::new();
    let file = "schemes = [\"journal\", \"ubj\"]\ntarget = \"sim\"\ncache-size = \"50%\"";
    sandbox.write("e.toml", format!("trace = \"{TRACE}\"\n{file}\n"));
    sandbox.run("sweep e.toml --out out").passed();
    let said = sandbox.run("sweep e.toml --out out --seeds 3").passed();
    assert!(said.err.contains("6 runs, of which 2 are already saved"), "{said:?}");
    sandbox.run(&format!("compare {TRACE} {FLAGS} --seeds 3 --json all.json")).passed();
    sandbox.run("check all.json out").passed();
}

#[test]
fn the_gate_looks_at_every_seed() {
    let sandbox = Sandbox::new();
    sandbox.run(&format!("compare {TRACE} {FLAGS} --seeds 3 --json three.json")).passed();
    sandbox.run(&format!("compare {TRACE} {FLAGS} --seeds 2 --json two.json")).passed();
    sandbox.run("check three.json two.json").refused(2, "--seeds 3");
    let mut changed = sandbox.read_json("three.json");
    changed["runs"][5]["device"]["flushes"] = 1_000_000.into();
    sandbox.write("changed.json", changed.to_string());
    let said = sandbox.shell("! $U check three.json changed.json").passed();
    assert!(said.out.contains("device.flushes") && said.out.contains("seed=3"), "{said:?}");
}

#[test]
fn a_lone_shard_keeps_the_order_of_the_schemes() {
    let sandbox = Sandbox::new();
    let file =
        "schemes = [\"ordered\", \"ubj\", \"ubj-plus\"]\ncache-size = [\"1M\", \"2M\", \"3M\"]";
    sandbox.write("e.toml", format!("trace = \"{TRACE}\"\ntarget = \"sim\"\n{file}\n"));
    sandbox.run("sweep e.toml --out out --seeds 6 --shard 1/2").passed();
    let table = sandbox.run("report out --markdown -").passed().out;
    let schemes = table.lines().skip(2).take(9).map(|row| row.split(" | ").nth(1).unwrap());
    assert_eq!(Vec::from_iter(schemes), ["ordered", "ubj", "ubj-plus"].repeat(3));
}
