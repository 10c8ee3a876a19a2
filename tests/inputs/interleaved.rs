//! Traces with other things between their records, and traces that only look like a table.

use serde_json::json;

use super::helpers::*;

fn field(name: &str) -> String {
    std::fs::read_to_string(format!("tests/inputs/field/{name}")).unwrap()
}

const ASIDES: &str = "step 1 done\n\
    1048576 bytes (1.0 MB, 1.0 MiB) copied, 0.01 s, 100 MB/s\n\
    00000000  68 65 6c 6c 6f 20 77 6f  72 6c 64 0a 00 00 00 00  |hello world.....|\n\
    00000010  00 01\n\
    00000020: 6865 6c6c 6f20 776f 726c 640a 0000 0000  hello world.....\n\
    \tffffffff81000040 submit_bio+0x10 ([kernel.kallsyms])\n\
    \tat com.example.Store.write(Store.java:12)\n \
    => blk_mq_submit_bio\n";

#[test]
fn dumps_stacks_and_a_programs_output_are_skipped_with_a_warning() {
    let samples = ["msr", "alibaba", "spc", "disksim", "fiu", "csv", "blkparse"].map(sample);
    let printed = ["biosnoop.txt", "iosnoop-ts.txt"].map(field);
    let wordy = "time_us op offset size who host pool disk_kind note\n".to_owned()
        + &"1000 read 4096 512 app web main ssd none\n".repeat(3);
    assert_eq!(rows(wordy, &[]).len(), 3);
    for text in samples.iter().chain(&printed) {
        let is_record = |line: &str| line.matches(|c: char| c.is_ascii_digit()).count() > 4;
        let mut mixed = String::new();
        for line in text.lines() {
            mixed += &format!("{line}\n{}", if is_record(line) { ASIDES } else { "" });
        }
        assert_eq!(rows(&mixed, &[]), rows(text, &[]), "{mixed}");
        warns(&inspect(&mixed, &[]), "trace-other-lines", "`step 1 done`");
    }
}

const TWO_ROWS: [&str; 2] = ["0,0,read,4096,4096,0,0", "2000000,0,write,8192,1024,0,0"];

#[test]
fn rows_of_other_events_are_skipped_and_named() {
    for header in ["time_ms,op,offset_bytes,size_bytes", "time_ms,event,offset_bytes,size_bytes"] {
        let text = format!(
            "{header}\n4,open,,\n5,read,4096,4096\n6,lseek,8192,0\n6,FREE,1,2\n\
             6,thread_start,7,8,9,x\n7,pwrite64,8192,1024\n8,close\n"
        );
        assert_eq!(rows(&text, &[]), TWO_ROWS);
        let trace = inspect(&text, &[]);
        assert_eq!(trace["skipped"], json!({"other_event": 5}));
        warns(&trace, "trace-other-events", "`FREE`, `close`, `lseek`");
    }
}

#[test]
fn what_may_be_a_request_or_a_new_header_is_not_skipped() {
    let start = "time_ms,op,offset,size\n5,read,4096,4096\n7,write,8192,1024\n";
    for line in ["8,wirte,0,512", "8,AioWrite,0,512", "8,read,,", "time_ms,op,size,offset"] {
        refuses(&["inspect", "-"], format!("{start}{line}\n"), &["line 4"]);
    }
    refuses(&["inspect", "-"], "time,op,offset,size\n1,get,0,9\n2,put,0,9\n", &["`get`, `put`"]);
}

#[test]
fn a_request_with_a_row_for_each_stage_counts_once() {
    for [issue, complete] in [["issue", "complete"], ["block_rq_issue", "block_rq_complete"]] {
        let text = format!(
            "time_ms,event,op,offset_bytes,size_bytes\n5,{issue},R,4096,4096\n6,{complete},R,4096,4096\n\
             6,unplug,,,\n7,{issue},W,8192,1024\n9,{complete},W,8192,1024\n"
        );
        assert_eq!(rows(&text, &[]), TWO_ROWS);
        warns(&inspect(&text, &[]), "trace-event-column", "column 2");
    }
}

#[test]
fn files_that_only_comments_name_are_not_merged_in_silence() {
    refuses(&["inspect", "-"], field("darshan-dxt.txt"), &["Darshan DXT", "make a CSV"]);
    let text = "time,op,offset,size\n# file: a\n1,W,0,512\n# file: b\n2,W,0,512\n";
    warns(&inspect(text, &[]), "trace-sections", "`# file: b`");
}

#[test]
fn a_refusal_names_what_the_file_holds() {
    let long = field("rocksdb.txt").repeat(50);
    let events = field("other-events.txt");
    for (text, parts) in [
        (field("rocksdb.txt"), ["RocksDB", "make a CSV"]),
        (long.replace("Access Time", "Time"), ["give each value a name", "Make a CSV"]),
        (r#"{"time": 1, "op": "read", "offset": 0, "size": 512}"#.into(), ["a name", "CSV"]),
        (events.replace("# tracer: nop", ""), ["`nvme_setup_cmd`", "block_*"]),
        (events, ["`nvme_setup_cmd`", "block_*"]),
    ] {
        refuses(&["inspect", "-"], text, &parts);
    }
}

#[test]
fn perf_trace_has_milliseconds_and_leaves_out_zeros() {
    let trace = inspect(field("perf-trace.txt"), &[]);
    let figures = ["reads", "writes", "read_bytes", "write_bytes", "duration_s"];
    assert_eq!(json!(figures.map(|key| &trace[key])), json!([3, 3, 24_576, 24_576, 0.0125]));
    let text = r#"  0.000 db/611 block:block_rq_issue(dev: 8388608, nr_sector: 8, bytes: 4096, rwbs: "WS", comm: "db")
  0.100 ( 0.012 ms): db/611 fsync(fd: 3</srv/a>) = 0
                                       submit_bio ([kernel.kallsyms])
  0.200 :0/0 block:block_rq_complete(dev: 8388608, nr_sector: 8, rwbs: "WS", cmd: "")
  1.000 Web Content/7 block:block_rq_issue(dev: 8388608, rwbs: "FF", comm: "kworker/3:1H", cmd: "")
  1500.5 db/611 block:block_rq_issue(8,0 R 4096 () 16 + 8 [db])
"#;
    let expected =
        ["0,0,write,0,4096,0,0", "1000000,0,flush,0,0,0,0", "1500500000,0,read,8192,4096,0,0"];
    assert_eq!(rows(text, &["--device", "8,0"]), expected);
}

#[test]
fn five_columns_are_in_bytes_however_small_the_requests() {
    for sizes in [[512, 1024, 512, 4096], [512; 4], [2048; 4]] {
        for time in ["{}.5", "{}000000"] {
            let row = |nth: usize| {
                let time = time.replace("{}", &(nth + 1).to_string());
                format!("{time} 0 {} {} 0\n", nth * 7 * 512, sizes[nth % 4])
            };
            let trace = inspect(String::from_iter((0..300).map(row)), &[]);
            assert_eq!(trace["write_bytes"], 75 * sizes.iter().sum::<usize>(), "{sizes:?} {time}");
        }
    }
}
