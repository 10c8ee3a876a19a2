//! strace logs as traces.

use super::helpers::*;

/// Data requests and flushes, as `op offset+size` with offsets counted from the first.
fn data(log: &str, flags: &[&str]) -> Vec<String> {
    let requests =
        Vec::from_iter(parsed(rows(log, flags)).into_iter().filter(|request| !request.meta));
    let show = |request: &Request| match &*request.op {
        "flush" => "flush".into(),
        op => {
            format!("{op} {}+{}", request.offset as i64 - requests[0].offset as i64, request.size)
        }
    };
    requests.iter().map(show).collect()
}

#[test]
fn offsets_follow_descriptors_across_processes_and_split_calls() {
    let log = sample("strace");
    let expected = [
        "write 0+8192",
        "write 8192+4096",
        "flush",
        "write 12288+4096",
        "read 4096+1024",
        "write 12800+512",
        "flush",
        "write 1024+512",
    ];
    assert_eq!(data(&log, &[]), expected);
    let trace = inspect(&log, &[]);
    let totals = serde_json::json!({"reads": 1, "writes": 5, "read_bytes": 1024, "write_bytes": 13824, "fsyncs": 1, "creates": 1, "deletes": 1});
    assert_eq!(trace["file_level"], totals);
    assert_eq!(
        (&trace["records"], &trace["skipped"]["failed_call"]),
        (&log.lines().count().into(), &1.into())
    );
    assert_eq!(inspect(&log, &["--dir", "/etc"])["file_level"]["read_bytes"], 11);
    refuses(&["inspect", "-", "--dir", "/srv"], &log, &["no requests", "--dir"]);
}

#[test]
fn threads_share_descriptors_and_processes_copy_them() {
    for (flags, bytes) in [("CLONE_VM|CLONE_FILES|CLONE_THREAD", 300), ("SIGCHLD", 100)] {
        let log = format!(
            "1 clone(flags={flags}) = 2\n2 creat(\"a\", 0644) = 3\n2 write(3, \"\", 100) = 100\n\
             1 write(3, \"\", 200) = 200\n"
        );
        assert_eq!(inspect(log, &[])["file_level"]["write_bytes"], bytes);
    }
}

#[test]
fn a_number_used_again_means_the_new_file() {
    let log = "1 open(\"a\", O_RDWR|O_CREAT|O_CLOEXEC) = 3\n1 clone(flags=CLONE_FILES) = 2\n\
               1 close(3 <unfinished ...>\n2 open(\"b\", O_RDWR|O_CREAT|O_CLOEXEC) = 3\n\
               1 <... close resumed>) = 0\n2 write(3, \"\", 10) = 10\n\
               1 execve(\"/bin/x\", [], 0) = 0\n1 write(3, \"\", 500) = 500\n";
    assert_eq!(inspect(log, &[])["file_level"]["write_bytes"], 10);
}

#[test]
fn a_log_from_a_terminal_has_ids_only_while_there_are_several_processes() {
    let log = "23:59:59.5 creat(\"a\", 0644) = 3\n\
               23:59:59.6 clone(child_stack=NULL, flags=SIGCHLDstrace: Process 8 attached\n\
               , child_tidptr=0x7f00) = 8\n\
               [pid     8] 23:59:59.7 write(3, \"\", 4096) = 4096\n\
               [pid     7] 23:59:59.8 write(3, \"\", 4096) = 4096\n\
               [pid     8] 23:59:59.9 +++ exited with 0 +++\n\
               00:00:01.0 write(3, \"\", 4096) = 4096\n";
    assert_eq!(data(log, &[]), ["write 0+4096", "write 4096+4096", "write 8192+4096"]);
    assert_eq!(inspect(log, &[])["duration_s"], 1.5);
}

#[test]
fn files_from_before_the_log_are_read_and_appended_where_they_lie() {
    let log = "open(\"old\", O_RDWR|O_APPEND) = 3\nfstat(3, {st_mode=S_IFREG|0644, st_size=8704, ...}) = 0\n\
               read(3, \"\", 512) = 512\nwrite(3, \"\", 512) = 512\n";
    assert_eq!(data(log, &[]), ["read 0+512", "write 8704+512"]);
    warns(&inspect(log, &[]), "trace-untimed", "-ttt");
}

#[test]
fn what_strace_cannot_see_is_warned_of() {
    let start = "creat(\"a\", 0644) = 3\n";
    let after = |call: &str| inspect(format!("{start}{call}\n"), &[]);
    warns(&after("mmap(NULL, 9, PROT_WRITE, MAP_SHARED, 3, 0) = 0x7f00"), "strace-mmap", "kernel");
    assert_eq!(
        warning(&after("mmap(NULL, 9, PROT_READ, MAP_ANONYMOUS, -1, 0) = 0x7f00"), "strace-mmap"),
        None
    );
    warns(&after("io_uring_setup(8, {flags=0}) = 4"), "strace-async-io", "io_uring");
    warns(&after("vfork() = 9"), "strace-no-children", "-f");
    refuses(
        &["inspect", "-"],
        format!("{start}write(3, \"\", 5\n{start}"),
        &["line 2", "no result"],
    );
}

#[test]
fn a_file_with_no_name_keeps_its_data_when_it_is_linked() {
    let start =
        "openat(AT_FDCWD, \"/d\", O_RDWR|O_TMPFILE, 0600) = 3\nwrite(3, \"\", 8192) = 8192\n";
    let end = "close(3) = 0\nopen(\"/d/kept\", O_RDONLY) = 3\nread(3, \"\", 9999) = 8192\n";
    for from in ["AT_FDCWD, \"/proc/self/fd/3\"", "AT_FDCWD, \"/dev/fd/3\"", "3, \"\""] {
        let log = format!("{start}linkat({from}, AT_FDCWD, \"/d/kept\", 0) = 0\n{end}");
        assert_eq!(data(&log, &[]), ["write 0+8192", "read 0+8192"], "{from}");
    }
    let reopened =
        "open(\"/proc/self/fd/3\", O_RDONLY) = 4</d/#77>(deleted)\nread(4, \"\", 512) = 512\n";
    assert_eq!(data(&format!("{start}{reopened}"), &[]), ["write 0+8192", "read 0+512"]);
}

#[test]
fn ids_from_another_pid_namespace_are_translated_or_warned_of() {
    let log = |ours: &str| {
        format!(
            "90 creat(\"/elsewhere\", 0644) = 3\n90 unshare(CLONE_NEWPID) = 0\n\
             90 clone(flags=SIGCHLD) = 1{}\n91 close(3) = 0\n91 creat(\"/d/a\", 0644) = 3\n\
             91 clone(flags=SIGCHLD) = 2{}\n92 write(3, \"\", 700) = 700\n",
            ours.replace('N', "91"),
            ours.replace('N', "92")
        )
    };
    let translated = inspect(log(" /* N in strace's PID ns */"), &["--dir", "/d"]);
    assert_eq!(translated["file_level"]["write_bytes"], 700);
    assert_eq!(warning(&translated, "strace-pid-namespace"), None);
    warns(&inspect(log(""), &[]), "strace-pid-namespace", "--decode-pids=pidns");
}

#[test]
fn a_pipe_is_known_by_what_stat_says_of_it() {
    let log = "open(\"p\", O_WRONLY) = 3\nfstat(3, {st_mode=S_IFIFO|0644, st_size=0, ...}) = 0\n\
               write(3, \"\", 100) = 100\ncreat(\"S_IFIFO\", 0644) = 4\nwrite(4, \"\", 5) = 5\n";
    assert_eq!(inspect(log, &[])["file_level"]["write_bytes"], 5);
}

#[test]
fn small_times_are_a_clock_unless_they_go_up_and_down() {
    let duration_s = |times_s: &[f64]| {
        let lines =
            times_s.iter().map(|time_s| format!("{time_s:.6} pwrite64(3, \"\", 1, 0) = 1\n"));
        inspect(String::from_iter(lines), &[])["duration_s"].as_f64().unwrap()
    };
    assert_eq!(duration_s(&[100.0, 100.25, 100.5]), 0.5);
    assert_eq!(duration_s(&[100.0, 100.25, 100.125, 100.5]), 0.5);
    assert_eq!(duration_s(&[0.0, 0.25, 0.125, 0.5]), 0.875);
    assert_eq!(duration_s(&[0.5, 0.25, 0.5, 0.25, 0.5]), 1.5);
}

#[test]
fn a_line_that_is_no_call_is_quoted_and_may_be_skipped() {
    let log =
        "1700000100.0 creat(\"a\", 0644) = 3\n[...cut...]\n1700000101.0 write(3, \"\", 9) = 9\n";
    refuses(&["inspect", "-"], log, &["line 2", "`[...cut...]`", "--skip-bad"]);
    assert_eq!(inspect(log, &["--skip-bad"])["file_level"]["write_bytes"], 9);
}

#[test]
fn a_descriptor_that_names_another_file_now_is_that_file() {
    let log = "read(3</usr/lib/libc.so.6>, \"\", 832) = 832\nwrite(3</d/a>, \"\", 4096) = 4096\n\
               write(3</d/b>, \"\", 4096) = 4096\nrename(\"/d/b\", \"/d/c\") = 0\n\
               write(3</d/c>, \"\", 4096) = 4096\n";
    assert_eq!(data(log, &[]), ["write 0+4096", "write 4096+4096", "write 8192+4096"]);
    assert_eq!(inspect(log, &[])["file_level"]["read_bytes"], 0);
}

#[test]
fn flags_may_be_numbers() {
    for (folder, flags) in [
        ("-100", "0x1241"),
        ("-100 /* AT_FDCWD */", "0x1241 /* O_WRONLY|O_CREAT|O_TRUNC|O_DSYNC */"),
        ("AT_FDCWD", "O_WRONLY|O_CREAT|010000"),
    ] {
        let log = format!(
            "1 openat({folder}, \"a\", {flags}, 0644) = 3\n1 clone(flags=0x3d0f00) = 2\n\
             2 fcntl(3, 0, 10) = 10\n1 write(10, \"\", 4096) = 4096\n"
        );
        let trace = inspect(log, &[]);
        assert_eq!([&trace["flushes"], &trace["file_level"]["creates"]], [1, 1], "{flags}");
    }
}

#[test]
fn dumps_and_the_output_of_the_program_are_passed_over() {
    let dump = " | 00000  61 61 61 61  aaaa |\n".repeat(300);
    let output = "write(1, \"a (1)\\nb\\n\", 8a (1)\nb\n) = 8\nwrite(2, \"\\\"\", 1\") = 1\n";
    let write = "write(3, \"\", 4096) = 4096\n";
    let log = format!("creat(\"a\", 0644) = 3\n{write}{dump}{output}{write}");
    let trace = inspect(&log, &[]);
    assert_eq!(trace["file_level"]["write_bytes"], 8192);
    assert_eq!(warning(&trace, "strace-other-lines"), None);
    warns(&inspect(format!("{log}step 2 done\n{write}"), &[]), "strace-other-lines", "1 line");
}
