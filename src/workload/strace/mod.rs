//! strace logs as traces: the calls on followed files become file operations.

mod constants;
mod effect;
mod process;
mod syntax;
mod timing;
mod unseen;

use std::collections::{BTreeMap, VecDeque};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use effect::Effect;
use memchr::memmem;
use process::{Descriptor, OpenFile, Process, Shared};
use syntax::{Call, Line, Stamp};
use timing::Timing;
pub use timing::{Intervals, TracerCost};
use unseen::Unseen;

use super::calls::paths::{self, Scope, UNKNOWN_FOLDER};
use super::calls::table::{self, Kind};
use super::calls::{Event, Explained, Namespace, Opening, OutsideLinks, Recorder, Recording, has};
use crate::base::error::Result;
use crate::base::warning::Warning;
use crate::trace::TraceOptions;
use crate::trace::file_ops::FileOp;
use crate::trace::numbers;
use crate::trace::source::{
    Input, LineParser, Lines, Malformed, Parsed, Reader, Sample, Sink, Skip, UNTIMED,
};

const DAY_NS: i128 = 86_400_000_000_000;
/// Stands for the first process, whose lines have no id when strace writes to a terminal.
const UNNAMED: u64 = 0;
const MAX_WAITING_LINES: usize = 100_000;

pub fn recognises(sample: &Sample) -> bool {
    let is_call = |line: &&[u8]| {
        let body = Line::parse(line).body;
        let is_whole = |name| !Call::parse(name, body).result.is_empty();
        body.starts_with(b"<... ") || syntax::call_name(body).is_some_and(is_whole)
    };
    let lines = sample.lines().filter(|line| !is_commentary(&Line::parse(line)));
    let lines = Vec::from_iter(lines.take(1000));
    // The program's own output may fill most of a log from a terminal.
    let is_known_call = |line: &&&[u8]| {
        let name = syntax::call_name(Line::parse(line).body);
        is_call(line) && table::calls().any(|(known, _)| name == Some(known.as_bytes()))
    };
    let first = &lines[..lines.len().min(100)];
    4 * first.iter().copied().filter(is_call).count() >= first.len().max(1)
        || lines.iter().filter(is_known_call).count() >= 5
}

/// The calls that matter, as `strace -e` takes them. A `?` excuses one that a machine lacks.
/// A program that is attached to may have set its asynchronous I/O up already.
pub fn call_filter(is_attached: bool) -> String {
    let is_needed = |kind: Kind| match kind {
        Kind::SubmitAio | Kind::EnterRing => is_attached,
        Kind::ReapAio => false,
        _ => true,
    };
    let names = table::calls().filter(|(_, kind)| is_needed(*kind)).map(|(name, _)| name);
    format!("trace=?{}", names.collect::<Vec<_>>().join(",?"))
}

/// For a log of unknown origin.
pub fn reader_for_log(input: Input, options: &TraceOptions) -> Result<Reader> {
    options.refuse_flags_except("strace", &["--dir"])?;
    let start = Path::new(std::ffi::OsStr::from_bytes(UNKNOWN_FOLDER));
    let known = Known { has_gaps: has_gaps(&Sample::of(&input)?), ..Known::default() };
    let mut reader = reader(input, known, start, options.dir.as_deref());
    reader.if_empty = "check that it shows the opening of files, and that --dir is written as the \
                       log writes its paths";
    if options.dir.is_none() {
        let message = "every file is followed except those under /dev, /proc, /sys, /etc, /run \
                       and the system's program folders; --dir narrows that to one folder";
        reader.warnings.push(Warning::new("strace-all-files", message));
    }
    Ok(reader)
}

/// Whether the small times of a log are the gaps of `-r`. Gaps start at zero, and go up and down.
fn has_gaps(sample: &Sample) -> bool {
    let small =
        |text| if let Some(Stamp::Small(ns)) = Line::parse(text).stamp { Some(ns) } else { None };
    let times_ns = Vec::from_iter(sample.lines().filter_map(small));
    let steps_back = times_ns.windows(2).filter(|pair| pair[1] < pair[0]).count();
    match times_ns.first() {
        Some(0) => steps_back > 0 || times_ns.len() < 8,
        // A clock that is set may step back too, but seldom.
        _ => steps_back > 1 && 10 * steps_back > times_ns.len(),
    }
}

/// What is known of a log from outside it.
#[derive(Clone, Default)]
pub struct Known {
    /// The files that were there when the program started.
    pub names: Namespace,
    pub outside_links: Option<OutsideLinks>,
    /// Each mount point, and whether it has the file system of the followed folder.
    pub mounts: Vec<(Vec<u8>, bool)>,
    /// The processes that strace attached to.
    pub running: Vec<Running>,
    /// `None` for a log that `capture` did not make.
    pub recording: Option<Recording>,
    pub tracer_cost: Option<TracerCost>,
    pub has_gaps: bool,
}

#[derive(Clone)]
pub struct Running {
    pub threads: Vec<u64>,
    pub folder: Vec<u8>,
    pub descriptors: Vec<OpenBefore>,
    pub mappings: Vec<MappedBefore>,
}

/// A shared mapping that was made before the log began.
#[derive(Clone)]
pub struct MappedBefore {
    pub addresses: std::ops::Range<u64>,
    pub offset_bytes: u64,
    pub is_writable: bool,
    pub path: Vec<u8>,
}

/// A descriptor that was open before the log began.
#[derive(Clone)]
pub struct OpenBefore {
    pub number: u64,
    pub path: Vec<u8>,
    pub flags: u64,
    pub position_bytes: u64,
}

/// `start` is the folder that the program starts in.
pub fn reader(input: Input, known: Known, start: &Path, followed: Option<&Path>) -> Reader {
    let start = paths::resolved(b"", start.as_os_str().as_bytes());
    let scope =
        Scope(followed.map(|folder| paths::resolved(&start, folder.as_os_str().as_bytes())));
    let open = move || Lines::open(&input, Log::new(known.clone(), scope.clone(), start.clone()));
    Reader::of_file_ops("strace", open)
}

struct Log {
    recorder: Recorder,
    unseen: Unseen,
    recording: Option<Recording>,
    mounts: Vec<(Vec<u8>, bool)>,
    kinds: foldhash::HashMap<&'static [u8], Kind>,
    start_folder: Vec<u8>,
    processes: BTreeMap<u64, Process>,
    /// The first half of each call that is under way.
    unfinished: BTreeMap<u64, Vec<u8>>,
    /// The process that each `clone` under way will make, by its parent.
    unborn: BTreeMap<u64, Process>,
    /// Lines of a process that runs before its parent's `clone` has returned and named it.
    waiting: Vec<(u64, Vec<u8>)>,
    /// The start of a line that one of strace's own notes broke in two.
    torn: Vec<u8>,
    /// A write to the terminal has begun, so the next lines are the program's own output.
    is_in_output: bool,
    /// Lines that are neither strace's nor known to be the program's.
    other_lines: u64,
    /// The real id of the `UNNAMED` process, once a line has shown it.
    first_pid: Option<u64>,
    timing: Timing,
    /// The id that the current line has in the log.
    line_pid: u64,
    /// On the log's own clock.
    now_ns: i128,
    first_op_ns: Option<i128>,
    has_gaps: bool,
    /// The program made a PID namespace, and the log has not shown how to read the ids in it.
    has_foreign_pids: bool,
    is_timed: bool,
    has_pids: bool,
    has_spawned: bool,
}

impl Log {
    fn new(known: Known, scope: Scope, start_folder: Vec<u8>) -> Self {
        let mut log = Self {
            recorder: Recorder::new(known.names, scope, known.outside_links),
            unseen: Unseen::default(),
            recording: known.recording,
            mounts: known.mounts,
            is_in_output: false,
            other_lines: 0,
            timing: Timing::new(known.tracer_cost),
            line_pid: UNNAMED,
            now_ns: 0,
            first_op_ns: None,
            has_gaps: known.has_gaps,
            has_foreign_pids: false,
            kinds: table::calls().map(|(name, kind)| (name.as_bytes(), kind)).collect(),
            start_folder,
            processes: BTreeMap::new(),
            unfinished: BTreeMap::new(),
            unborn: BTreeMap::new(),
            waiting: Vec::new(),
            torn: Vec::new(),
            first_pid: None,
            is_timed: false,
            has_pids: false,
            has_spawned: false,
        };
        for running in known.running {
            log.add_running(running);
        }
        log
    }

    fn add_running(&mut self, running: Running) {
        let process = Process::new(&running.folder);
        for OpenBefore { number, path, flags, position_bytes } in running.descriptors {
            let event =
                Event::Open { path: path.clone(), opening: Opening::Existing, truncates: false };
            let file = self.recorder.apply(event);
            let open_file = Shared::new(OpenFile { path, file, position_bytes, flags });
            let descriptor = Descriptor { open_file, closes_on_exec: has(flags, libc::O_CLOEXEC) };
            process.set(number, Some(descriptor), &mut self.recorder);
        }
        for MappedBefore { addresses, offset_bytes, is_writable, path } in running.mappings {
            let Some(file) = self.recorder.names.find(&path) else { continue };
            self.unseen
                .note_mapping(file, if is_writable { addresses.end - addresses.start } else { 0 });
            let to_offset = offset_bytes.wrapping_sub(addresses.start);
            process.mappings.get().set(addresses, (file, to_offset));
        }
        self.processes.extend(running.threads.into_iter().map(|id| (id, process.clone())));
    }

    fn set_time(&mut self, stamp: Stamp) {
        let now_ns = self.now_ns;
        let time_ns = match stamp {
            Stamp::Small(gap_ns) if self.has_gaps => now_ns + gap_ns,
            Stamp::Epoch(time_ns) | Stamp::Small(time_ns) => time_ns,
            Stamp::OfDay(time_ns) => {
                time_ns + (now_ns - time_ns + DAY_NS / 2).div_euclid(DAY_NS).max(0) * DAY_NS
            }
        };
        (self.now_ns, self.is_timed) = (time_ns.clamp(now_ns, 1 << 110), true);
    }

    /// The key of a line's process, or none while it is not known whose child that is.
    fn identify(&mut self, pid: Option<u64>, body: &[u8]) -> Option<u64> {
        let pid = match pid {
            Some(pid) if Some(pid) != self.first_pid => pid,
            // Once only one process is left, strace stops printing its id.
            None if self.processes.len() == 1 => *self.processes.keys().next()?,
            _ => UNNAMED,
        };
        if self.processes.contains_key(&pid) {
            return Some(pid);
        }
        let may_be_child = !self.unborn.is_empty() && self.waiting.len() < MAX_WAITING_LINES;
        let is_waiting = self.waiting.iter().rev().any(|(waiting, _)| *waiting == pid);
        if may_be_child && (is_waiting || !body.starts_with(b"<... ")) {
            return None;
        }
        if self.first_pid.is_none() && self.processes.contains_key(&UNNAMED) {
            self.first_pid = Some(pid);
            return Some(UNNAMED);
        }
        // `strace -p` attaches to threads whose start it has not seen.
        let sibling = self.processes.values().next().cloned();
        self.processes.insert(pid, sibling.unwrap_or_else(|| Process::new(&self.start_folder)));
        Some(pid)
    }

    /// Returns a process that the line has brought into being.
    fn follow(&mut self, pid: u64, body: &[u8], sink: &mut Sink) -> Parsed<Option<u64>> {
        if body.starts_with(b"+++") {
            self.unfinished.remove(&pid);
            let ended = [self.unborn.remove(&pid), self.processes.remove(&pid)];
            for process in ended.into_iter().flatten() {
                process.exit(&mut self.recorder);
            }
            self.account(true, sink)?;
            self.timing.exit(self.line_pid);
            return Ok(None);
        }
        let joined;
        let body = match body.strip_prefix(b"<... ") {
            None => body,
            Some(rest) => {
                let tail = rest.iter().position(|byte| *byte == b'>').map(|at| &rest[at + 1..]);
                let Some((head, tail)) = self.unfinished.remove(&pid).zip(tail) else {
                    sink.skip(Skip::Bookkeeping);
                    return Ok(None);
                };
                joined = [&head, tail].concat();
                &joined
            }
        };
        let Some(name) = syntax::call_name(body) else {
            return Err(Malformed(format!("{} is no system call", numbers::quoted(body))));
        };
        match self.kinds.get(name) {
            Some(kind) => return self.follow_call(pid, *kind, name, body, sink),
            None => sink.skip(Skip::OtherEvent),
        }
        Ok(None)
    }

    fn follow_call(
        &mut self,
        pid: u64,
        kind: Kind,
        name: &[u8],
        body: &[u8],
        sink: &mut Sink,
    ) -> Parsed<Option<u64>> {
        let head =
            body.strip_suffix(b"...>").and_then(|text| Some(&text[..memmem::rfind(text, b" <")?]));
        let call = Call::parse(name, head.unwrap_or(body));
        let process = &self.processes[&pid];
        if let Kind::Spawn = kind {
            self.has_spawned = true;
            let child = || process.child(call.member("flags=").unwrap_or(0));
            self.unborn.entry(pid).or_insert_with(child);
        }
        let result = match head {
            // A descriptor is free for another thread's `open` before `close` has returned.
            _ if matches!(kind, Kind::Close) => Some(0),
            Some(head) => {
                self.unfinished.insert(pid, head.to_vec());
                sink.skip(Skip::Bookkeeping);
                return Ok(None);
            }
            None if call.result.is_empty() => {
                return Err(Malformed(format!("{} has no result", numbers::quoted(body))));
            }
            None => syntax::leading_number(call.result),
        };
        let child = self.unborn.remove(&pid);
        let Some(result) = result else {
            sink.skip(Skip::FailedCall);
            return Ok(None);
        };
        let is_whole_log = self.recording.as_ref().is_some_and(|it| !it.is_attached);
        let mut effect =
            Effect { process, call: &call, result, is_whole_log, mounts: &self.mounts };
        let is_followed = effect.apply(kind, &mut self.recorder, &mut self.unseen)?;
        self.account(is_followed, sink)?;
        Ok(child.map(|child| {
            let pid = syntax::child_pid(call.result).unwrap_or(result);
            self.has_foreign_pids &= pid == result;
            self.processes.insert(pid, child);
            pid
        }))
    }

    fn account(&mut self, is_followed: bool, sink: &mut Sink) -> Parsed {
        let ops = &mut self.recorder.names.ops;
        if ops.is_empty() {
            sink.skip(if is_followed { Skip::Bookkeeping } else { Skip::OtherFile });
            return Ok(());
        }
        self.timing.stamp(self.line_pid, ops);
        let time_ns = (self.now_ns - *self.first_op_ns.get_or_insert(self.now_ns))
            .min(u64::MAX.into()) as u64;
        for op in ops.drain(..) {
            let op = FileOp { time_ns, ..op };
            self.unseen.add(&op);
            sink.push_op(op);
        }
        sink.count_record();
        sink.op_counter.tracer_ns = self.timing.removed_ns;
        Ok(())
    }

    /// Whether a line is the program's own output, which a log from a terminal has between its calls.
    fn is_output(&mut self, line: &Line, text: &[u8]) -> bool {
        let has_result = memmem::find(text, b") = ").is_some();
        let name = syntax::call_name(line.body);
        let is_strace_line = name.is_some() && (has_result || line.body.ends_with(b"...>"))
            || line.body.starts_with(b"<... ")
            || line.body.starts_with(b"+++");
        if std::mem::take(&mut self.is_in_output) && !is_strace_line {
            self.is_in_output = !has_result;
            return true;
        }
        if let Some(name @ (b"write" | b"writev")) = name {
            let call = Call::parse(name, line.body);
            let is_torn = call.result.is_empty() && !line.body.ends_with(b"...>");
            if is_torn && matches!(call.number(0), Ok(1 | 2)) {
                self.is_in_output = !has_result;
                return true;
            }
        }
        let is_other = name.is_none() && !is_strace_line && !has_result && !line.body.is_empty();
        self.other_lines += u64::from(is_other);
        is_other
    }

    /// Follows a line, and then the lines that were waiting for it.
    fn take_line(&mut self, pid: Option<u64>, body: &[u8], sink: &mut Sink) -> Parsed {
        let mut due = VecDeque::from([(pid, body.to_vec())]);
        while let Some((pid, body)) = due.pop_front() {
            let Some(key) = self.identify(pid, &body) else {
                self.waiting.push((pid.unwrap_or(UNNAMED), body));
                continue;
            };
            self.line_pid = pid.filter(|pid| Some(*pid) != self.first_pid).unwrap_or(key);
            let born = self.follow(key, &body, sink)?;
            let is_due = |(pid, _): &mut (u64, _)| Some(*pid) == born || self.unborn.is_empty();
            due.extend(self.waiting.extract_if(.., is_due).map(|(pid, body)| (Some(pid), body)));
        }
        Ok(())
    }
}

/// Signals, call stacks (`-k`), dumps of data, and the table of `-C`.
fn is_commentary(line: &Line) -> bool {
    let is_table_row = line.stamp.is_some() && line.body.first().is_some_and(u8::is_ascii_digit);
    let starts = ["--", "> ", "| ", "* ", "% time", "strace: ", "Process ", "^C"];
    is_table_row || starts.iter().any(|start| line.body.starts_with(start.as_bytes()))
}

impl LineParser for Log {
    fn parse(&mut self, text: &[u8], sink: &mut Sink) -> Parsed {
        if text.ends_with(b"tached")
            && let Some(note_at) = memmem::rfind(text, b"strace: Process ")
        {
            self.torn = text[..note_at].to_vec();
            return Ok(());
        }
        let text = [&std::mem::take(&mut self.torn), text].concat();
        let line = Line::parse(&text);
        let is_title = self.processes.is_empty() && !line.body.contains(&b'(');
        if is_title || is_commentary(&line) || self.is_output(&line, &text) {
            sink.skip(Skip::Bookkeeping);
            return Ok(());
        }
        line.stamp.into_iter().for_each(|stamp| self.set_time(stamp));
        if line.body.is_empty() {
            return Err(Malformed(format!("{} is no system call", numbers::quoted(&text))));
        }
        let sole_pid = self.processes.keys().next().filter(|_| self.processes.len() == 1).copied();
        let pid = line.pid.or(sole_pid).filter(|pid| Some(*pid) != self.first_pid);
        self.timing.observe(pid.unwrap_or(UNNAMED), self.now_ns, line.body);
        self.has_foreign_pids |= memmem::find(line.body, b"CLONE_NEWPID").is_some();
        self.has_pids |= line.pid.is_some();
        self.take_line(line.pid, line.body, sink)
    }

    fn finish(&mut self, sink: &mut Sink) {
        // The log ended before it said whose children these are.
        self.waiting.iter().for_each(|_| sink.skip(Skip::CutShort));
        self.unseen.warn(sink);
        self.recorder.warn_of_unmodelled_calls(sink);
        if let Some(recording) = &self.recording {
            let (tracer_delay_ns, host_delay_ns) = (self.timing.removed_ns, self.timing.waited_ns);
            sink.take_doubts(recording.doubts(&Explained {
                tracer_delay_ns,
                host_delay_ns,
                processor_wait_ns: host_delay_ns,
                ..self.unseen.explained()
            }));
        }
        if self.other_lines > 0 {
            sink.warn("strace-other-lines", || {
                format!(
                    "{} line(s) are no system calls, and were taken for the program's own output; \
                     run strace with -o to keep the two apart",
                    self.other_lines
                )
            });
        }
        if !self.is_timed {
            sink.warn(UNTIMED, || {
                "the log has no times, so every request is due at once and no timer fires; run \
                 strace with -ttt"
                    .into()
            });
        }
        if self.has_foreign_pids && self.has_spawned {
            sink.warn("strace-pid-namespace", || {
                "the program made a PID namespace, so the log may not show which process has \
                 which file open; run strace 5.9 or later with --decode-pids=pidns"
                    .into()
            });
        }
        if self.has_spawned && !self.has_pids {
            sink.warn("strace-no-children", || {
                "the program started threads or processes that the log does not follow; run \
                 strace with -f and one output file"
                    .into()
            });
        }
    }
}
