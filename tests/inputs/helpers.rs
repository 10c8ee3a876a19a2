use std::io::Write;
use std::process::{Command, Output, Stdio};

use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_ubjbench");

/// Each block trace in `samples/` is named for its format and holds these requests.
pub const SAMPLE_ROWS: [&str; 3] = [
    "0,0,write,1048576,8192,0,0",
    "1000000000,1,read,4096,4096,0,0",
    "3000000000,0,write,1099511628288,1536,0,0",
];

/// The text of every sample, by format.
pub fn samples() -> Vec<(String, String)> {
    let paths =
        std::fs::read_dir("tests/inputs/samples").unwrap().map(|entry| entry.unwrap().path());
    let named = |path: std::path::PathBuf| {
        let format = path.file_stem().unwrap().to_str().unwrap().to_owned();
        (format, std::fs::read_to_string(path).unwrap())
    };
    let all = Vec::from_iter(paths.map(named));
    assert_eq!(all.len(), 15);
    all
}

pub fn sample(format: &str) -> String {
    samples().into_iter().find(|(name, _)| name == format).unwrap().1
}

/// ubjbench with a deadline. A signal other than KILL reaches it.
pub fn ubjbench() -> Command {
    let mut command = Command::new("timeout");
    command.args(["--foreground", "--signal=KILL", "180", BINARY]);
    command
}

pub fn run(arguments: &[&str], stdin: impl AsRef<[u8]>) -> Output {
    let mut command = ubjbench();
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // A command that refuses its flags exits without reading.
    let _ = child.stdin.take().unwrap().write_all(stdin.as_ref());
    child.wait_with_output().unwrap()
}

#[track_caller]
pub fn succeed(arguments: &[&str], stdin: impl AsRef<[u8]>) -> Vec<u8> {
    let output = run(arguments, stdin);
    assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Expects bad-input status and a message with all of `parts`.
#[track_caller]
pub fn refuses(arguments: &[&str], stdin: impl AsRef<[u8]>, parts: &[&str]) {
    let output = run(arguments, stdin);
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(2), "{arguments:?} {parts:?}: {message}");
    assert!(parts.iter().all(|part| message.contains(part)), "{parts:?} not in: {message}");
}

#[track_caller]
pub fn inspect_named(name: &str, flags: &[&str]) -> Value {
    serde_json::from_slice(&succeed(&[&["inspect", name, "--json", "-"], flags].concat(), ""))
        .unwrap()
}

#[track_caller]
pub fn inspect(content: impl AsRef<[u8]>, flags: &[&str]) -> Value {
    serde_json::from_slice(&succeed(&[&["inspect", "-", "--json", "-"], flags].concat(), content))
        .unwrap()
}

/// The requests of a trace, as rows of time, device, op, offset, size, FUA and metadata.
#[track_caller]
pub fn rows_named(name: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> Vec<String> {
    let short = |row: &String| Vec::from_iter(row.split(',').take(7)).join(",");
    long_rows(name, content, flags).iter().map(short).collect()
}

/// The same, with the latency and the thread if the trace has either.
#[track_caller]
pub fn long_rows(name: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> Vec<String> {
    let csv = succeed(&[&["convert", name, "-", "--to", "csv"], flags].concat(), content);
    String::from_utf8(csv).unwrap().lines().skip(1).map(String::from).collect()
}

#[track_caller]
pub fn rows(content: impl AsRef<[u8]>, flags: &[&str]) -> Vec<String> {
    rows_named("-", content, flags)
}

pub struct Request {
    pub time_ns: u64,
    pub op: String,
    pub offset: u64,
    pub size: u64,
    pub meta: bool,
}

pub fn parsed(rows: Vec<String>) -> Vec<Request> {
    let parse = |row: &String| {
        let cells = Vec::from_iter(row.split(','));
        let number = |at: usize| cells[at].parse().unwrap();
        let (op, meta) = (cells[2].into(), cells[6] == "1");
        Request { time_ns: number(0), op, offset: number(3), size: number(4), meta }
    };
    rows.iter().map(parse).collect()
}

pub fn warning<'a>(trace: &'a Value, code: &str) -> Option<&'a str> {
    let found =
        trace["warnings"].as_array().unwrap().iter().find(|warning| warning["code"] == code);
    found.map(|warning| warning["message"].as_str().unwrap())
}

#[track_caller]
pub fn warns(trace: &Value, code: &str, part: &str) {
    assert!(warning(trace, code).is_some_and(|text| text.contains(part)), "{}", trace["warnings"]);
}

/// The codes of a capture's warnings.
pub fn doubts(trace: &Value) -> Vec<&str> {
    let codes = trace["warnings"].as_array().unwrap().iter().map(|it| it["code"].as_str().unwrap());
    // How busy the host is, is not for a test to say.
    codes.filter(|code| *code != "capture-distorted").collect()
}

/// Whether a test may run. In CI it must.
pub fn has_program(name: &str) -> bool {
    succeeds(&format!("command -v {name}"), name)
}

/// The same for anything that a script can try.
pub fn succeeds(script: &str, name: &str) -> bool {
    let found = Command::new("sh").args(["-c", script]).output().unwrap();
    if !found.status.success() {
        assert!(std::env::var("CI").as_deref() != Ok("true"), "CI lacks {name}");
        // Written directly, because the harness hides what a passing test prints.
        let _ = writeln!(std::io::stderr(), "skipped: this test needs {name}");
    }
    found.status.success()
}
