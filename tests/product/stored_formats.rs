//! What an earlier release stored still opens. A sample in `tests/samples` is never changed.

use crate::support::{ROOT, Sandbox, figure, warns};

fn samples() -> Sandbox {
    samples_of(&[1])
}

fn samples_of(versions: &[u32]) -> Sandbox {
    let sandbox = Sandbox::new();
    for version in versions {
        sandbox.shell(&format!("cp -r '{ROOT}/tests/samples/version-{version}/.' .")).passed();
    }
    sandbox
}

#[test]
fn pools_and_journals_of_crashed_runs_recover() {
    let sandbox = samples();
    for scheme in ["ubj", "journal", "jbdscm", "transcm"] {
        let files = format!("--pmem {scheme}.pool --target {scheme}.target");
        let outcome =
            sandbox.run(&format!("recover {files} --verify crashed.iolog --json -")).json();
        assert_eq!(
            ["requests", "blocks_redone", "verify.checked_blocks"]
                .map(|path| figure(&outcome, path)),
            [5.0, 2.0, 3.0],
            "{scheme}"
        );
    }
}

#[test]
fn results_open() {
    let sandbox = samples();
    let said = sandbox.run("report result.json -o page.html --csv summary.csv").passed();
    assert!(
        said.out.contains("8.29 MiB") && sandbox.read("summary.csv").contains(",8691712,"),
        "{said:?}"
    );
    sandbox.run("check result.json result.json").passed();
}

#[test]
fn a_report_refuses_one_file_for_two_outputs() {
    samples()
        .run("report result.json -o same --csv same --force")
        .refused(2, "is also another output");
}

#[test]
fn experiments_and_profiles_open() {
    let sandbox = samples();
    sandbox.run("sweep experiment.toml --full --out out").passed();
    let runs = sandbox.read_json("out/result.json")["runs"].take();
    assert_eq!(runs.as_array().unwrap().len(), 8);
    let config = &runs[0]["config"];
    assert_eq!(
        [&config["profile_keys"]["read_time"], &config["memory_keys"]["read_latency"]],
        ["31us", "123ns"]
    );
}

#[test]
fn seeds_in_an_experiment_keep_the_meaning_of_its_version() {
    let sandbox = samples_of(&[2]);
    sandbox.run("sweep seeds.toml --out new").passed();
    assert_eq!(sandbox.names("new/runs").len(), 6);
    let old = sandbox.read("seeds.toml").replace("version = 2", "version = 1\nverify = true");
    sandbox.write("old.toml", old);
    assert!(sandbox.run("sweep old.toml --out old").passed().err.contains("write version = 2"));
    let runs = sandbox.read_json("old/result.json")["runs"].take();
    assert!(runs.as_array().unwrap().len() == 2 && runs[0]["config"]["seed"] == 3);
}

#[test]
fn the_gate_says_that_a_model_was_corrected() {
    let sandbox = samples();
    let flags = "--schemes journal --profile nand-4k --target sim --cache-size 30% --journal-size 30% --scm-size 20%";
    sandbox.run(&format!("compare traces/varmail {flags} --json new.json")).passed();
    sandbox.run("check simulated.json new.json").refused(2, "the models were corrected");
    assert!(sandbox.run("report result.json -o page.html").passed().err.contains("old-models"));
}

#[test]
fn the_gate_passes_a_figure_that_the_baseline_lacks() {
    let sandbox = Sandbox::new();
    sandbox.run("replay traces/varmail --target sim --cache-size 1M --json new.json").passed();
    let mut result = sandbox.read_json("new.json");
    let cliff = result["runs"][0].as_object_mut().unwrap().remove("cliff").unwrap();
    assert!(figure(&cliff, "filled_s") > 0.0);
    sandbox.write("old.json", result.to_string());
    sandbox.run("check old.json new.json").passed();
    sandbox.run("check new.json old.json").refused(1, "does not match");
}

#[test]
fn the_gate_says_how_to_get_the_operations_of_a_baseline_from_before_rotation() {
    let sandbox = Sandbox::new();
    for (file, keys) in [("old", ",pick=random"), ("new", "")] {
        let command = format!("replay gen:varmail,ops=200{keys} --target sim --json {file}.json");
        sandbox.run(&command).passed();
    }
    sandbox.write("earlier.json", sandbox.read("old.json").replace(",pick=random", ""));
    sandbox.run("check earlier.json new.json").refused(2, "add pick=random");
    sandbox.run("check earlier.json old.json").passed();
}

#[test]
fn pools_and_traces_of_version_2_open() {
    let sandbox = samples_of(&[2]);
    let outcome = sandbox
        .run("recover --pmem ubj.pool --target ubj.target --verify threads.ubjt --json -")
        .json();
    assert!(
        figure(&outcome, "blocks_redone") > 0.0 && figure(&outcome, "verify.checked_blocks") > 0.0
    );
    assert_eq!(
        figure(&sandbox.run("inspect threads.ubjt --json -").json(), "file_ops.threads"),
        2.0
    );
}

/// The last commit of the sample had one fence. It wrote block 0, whose slot is the third.
#[test]
fn a_commit_of_one_fence_counts_exactly_if_it_is_whole() {
    const ROOT_WORD: usize = 16 << 10;
    const LAST_DATA: usize = ROOT_WORD + 4 * 4096;
    let recover = "recover --pmem ubj.pool --target ubj.target --verify one-fence.iolog --json -";
    // Power loss can leave the root's word as it was when the run started.
    let older_word = std::fs::read(samples_of(&[3]).path("first-root-word")).unwrap();
    for (is_word_lost, is_data_torn, requests) in
        [(false, false, 6.0), (true, false, 6.0), (true, true, 4.0)]
    {
        let sandbox = samples_of(&[3]);
        let mut pool = std::fs::read(sandbox.path("ubj.pool")).unwrap();
        if is_word_lost {
            pool[ROOT_WORD..][..8].copy_from_slice(&older_word);
        }
        if is_data_torn {
            pool[LAST_DATA + 800..][..8].fill(0);
        }
        sandbox.write("ubj.pool", pool);
        assert_eq!(figure(&sandbox.run(recover).json(), "requests"), requests);
    }
}

#[test]
fn crashed_runs_of_the_schemes_beside_dram_recover() {
    let sandbox = samples_of(&[1, 2]);
    for scheme in ["ubj-hybrid", "writecache", "writecache-ssd"] {
        let mut command = format!("recover --pmem {scheme}.pool --target {scheme}.target");
        if scheme == "writecache-ssd" {
            sandbox.run(&command).refused(2, "--cache-target");
            command += " --cache-target writecache-ssd.cache";
        }
        let outcome = sandbox.run(&format!("{command} --verify threads.ubjt --json -")).json();
        assert!(figure(&outcome, "blocks_redone") > 0.0, "{scheme}");
        assert!(figure(&outcome, "requests") > 0.0, "{scheme}");
    }
}

#[test]
fn call_costs_without_those_of_syncs_open() {
    let flags = "--target sim --pace program --call-costs calls.toml";
    let runs = samples().runs(&format!("replay gen:varmail,ops=200 {flags}"));
    assert!(figure(&runs[0], "elapsed_s") > 0.0);
}

#[test]
fn a_manifest_says_which_runs_are_missing() {
    let script = "mkdir -p out/runs && cp sweep-manifest.json out && cp result.json out/runs";
    let said = samples().shell(&format!("{script} && $U report out")).passed();
    assert!(said.err.contains("8 of the sweep's 8 runs are missing"), "{said:?}");
}

#[test]
fn a_trace_of_version_3_opens_with_its_doubts() {
    let trace = format!("{ROOT}/tests/samples/version-3/captured.ubjt");
    let runs = Sandbox::new().runs(&format!("replay {trace} --target sim --pace program --verify"));
    let paths = ["file_level.write_bytes", "file_ops.threads", "file_ops.capture.dirtied_bytes"];
    assert_eq!(paths.map(|path| figure(&runs[0]["trace"], path)), [16_484.0, 2.0, 24_576.0]);
    assert!(warns(&runs[0], "calls-not-modelled") && warns(&runs[0], "capture-large-folios"));
}

#[test]
fn a_trace_of_version_4_opens_with_its_latencies_and_threads() {
    let trace = format!("{ROOT}/tests/samples/version-4/latencies.ubjt");
    let said = Sandbox::new().run(&format!("convert {trace} - --to csv")).passed();
    let rows = [
        "0,0,write,0,8192,0,0,120000,41",
        "130000,0,flush,0,0,0,0,900000,41",
        "200000,0,read,65536,4096,0,0,,42",
        "1100000,0,read,0,4096,0,0,80000,",
    ];
    assert_eq!(Vec::from_iter(said.out.lines().skip(1)), rows);
}

#[test]
fn the_gate_passes_a_baseline_that_lacks_later_lists() {
    let sandbox = Sandbox::new();
    sandbox.run("replay gen:varmail,ops=600 --target sim --pace program --json new.json").passed();
    let mut old = sandbox.read_json("new.json");
    assert!(old["runs"][0].as_object_mut().unwrap().remove("latency_cdf").is_some());
    assert!(old["runs"][0]["timeline"].as_object_mut().unwrap().remove("ops_per_s").is_some());
    sandbox.write("old.json", old.to_string());
    sandbox.run("check old.json new.json").passed();
    sandbox.run("report old.json --figure f.svg --metrics cdf").passed();
}
