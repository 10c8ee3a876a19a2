//! Traces, generators and capture, through the command line.

mod inputs {
    mod bad_input;
    mod blktrace;
    mod capture;
    mod completions;
    mod convert;
    mod field;
    mod filebench;
    mod filebench_rules;
    mod formats;
    mod generators;
    mod helpers;
    mod interleaved;
    mod journal;
    mod kernel_text;
    mod messy;
    mod replayed;
    mod strace;
    mod tables;
    mod times;
    mod whole_capture;
}
