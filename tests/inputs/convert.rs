//! `convert`, and the native format.

use super::helpers::*;

const VERSION_1: &str = "tests/inputs/version-1.ubjt";

fn convert(name: &str, format: &str) -> Vec<u8> {
    succeed(&["convert", name, "-", "--to", format], "")
}

/// The sample file and the fingerprint are promises to users, and are never made anew.
#[test]
fn version_1_stays_readable_and_fingerprints_stay_the_same() {
    assert_eq!(convert(VERSION_1, "csv"), std::fs::read("tests/inputs/version-1.csv").unwrap());
    assert_eq!(inspect_named(VERSION_1, &[])["fingerprint"], "5ce695ee0e803cb7");
}

#[test]
fn native_and_csv_keep_every_request() {
    for name in ["traces/varmail-journal", "traces/bursts.trace", "gen:varmail", VERSION_1] {
        let fingerprint = &inspect_named(name, &[])["fingerprint"];
        for format in ["native", "csv"] {
            assert_eq!(
                &inspect(convert(name, format), &[])["fingerprint"],
                fingerprint,
                "{name} {format}"
            );
        }
    }
    let untimed = succeed(&["convert", "-", "-"], "fio version 2 iolog\nf read 0 512\n");
    assert_eq!(inspect(untimed, &[])["untimed"], true);
}

#[test]
fn fio_and_disksim_keep_what_they_can_and_say_what_they_lose() {
    let fio = [
        "0,0,write,1048576,8192,0,0",
        "0,0,write,1056768,8192,0,0",
        "0,0,flush,0,0,0,0",
        "1000000000,1,read,4097,100,0,0",
        "1000000000,1,flush,0,0,0,0",
    ];
    assert_eq!(rows(convert(VERSION_1, "fio"), &[])[..5], fio);
    assert_eq!(inspect(convert(VERSION_1, "fio"), &[])["discard_bytes"], 5u64 << 30);
    let output = run(&["convert", VERSION_1, "-", "--to", "disksim"], "");
    assert_eq!(output.stdout, b"0.000005 0 2048 16 0\n0.000005 0 2064 16 0\n1000.000000 1 8 1 1\n");
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(said.contains("1 flushes are left out") && said.contains("1 discards"), "{said}");
}

#[test]
fn a_part_is_chosen_by_time_or_by_count() {
    let text: String = (0..10).map(|nth| format!("{nth}000.0 0 {nth} 1 1\n")).collect();
    let part = |flags: &[&str]| {
        let requests = parsed(rows(&text, flags));
        Vec::from_iter(
            requests.iter().map(|request| (request.time_ns / 1_000_000, request.offset / 512)),
        )
    };
    assert_eq!(part(&["--from", "2500ms", "--until", "5s"]), [(500, 3), (1500, 4)]);
    assert_eq!(part(&["--from", "2s", "--skip", "5", "--count", "2"]), [(0, 7), (1000, 8)]);
    refuses(&["convert", "-", "-", "--from", "1h"], &text, &["no request lies in that range"]);
}

#[test]
fn a_damaged_cut_or_newer_native_trace_is_noticed() {
    let whole = convert("gen:varmail", "native");
    let changed = |at: usize| {
        let mut bytes = whole.clone();
        bytes[at] ^= 2;
        bytes
    };
    refuses(&["inspect", "-"], changed(100), &["offset 53", "checksum"]);
    refuses(&["inspect", "-"], changed(9), &["version 515", "newer ubjbench"]);
    refuses(&["inspect", "-"], whole.repeat(2), &["follows the end"]);
    for kept in [whole.len() - 8, 100_000] {
        warns(&inspect(&whole[..kept], &[]), "trace-cut-short", "offset");
    }
}

#[test]
fn nothing_is_overwritten_unasked_and_a_failure_leaves_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out.csv");
    let out = path.to_str().unwrap();
    refuses(&["convert", "-", out], sample("msr").replace("Read", "Peek"), &["line 2"]);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
    succeed(&["convert", "-", out], sample("msr"));
    refuses(&["convert", VERSION_1, out], "", &["--force"]);
    refuses(&["convert", out, out, "--force", "--count", "1"], "", &["is the trace being read"]);
    refuses(&["inspect", out, "--json", out, "--force"], "", &["is the trace being read"]);
    assert_eq!(inspect_named(out, &[])["format"], "csv");
    assert_eq!(rows_named(out, "", &[]), SAMPLE_ROWS);
}
