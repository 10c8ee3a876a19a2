//! Names what a file is when it is no trace that can be replayed, and says how to get one.

use crate::trace::text::lines::Sample;

const RECORD_INSTEAD: &str = "record requests with `ubjbench capture`";

/// Offset, mark, and what to say.
#[rustfmt::skip]
const BY_MARK: [(usize, &[u8], &str); 16] = [
    (257, b"ustar", "is a tar archive; unpack it, or pipe one member in with `tar -xOf`"),
    (0, b"PK\x03\x04", "is a zip archive or a workbook; unpack it, or save it as CSV"),
    (0, b"\xd0\xcf\x11\xe0", "is a workbook; save it as CSV"),
    (0, b"7z\xbc\xaf\x27\x1c", "is a 7-Zip archive; unpack it"),
    (0, b"Rar!\x1a\x07", "is a RAR archive; unpack it"),
    (0, b"\x04\x22\x4d\x18", "is compressed with lz4; pipe it in: lz4cat FILE | ubjbench inspect -"),
    (0, b"\x1f\x9d", "is compressed with `compress`; pipe it in: zcat FILE | ubjbench inspect -"),
    (0, b"\x1f\x8b\x08", "is compressed twice; pipe it in after unpacking it once"),
    (0, b"PERFILE2", "is perf's binary data; pipe in the output of `perf script -i FILE`"),
    (0, b"\x17\x08\x44tracing", "is trace-cmd's binary data; pipe in `trace-cmd report FILE`"),
    (0, b"version https://git-lfs", "is a Git LFS pointer; fetch the trace with `git lfs pull`"),
    (0, b"PML_", "is Process Monitor's own log; open it there and save it as CSV"),
    (0, b"PAR1", "is a Parquet table; export it as CSV"),
    (0, b"SQLite format 3", "is an SQLite database; export its table of requests as CSV"),
    (0, b"UBJBPOOL", "is a ubjbench pool; give it as --pmem, and name a trace"),
    (0, b"\xc1\x1f\xfc\xc1", "is a binary CTF trace; record the block events with trace-cmd or perf instead"),
];

/// Words that all appear in the first lines, and what such a file is.
#[rustfmt::skip]
const BY_WORDS: [(&[&str], &str); 10] = [
    (&[" ms): ", "fd: "], "is the output of `perf trace` with only system calls; add `-e block:block_rq_issue`, or record the program with `ubjbench capture`"),
    (&["<html"], "is a web page, as when a download fails; fetch the trace again"),
    (&["\"schema\"", "\"runs\""], "is a ubjbench result; give it to `report`, or name the trace that it came from"),
    (&["\"fio version\""], "is fio's report, which has only totals; run fio with write_iolog=FILE"),
    (&["ioengine=", "iodepth=", "(g=0)"], "is fio's report, which has only totals; run fio with write_iolog=FILE"),
    (&["[", "\nrw="], "is a fio job file; run it with write_iolog=FILE, and name that file"),
    (&["device", "%util"], "is the output of iostat or sar, which has only rates"),
    (&["device", "tps", "kb_read"], "is the output of iostat, which has only rates"),
    (&["q2c", "d2c"], "is a summary by btt; name the blktrace files that it was made from"),
    (&["time(ms)", "comm", "lat(ms)"], "is the output of bpftrace's biosnoop, which has no addresses; use bcc's biosnoop"),
];

/// The same for traces that would pass for a table, and be misread.
#[rustfmt::skip]
const BY_SIGNATURE: [(&[&str], &str); 4] = [
    (&["# dxt, file_id"], "is a Darshan DXT log, whose rows do not name their files"),
    (&["x_posix", "wt/rd"], "is a Darshan DXT log, whose rows do not name their files"),
    (&["# darshan log version"], "is a Darshan log of counters, with no single requests"),
    (&["access time", "file operation:"], "is the text of RocksDB's io_tracer_parser, which ubjbench does not read"),
];

/// For a file that needs another tool first.
pub fn by_mark(head: &[u8]) -> Option<&'static str> {
    let has_mark =
        |(at, mark, _): &&(usize, &[u8], &str)| head.get(*at..at + mark.len()) == Some(mark);
    BY_MARK.iter().find(has_mark).map(|(_, _, said)| *said)
}

/// Asked only about a file that no reader takes.
pub fn by_words(name: &str, sample: &Sample) -> Option<String> {
    if name.to_lowercase().ends_with(".etl") {
        return Some(
            "is a binary Windows event trace; dump it with `xperf -i FILE.etl -o FILE.csv`".into(),
        );
    }
    let said = with_words(&BY_WORDS, sample)?;
    Some(if said.contains(';') { said.into() } else { format!("{said}; {RECORD_INSTEAD}") })
}

/// Asked before any table is tried.
pub fn by_signature(sample: &Sample) -> Option<String> {
    let said = with_words(&BY_SIGNATURE, sample)?;
    Some(format!(
        "{said}; {RECORD_INSTEAD}, or make a CSV with a row for each request, under the header \
         time_s,file,op,offset_bytes,size_bytes"
    ))
}

fn with_words(known: &[(&[&str], &'static str)], sample: &Sample) -> Option<&'static str> {
    let lines = sample.lines().take(200).map(|line| String::from_utf8_lossy(line).to_lowercase());
    let text = Vec::from_iter(lines).join("\n");
    let (_, said) = known.iter().find(|(words, _)| words.iter().all(|word| text.contains(word)))?;
    Some(said)
}
