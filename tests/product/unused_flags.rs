//! A flag that nothing uses gives a warning, and is not recorded as if it had applied.

use serde_json::Value;

use crate::support::{Sandbox, warns};

const FILES: &str = "gen:varmail,ops=2600,files=200,rate=60";
const BLOCKS: &str =
    "gen:synthetic,requests=2500,span=4M,size=512-8K,align=512,rate=60,flush-every=500";

/// What the cache and the device did. An idle timer may move a time by a few nanoseconds.
fn figures(run: &Value) -> Vec<Value> {
    let paths = [
        "/cache/hits",
        "/cache/commits",
        "/cache/checkpoints",
        "/device/write_bytes",
        "/device/writes",
        "/pmem/copied_bytes",
        "/memory_energy_j/persistent",
    ];
    Vec::from_iter(paths.map(|path| run.pointer(path).unwrap().clone()))
}

/// In a comparison of all the models, another scheme uses the flag, and so every scheme gets it.
#[test]
fn no_scheme_is_changed_by_a_flag_that_it_calls_unused() {
    let sandbox = Sandbox::new();
    let flags = [
        "--cache-size 400K",
        "--journal-size 200K",
        "--scm-size 200K",
        "--scm-mode writeback",
        "--commit-interval 1s",
        "--checkpoint-interval 2s",
        "--checkpoint-threshold 1%",
        "--replacement clock",
        "--plus-without twins",
        "--dirty-expire 1s",
        "--dirty-share 1%",
        "--memory optane",
    ];
    for trace in [FILES, BLOCKS] {
        let run = |schemes: &str, flag: &str| {
            let size = if flag.starts_with("--cache-size") { "" } else { "--cache-size 1M" };
            sandbox.runs(&format!(
                "compare {trace} --target sim --profile nand-4k --schemes {schemes} {size} {flag}"
            ))
        };
        let usual = run("all", "");
        for flag in flags {
            let name = flag.split(' ').next().unwrap();
            let pairs = usual.iter().zip(run("all", flag));
            let changed = Vec::from_iter(pairs.filter(|(a, b)| figures(a) != figures(b)));
            assert_eq!(
                changed.is_empty(),
                (trace, name) == (BLOCKS, "--dirty-share"),
                "{trace} {flag}"
            );
            for (usual, _) in changed {
                let alone = run(usual["scheme"].as_str().unwrap(), flag).remove(0);
                let unused = alone["config"]["unused_flags"].as_array().unwrap();
                assert!(
                    !unused.contains(&name.into()),
                    "{} on {trace} uses {name}",
                    usual["scheme"]
                );
            }
        }
    }
}

#[test]
fn an_unused_flag_warns_and_leaves_no_mark() {
    let sandbox = Sandbox::new();
    let cases = [
        ("ubj --target sim", "--journal-size 8M"),
        ("journal --target sim", "--scm-mode ordered"),
        ("journal --target sim", "--memory optane"),
        ("transcm --target sim", "--checkpoint-interval 1s"),
        ("ubj-plus --target sim", "--checkpoint-threshold 50%"),
        ("ubj --target sim", "--plus-without twins"),
        ("ordered --target sim", "--dirty-share 50%"),
        ("direct --target sim", "--cache-size 1M"),
        ("ubj --target sim", "--seed 2"),
        ("ubj --target sim", "--engine sync"),
        ("ubj --target sim", "--persist msync"),
        ("ubj --target sim", "--add-memory-latency"),
        ("ubj --target null", "--no-prefill"),
        ("ubj --target null", "--profile p5510"),
    ];
    for (scheme, flag) in cases {
        let run =
            |flag| sandbox.runs(&format!("replay {BLOCKS} --scheme {scheme} {flag}")).remove(0);
        let (usual, mut flagged) = (run(""), run(flag));
        assert!(warns(&flagged, "flag-unused") && !warns(&usual, "flag-unused"), "{flag}");
        let unused =
            std::mem::replace(&mut flagged["config"]["unused_flags"], Value::Array(Vec::new()));
        assert_eq!(unused[0], flag.split(' ').next().unwrap());
        assert_eq!(flagged["config"], usual["config"], "{flag}");
    }
}

/// An earlier release recorded such a flag. Its results must still match and join.
#[test]
fn an_unused_flag_does_not_set_results_apart() {
    let sandbox = Sandbox::new();
    let replay = format!("replay {BLOCKS} --target sim --scm-size 1M --scheme");
    sandbox.run(&format!("{replay} journal --json new.json")).passed();
    sandbox.run(&format!("{replay} transcm --json other.json")).passed();
    let mut old: Value =
        serde_json::from_str(&std::fs::read_to_string(sandbox.path("new.json")).unwrap()).unwrap();
    let config = old["runs"][0]["config"].as_object_mut().unwrap();
    config.remove("unused_flags");
    config["scm_bytes"] = (1 << 20).into();
    sandbox.write("old.json", old.to_string());
    sandbox.run("check old.json new.json").passed();
    let table = sandbox.run("report new.json other.json -o page.html").passed().out;
    assert!(table.contains("SCM 1.00 MiB") && table.contains("Ratios are to journal"), "{table}");
}
