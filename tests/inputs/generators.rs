//! The built-in workloads, measured from the requests that they make.

use std::collections::{HashMap, HashSet};

use super::helpers::*;

fn generated(recipe: &str) -> Vec<Request> {
    parsed(rows_named(&format!("gen:{recipe}"), "", &[]))
}

/// The bytes of each file operation of one kind. An operation's requests share their time.
fn data_operations(requests: &[Request], op: &str) -> Vec<u64> {
    let moments = requests.chunk_by(|a, b| a.time_ns == b.time_ns);
    let bytes =
        |moment: &[Request]| moment.iter().filter(|r| !r.meta && r.op == op).map(|r| r.size).sum();
    moments.map(bytes).filter(|bytes| *bytes > 0).collect()
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!((measured / expected - 1.0).abs() <= tolerance, "{measured} is not {expected}");
}

fn mean(values: &[u64]) -> f64 {
    values.iter().sum::<u64>() as f64 / values.len() as f64
}

#[test]
fn the_filebench_workloads_match_table_1_of_the_ubj_paper() {
    // The paper counts names, of which Filebench makes 80% exist, or all for the web server.
    for (name, existing_files, kib, reads_per_write, ops) in [
        ("varmail", 800.0, 16.0, 1.0, 50_000),
        ("webproxy", 8000.0, 16.0, 5.0, 50_000),
        ("webserver", 1000.0, 16.0, 10.0, 50_000),
        ("fileserver", 800.0, 128.0, 0.5, 50_000),
    ] {
        let requests = generated(&format!("{name},ops={ops}"));
        let [reads, writes] = ["read", "write"].map(|op| data_operations(&requests, op));
        assert_near(reads.len() as f64 / writes.len() as f64, reads_per_write, 0.01);
        // Each read is of a whole file. Later ones meet files that the workload has changed.
        assert_near(mean(&reads[..200]), kib * 1024.0, 0.15);
        // An open reads its directory entry and then its inode, two of which share a sector.
        let opens =
            requests.windows(2).filter(|pair| pair.iter().all(|r| r.meta && r.op == "read"));
        let inode_sectors: HashSet<u64> = opens.map(|pair| pair[1].offset).collect();
        assert_near(2.0 * inode_sectors.len() as f64, existing_files, 0.1);
        let flushes = requests.iter().filter(|request| request.op == "flush").count();
        assert_eq!(flushes, if name == "varmail" { writes.len() } else { 0 });
    }
}

/// The reads of file data: their bytes, the blocks that they touch, and the share that follow on.
fn read_figures(requests: &[Request], first_data_block: u64) -> [f64; 3] {
    let is_data =
        |it: &&Request| it.op == "read" && !it.meta && it.offset >= first_data_block * 4096;
    let reads = Vec::from_iter(requests.iter().filter(is_data));
    let blocks = reads.iter().flat_map(|it| it.offset / 4096..(it.offset + it.size).div_ceil(4096));
    let blocks = Vec::from_iter(blocks);
    let following = reads.windows(2).filter(|pair| pair[0].offset + pair[0].size == pair[1].offset);
    let distinct = HashSet::<&u64>::from_iter(&blocks).len();
    [blocks.len() as f64, distinct as f64, following.count() as f64 / reads.len() as f64]
}

/// In the captures every read of a file reached the drive, so they show which files were picked.
#[test]
fn the_personalities_read_what_the_real_filebench_read() {
    /// Below it lie the inode tables, whose read-ahead is not marked as metadata.
    const FIRST_DATA_BLOCK: u64 = 32_768;
    // Each count is the capture's loops times the operations of one loop. In fileserver's first
    // pass, chance decides whether new files lie ahead of the rotation or behind it.
    for (name, ops, tolerance) in [
        ("webserver", 375 * 31, 0.0),
        ("webproxy", 601 * 19, 0.0),
        ("varmail", 429 * 13, 0.05),
        ("fileserver", 334 * 11, 0.25),
    ] {
        let capture = parsed(rows_named(&format!("traces/{name}"), "", &[]));
        let [real_blocks, real_distinct, real_following] = read_figures(&capture, FIRST_DATA_BLOCK);
        let figures = |pick| {
            read_figures(&generated(&format!("{name},ops={ops},sizes=fixed,pick={pick}")), 0)
        };
        let [blocks, distinct, following] = figures("rotation");
        assert_near(blocks, real_blocks, f64::min(tolerance, 0.05));
        assert_near(distinct, real_distinct, tolerance);
        assert!((following - real_following).abs() < 0.05, "{name}: {following}");
        // The test can tell the two ways apart.
        let random_error = (figures("random")[1] / real_distinct - 1.0).abs();
        assert!(name == "fileserver" || random_error > tolerance + 0.02, "{name}: {random_error}");
    }
}

#[test]
fn iozone_writes_each_record_once_a_pass() {
    for (pattern, in_order) in [("sequential", true), ("random", false)] {
        let requests = generated(&format!("iozone,pattern={pattern},size=3000K,passes=2"));
        let passes = Vec::from_iter(requests.split_inclusive(|request| request.op == "flush"));
        assert_eq!(passes.len(), 2);
        for pass in passes {
            let mut offsets =
                Vec::from_iter(pass.iter().filter(|r| !r.meta && r.size == 4096).map(|r| r.offset));
            let neighbours = offsets.windows(2).filter(|pair| pair[0] + 4096 == pair[1]).count();
            assert!(if in_order { neighbours == 749 } else { neighbours < 10 }, "{neighbours}");
            offsets.sort_unstable();
            offsets.dedup();
            assert_eq!(offsets.len(), 750);
        }
    }
}

#[test]
fn postmark_makes_churns_and_deletes_its_files() {
    let trace =
        inspect_named("gen:postmark,files=200,transactions=4000,io-size=1M,size=8K-8K", &[]);
    let count = |key: &str| trace["file_level"][key].as_f64().unwrap();
    assert_near(count("creates"), 200.0 + 2000.0, 0.05);
    assert_near(count("reads"), 2000.0, 0.05);
    assert_eq!(
        (count("deletes"), count("write_bytes")),
        (count("creates"), 8192.0 * count("creates"))
    );
    // Freed blocks are used again.
    assert!(trace["footprint_bytes"].as_f64().unwrap() < count("write_bytes") / 4.0);
}

#[test]
fn synthetic_follows_its_keys() {
    let recipe = "synthetic,requests=20k,read=30%,discard=10%,size=4K-12K,span=1M,flush-every=4,rate=2k,arrivals=poisson";
    let requests = generated(recipe);
    let sizes = |op: &str| Vec::from_iter(requests.iter().filter(|r| r.op == op).map(|r| r.size));
    assert_near(sizes("read").len() as f64, 6000.0, 0.04);
    assert_near(sizes("discard").len() as f64, 2000.0, 0.07);
    assert_eq!(sizes("flush").len(), sizes("write").len() / 4);
    assert_near(mean(&sizes("write")), 8192.0, 0.02);
    assert_eq!(requests.iter().map(|r| r.offset + r.size).max(), Some(1 << 20));
    assert_near(requests.last().unwrap().time_ns as f64, 10e9, 0.03);
    let mut counts = HashMap::<u64, u32>::new();
    for request in generated("synthetic,requests=50k,pattern=zipf,theta=1,span=400K") {
        *counts.entry(request.offset).or_default() += 1;
    }
    let harmonic: f64 = (1..=100).map(|rank| 1.0 / f64::from(rank)).sum();
    assert_eq!(counts.len(), 100);
    assert_near(f64::from(*counts.values().max().unwrap()), 50_000.0 / harmonic, 0.04);
}

#[test]
fn the_ssd_workloads_follow_the_papers_distributions() {
    let random = generated("ssd-random-write,requests=50k");
    let sizes = data_operations(&random, "write");
    // A geometric number of pages, whose mean is 1 / (1 - 1/e).
    assert_near(mean(&sizes), 4096.0 / (1.0 - (-1.0f64).exp()), 0.01);
    assert_near(random.last().unwrap().time_ns as f64, 25e9, 0.01);
    assert_near(
        random.iter().map(|r| r.offset + r.size).max().unwrap() as f64,
        877_363.0 * 4096.0,
        0.001,
    );
    let trace = inspect_named("gen:ssd-seq-read,requests=2M", &[]);
    assert_eq!(trace["reads"], 2_000_000);
    assert!(trace["shape"]["sequential_share"].as_f64().unwrap() > 0.9999);
    assert!(trace["footprint_bytes"].as_u64().unwrap() <= 877_363 * 4096);
}

#[test]
fn the_seed_alone_decides_and_generate_writes_the_same_requests() {
    for recipe in [
        "varmail,ops=2k",
        "postmark,transactions=500",
        "iozone,pattern=random,size=1M",
        "synthetic,requests=1k",
    ] {
        let fingerprint =
            |seed| inspect_named(&format!("gen:{recipe},seed={seed}"), &[])["fingerprint"].clone();
        assert_ne!(fingerprint(7), fingerprint(8));
        let file = succeed(&["generate", recipe, "seed=7", "-o", "-"], "");
        assert_eq!(inspect(file, &[])["fingerprint"], fingerprint(7));
    }
}

/// Published results name these workloads, so a change to one must be a decision, not an accident.
#[test]
fn workloads_stay_the_same_from_release_to_release() {
    for (recipe, fingerprint) in [
        ("varmail", "b906a34a567181d0"),
        ("webproxy", "b3774e10327a4c2c"),
        ("webserver", "483871bb79a78aa8"),
        ("fileserver", "6b89b163a8796283"),
        ("varmail,pick=random", "5a1aa71b4f642654"),
        ("webproxy,pick=random", "7507d15bf3f8ecc7"),
        ("webserver,pick=random", "0dbf5383999f4a61"),
        ("fileserver,pick=random", "00404af9e79f02a3"),
        ("iozone,pattern=random", "e334aeacc56da6d8"),
        ("postmark", "07d2de02b21a6154"),
        ("synthetic,pattern=zipf", "f296d069fa5bdb9c"),
        ("ssd-random-write,requests=10k", "02bbc96c29be4184"),
    ] {
        assert_eq!(
            inspect_named(&format!("gen:{recipe}"), &[])["fingerprint"],
            fingerprint,
            "{recipe}"
        );
    }
}

#[test]
fn bad_settings_name_the_key() {
    for (recipe, part) in [
        ("gen:varmial", "did you mean `varmail`"),
        ("gen:varmail,file=3", "did you mean `files`"),
        ("gen:varmail,ops", "needs a value"),
        ("gen:varmail,ops=1,ops=2", "given twice"),
        ("gen:varmail,ops=0", "ops=0 is not a number from 1"),
        ("gen:varmail,rate=nan", "rate=nan is not"),
        ("gen:synthetic,size=512", "multiple of align"),
        ("gen:synthetic,read=0.7", "0% to 100%"),
        ("gen:synthetic,read=70%,discard=40%", "discard=40%"),
        ("gen:postmark,size=9K-1K", "small to large"),
        ("gen:fileserver,files=100k,size=1G", "8 TiB"),
    ] {
        refuses(&["inspect", recipe], "", &[part]);
    }
}
