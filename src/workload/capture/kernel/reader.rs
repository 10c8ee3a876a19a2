//! One pass over the probes' records, which turns them into file operations.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::arguments::{Parts, RecordedCall, open_file_in};
use super::files::{Caller, Files};
use super::probes::{Sight, opcode};
use super::record::{self, Kind, OpenFile};
use super::requests::{self, RingRequest};
use super::shape::{self, Shape};
use super::spool::SpoolReader;
use super::think::{Start, Think};
use super::tracer::Cost;
use crate::base::error::{Error, Result};
use crate::base::units::format_size;
use crate::trace::file_ops::FileOp;
use crate::trace::source::{BATCH_RECORDS, Parsed, RecordSource, Sink, Skip};
use crate::workload::calls::table::{Kind as CallKind, OpenFlags};
use crate::workload::calls::{
    Action, Event, Explained, Mappings, Recorder, Recording, Subject, decode,
};

/// A program may take its completions from the ring with no system call. Beyond this many requests
/// in flight, the oldest is taken to have ended.
const MAX_AIO_DEPTH: usize = 256;

/// What a pass starts from.
#[derive(Clone)]
pub struct Beginning {
    pub spool: SpoolReader,
    pub recorder: Recorder,
    pub files: Files,
    /// By process.
    pub mappings: HashMap<u64, Mappings>,
    pub recording: Recording,
    pub sight: Sight,
    pub cost: Cost,
    pub start_ns: u64,
    pub device: u64,
    /// The file system's mappings show the same inodes as its open files.
    pub shows_mappings: bool,
    pub cores: u64,
}

pub struct Pass {
    spool: SpoolReader,
    lowering: Lowering,
}

struct Lowering {
    known: Beginning,
    kinds: Vec<Option<CallKind>>,
    think: Think,
    /// By thread.
    parts: HashMap<u64, Parts>,
    /// By the kernel's address, each with its submitting thread.
    ring_requests: HashMap<u64, (RingRequest, Start, u64)>,
    /// The lanes of the requests in flight, by process and context. A buffered request has none,
    /// as it ends before `io_submit` returns.
    aio_requests: HashMap<(u64, u64), VecDeque<Option<u32>>>,
    explained: Explained,
    page_bytes: u64,
    first_op_ns: Option<u64>,
    time_ns: u64,
    mapped_bytes: u64,
    large_folio_bytes: u64,
    has_mappings: bool,
}

impl Pass {
    pub fn new(known: Beginning) -> Self {
        let spool = known.spool.clone();
        let lowering = Lowering {
            kinds: shape::kinds_by_number(),
            think: Think::new(known.cost, known.start_ns),
            parts: HashMap::default(),
            ring_requests: HashMap::default(),
            aio_requests: HashMap::default(),
            explained: Explained::default(),
            page_bytes: rustix::param::page_size() as u64,
            first_op_ns: None,
            time_ns: 0,
            mapped_bytes: 0,
            large_folio_bytes: 0,
            has_mappings: known.mappings.values().any(|it| !it.is_empty()),
            known,
        };
        Self { spool, lowering }
    }
}

impl RecordSource for Pass {
    fn read(&mut self, sink: &mut Sink) -> Result<bool> {
        let failed =
            |cause: String| Error::failed(format!("cannot read the recording back: {cause}"));
        for _ in 0..BATCH_RECORDS {
            let Some(words) = self.spool.next_record().map_err(|it| failed(it.to_string()))? else {
                self.lowering.finish(sink);
                return Ok(false);
            };
            self.lowering.take(words, sink).map_err(|it| failed(it.0))?;
        }
        Ok(true)
    }
}

impl Lowering {
    fn take(&mut self, words: &[u64], sink: &mut Sink) -> Parsed {
        let (kind, thread) = (Kind::ALL[words[record::KIND] as usize], words[record::THREAD]);
        if kind == Kind::Part {
            self.parts.entry(thread).or_default().add(words);
            return Ok(());
        }
        let start = self.think.begin(words);
        let caller = Caller { process: words[record::PROCESS], now_ns: words[record::END_NS] };
        let ops_before = sink.file_ops.len();
        match kind {
            Kind::Call => self.take_call(words, start, caller, sink)?,
            Kind::MappedRead | Kind::MappedWrite | Kind::AsynchronousDirtying => {
                self.take_fault(kind, words)
            }
            Kind::RingSubmission => self.take_submission(words, start),
            Kind::RingCompletion => self.take_completion(words, caller, sink),
            Kind::Fork => {
                let copy = self.known.mappings.get(&caller.process).cloned().unwrap_or_default();
                self.known.mappings.insert(words[record::ARGUMENTS], copy);
            }
            Kind::Exit if words[record::ARGUMENTS] == 0 => {
                self.known.files.end_process(&mut self.known.recorder, caller.process);
                self.known.mappings.remove(&caller.process);
                self.aio_requests.retain(|(process, _), _| *process != caller.process);
            }
            Kind::Exit | Kind::Part => {}
        }
        self.hand_over_call(start, caller.now_ns, sink);
        if kind == Kind::Exit {
            self.think.end_thread(thread);
            self.parts.remove(&thread);
        }
        match sink.file_ops.len() > ops_before {
            true => sink.count_record(),
            false => sink.skip(Skip::OtherFile),
        }
        Ok(())
    }

    /// The parts that belong to a record.
    fn parts_of(&mut self, words: &[u64]) -> Parts {
        let parts = self.parts.remove(&words[record::THREAD]);
        let parts = parts.filter(|it| it.start_ns == words[record::START_NS]).unwrap_or_default();
        if parts.is_too_deep {
            self.known.recorder.note_not_modelled("path with over 100 levels");
        }
        parts
    }

    fn take_call(
        &mut self,
        words: &[u64],
        start: Start,
        caller: Caller,
        sink: &mut Sink,
    ) -> Parsed {
        let Some(kind) = self.kinds[words[record::NUMBER] as usize] else { return Ok(()) };
        let (parts, arguments) = (self.parts_of(words), &words[record::ARGUMENTS..]);
        let Beginning { recorder, files, mappings, sight, device, .. } = &mut self.known;
        let open = open_file_in(words, 0);
        let mut is_followed = false;
        match (kind, open) {
            (CallKind::Open(_, flags), Some(open)) => {
                let flags = match flags {
                    OpenFlags::At(at) => arguments[at],
                    OpenFlags::Inside(_) => words[record::POINTED[0]],
                    OpenFlags::OfCreat => libc::O_TRUNC as u64,
                };
                files.open(recorder, &open, parts.folder(0), flags, words[record::RESULT], caller);
            }
            (CallKind::Close | CallKind::DuplicateOnto, Some(open)) => {
                if open.references == sight.last_reference {
                    files.close_last(recorder, &open, words[record::START_NS]);
                }
            }
            (CallKind::SubmitAio, _) => {
                is_followed = self.submit_aio(words, &parts, start, caller, sink)
            }
            (CallKind::ReapAio, _) => {
                let in_flight =
                    self.aio_requests.entry((caller.process, arguments[0])).or_default();
                let count = in_flight.len().min(words[record::RESULT] as usize);
                for lane in in_flight.drain(..count).flatten() {
                    self.think.complete(lane, words[record::THREAD], caller.now_ns);
                }
            }
            _ => {
                let (shape, device) = (Shape::of(kind), *device);
                let mut call = RecordedCall { words, shape, parts: &parts, files, caller, device };
                let mappings = mappings.entry(caller.process).or_default();
                decode(kind, &mut call, recorder, mappings)?;
                if let (CallKind::Map, Some(open)) = (kind, open) {
                    self.has_mappings |= files.of_inode(recorder, open.key).is_some();
                }
            }
        }
        is_followed |= !self.known.recorder.names.ops.is_empty();
        self.explain(words[record::DIRTIED_BYTES], is_followed);
        Ok(())
    }

    fn explain(&mut self, dirtied_bytes: u64, is_followed: bool) {
        match is_followed {
            true => self.explained.followed_bytes += dirtied_bytes,
            false => self.explained.outside_bytes += dirtied_bytes,
        }
    }

    fn take_fault(&mut self, kind: Kind, words: &[u64]) {
        let Some(inode) = open_file_in(words, 0) else { return };
        let file = self.known.files.of_inode(&self.known.recorder, inode.key);
        let (first_page, extent) = (words[record::ARGUMENTS], words[record::ARGUMENTS + 1]);
        let pages =
            if kind == Kind::MappedRead { extent + 1 - first_page } else { 1 << extent.min(20) };
        let bytes = first_page * self.page_bytes..(first_page + pages) * self.page_bytes;
        if kind != Kind::MappedRead && (file.is_some() || self.known.shows_mappings) {
            self.explain(pages * self.page_bytes, file.is_some());
        }
        let Some(file) = file.filter(|_| kind != Kind::AsynchronousDirtying) else { return };
        let is_write = kind == Kind::MappedWrite;
        if is_write {
            self.mapped_bytes += pages * self.page_bytes;
            self.large_folio_bytes += if pages > 1 { pages * self.page_bytes } else { 0 };
        }
        self.known.recorder.names.learn_size(file, inode.size_bytes);
        self.known
            .recorder
            .apply(Event::Use(Subject::File(file), Action::Fault { is_write, bytes }));
    }

    /// Returns whether the file is followed.
    fn apply_request(&mut self, open: &OpenFile, action: Action, caller: Caller) -> bool {
        let Beginning { recorder, files, .. } = &mut self.known;
        let file = files.of_open_file(recorder, open, caller);
        file.and_then(|file| recorder.apply(Event::Use(Subject::File(file), action))).is_some()
    }

    /// Returns whether any request was for a followed file.
    fn submit_aio(
        &mut self,
        words: &[u64],
        parts: &Parts,
        start: Start,
        caller: Caller,
        sink: &mut Sink,
    ) -> bool {
        let (accepted, mut is_followed) = (words[record::RESULT] as usize, false);
        self.known.recording.lost_events +=
            accepted.saturating_sub(parts.aio_requests.len()) as u64;
        for (request, vectors) in parts.aio_requests.iter().take(accepted) {
            let mut lane = None;
            if let Some((open, action)) = requests::of_aio(request, vectors) {
                let is_buffered =
                    matches!(action, Action::Transfer { mode, .. } if !mode.is_direct());
                is_followed |= self.apply_request(&open, action, caller);
                if is_buffered {
                    self.hand_over_call(start, caller.now_ns, sink);
                } else {
                    lane = self.hand_over_request(start, caller.now_ns, sink);
                }
            }
            let in_flight =
                self.aio_requests.entry((caller.process, words[record::ARGUMENTS])).or_default();
            in_flight.push_back(lane);
            if in_flight.len() > MAX_AIO_DEPTH
                && let Some(Some(oldest)) = in_flight.pop_front()
            {
                self.think.complete(oldest, words[record::THREAD], caller.now_ns);
            }
        }
        is_followed
    }

    fn take_submission(&mut self, words: &[u64], start: Start) {
        let opcode = words[record::NUMBER];
        if opcode::NOT_MODELLED.contains(&opcode) {
            return self
                .known
                .recorder
                .note_not_modelled("splice or change of a name or an attribute through io_uring");
        }
        let request =
            RingRequest { opcode, words: std::array::from_fn(|nth| words[record::REQUEST + nth]) };
        if let Some(layout) =
            self.known.sight.ring.as_ref().filter(|_| opcode::OPENS.contains(&opcode))
            && request.get(layout.open_slot) != 0
        {
            return self.known.recorder.note_not_modelled("open into a slot of io_uring");
        }
        let pending = (request, start, words[record::THREAD]);
        let replaced = self.ring_requests.insert(words[record::HANDLE_OF_REQUEST], pending);
        if replaced.is_some_and(|(it, ..)| !opcode::OPENS.contains(&it.opcode)) {
            self.known.recorder.note_not_modelled("request of io_uring that reports no completion");
        }
    }

    fn take_completion(&mut self, words: &[u64], caller: Caller, sink: &mut Sink) {
        let parts = self.parts_of(words);
        let pending = self.ring_requests.remove(&words[record::HANDLE_OF_REQUEST]);
        let (Some((request, start, thread)), Some(open), Some(layout), Ok(result)) = (
            pending,
            open_file_in(words, 0),
            &self.known.sight.ring,
            u64::try_from(words[record::RESULT] as i32),
        ) else {
            return;
        };
        if opcode::OPENS.contains(&request.opcode) {
            let flags = request.get(layout.open_flags);
            self.known.files.open(
                &mut self.known.recorder,
                &open,
                parts.folder(0),
                flags,
                result,
                caller,
            );
        } else if let Some(action) = request.action(layout, &open, result) {
            let is_direct_write =
                matches!(action, Action::Transfer { is_write: true, mode, .. } if mode.is_direct());
            let is_followed = self.apply_request(&open, action, caller);
            self.explain(if is_direct_write { result } else { 0 }, is_followed);
        }
        if let Some(lane) = self.hand_over_request(start, caller.now_ns, sink) {
            self.think.complete(lane, thread, caller.now_ns);
        }
    }

    fn hand_over_call(&mut self, start: Start, now_ns: u64, sink: &mut Sink) {
        if !self.known.recorder.names.ops.is_empty() {
            self.think.stamp(&mut self.known.recorder.names.ops, start, now_ns);
            self.hand_over(now_ns, sink);
        }
    }

    /// Returns the request's lane, if it has operations.
    fn hand_over_request(&mut self, start: Start, now_ns: u64, sink: &mut Sink) -> Option<u32> {
        let ops = Some(&mut self.known.recorder.names.ops).filter(|ops| !ops.is_empty())?;
        let lane = self.think.stamp_request(ops, start);
        self.hand_over(now_ns, sink);
        Some(lane)
    }

    fn hand_over(&mut self, now_ns: u64, sink: &mut Sink) {
        // Two cores may send their records in another order than they read the clock.
        self.time_ns =
            self.time_ns.max(now_ns.saturating_sub(*self.first_op_ns.get_or_insert(now_ns)));
        for op in self.known.recorder.names.ops.drain(..) {
            sink.push_op(FileOp { time_ns: self.time_ns, ..op });
        }
    }

    fn finish(&mut self, sink: &mut Sink) {
        let (Think { tracer, waited, .. }, known) = (&self.think, &self.known);
        sink.op_counter.tracer_ns = tracer.sum_ns;
        sink.take_doubts(known.recording.doubts(&Explained {
            processor_wait_ns: waited.sum_ns,
            tracer_delay_ns: tracer.delay_ns(known.cores),
            host_delay_ns: waited.delay_ns(known.cores),
            ..self.explained
        }));
        known.recorder.warn_of_unmodelled_calls(sink);
        if self.large_folio_bytes > (self.mapped_bytes + self.explained.followed_bytes) / 20 {
            sink.warn("capture-large-folios", || {
                format!(
                    "the program stores to mapped files that the kernel keeps in large folios, which \
                     are groups of pages. Linux writes a whole folio for one store, so the trace has \
                     {} of such writes. A cache that tracks single pages, as UBJ could, would see fewer",
                    format_size(self.large_folio_bytes)
                )
            });
        }
        let limit = match (known.shows_mappings, known.sight.sees_mapped_hits) {
            (false, _) => "this file system may not show I/O through a mapping; ext4 and XFS do",
            (_, false) => {
                "this kernel shows a read through a mapping only if the page was not in memory; Linux 6.12 shows more"
            }
            _ => return,
        };
        if self.has_mappings {
            sink.warn("capture-limits", || {
                format!("the program maps a followed file into memory, and {limit}")
            });
        }
    }
}
