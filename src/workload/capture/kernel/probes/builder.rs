//! The steps that every probe shares.

use std::io;
use std::ops::{Deref, DerefMut};

use super::super::bpf::Reg::*;
use super::super::bpf::{Alu, Btf, Code, Field, Helper, Label, Operand, Reg, Test};
use super::super::record::{self, Kind};
use super::{LOST_EVENTS, Maps, state};

/// The tracepoint's arguments.
pub const CONTEXT: Reg = R6;
/// The value of the followed thread. R8 and R9 are left for each step's own use.
pub const STATE: Reg = R7;
/// A place on the stack, for `peek`.
const PEEKED: i32 = -8;

const PF_IO_WORKER: i32 = 0x10;
const CREATE_IF_MISSING: i32 = 1;
/// ubjbench looks at the ring by itself, which costs the program less than waking it.
const RING_NO_WAKEUP: i32 = 1;

pub struct Probe<'a> {
    code: Code,
    pub btf: &'a Btf,
    pub maps: &'a Maps<'a>,
    pub end: Label,
    /// The first field that the kernel turned out to lack.
    missing: Option<String>,
}

impl Deref for Probe<'_> {
    type Target = Code;

    fn deref(&self) -> &Code {
        &self.code
    }
}

impl DerefMut for Probe<'_> {
    fn deref_mut(&mut self) -> &mut Code {
        &mut self.code
    }
}

pub fn bytes_of(words: usize) -> i32 {
    8 * words as i32
}

impl<'a> Probe<'a> {
    pub fn new(btf: &'a Btf, maps: &'a Maps) -> Self {
        let mut code = Code::default();
        code.set(CONTEXT, R1);
        Self { end: code.label(), code, btf, maps, missing: None }
    }

    pub fn finish(mut self) -> io::Result<Vec<u64>> {
        if let Some(path) = self.missing {
            return Err(io::Error::other(format!("it has no {path}")));
        }
        self.code.place(self.end);
        Ok(self.code.finish())
    }

    /// `paths` may have several names with a space between them, for different kernels.
    pub fn field(&mut self, paths: &str) -> Field {
        let found = paths.split(' ').find_map(|path| self.btf.field(path));
        if found.is_none() {
            self.missing.get_or_insert_with(|| paths.into());
        }
        found.unwrap_or_default()
    }

    pub fn end_if(&mut self, reg: Reg, test: Test, operand: impl Into<Operand>) {
        self.code.jump_if(reg, test, operand, self.end);
    }

    /// Skips the steps of `then` if the test holds.
    pub fn unless(
        &mut self,
        reg: Reg,
        test: Test,
        operand: impl Into<Operand>,
        then: impl FnOnce(&mut Self),
    ) {
        let after = self.label();
        self.jump_if(reg, test, operand, after);
        then(self);
        self.place(after);
    }

    /// Reads a word of the thread's value.
    pub fn get(&mut self, to: Reg, word: usize) {
        self.load(to, STATE, bytes_of(word), 8);
    }

    pub fn put(&mut self, word: usize, operand: impl Into<Operand>) {
        self.store(STATE, bytes_of(word), operand);
    }

    /// It changes R1.
    pub fn copy(&mut self, to_word: usize, from_word: usize) {
        self.get(R1, from_word);
        self.put(to_word, R1);
    }

    /// It changes R1.
    pub fn add_to(&mut self, word: usize, amount: Reg) {
        self.get(R1, word);
        self.alu(Alu::Add, R1, amount);
        self.put(word, R1);
    }

    /// Reads a field through a pointer whose type the verifier knows, such as that of a task.
    pub fn member(&mut self, to: Reg, base: Reg, paths: &str) {
        let field = self.field(paths);
        self.load(to, base, field.offset, field.bytes);
    }

    pub fn task_argument(&mut self, to: Reg, nth: usize) {
        self.load(to, CONTEXT, bytes_of(nth), 8);
    }

    /// An argument of the tracepoint as a plain number, whatever its type is on this kernel.
    pub fn argument(&mut self, to: Reg, nth: usize) {
        self.peek_at(to, CONTEXT, Field { offset: bytes_of(nth), bytes: 8 });
    }

    /// Reads a field through any address. A bad address gives zero. Like every step that calls a
    /// helper, it changes R0 to R5.
    pub fn peek(&mut self, to: Reg, base: Reg, paths: &str) {
        let field = self.field(paths);
        self.peek_at(to, base, field);
    }

    pub fn peek_at(&mut self, to: Reg, base: Reg, field: Field) {
        self.read_into(R10, PEEKED, base, field, Helper::ReadKernel);
        self.load(to, R10, PEEKED, 8);
    }

    /// As `peek`, into a word of the thread's value.
    pub fn peek_into(&mut self, word: usize, base: Reg, paths: &str) {
        let field = self.field(paths);
        let field = Field { bytes: field.bytes.min(8), ..field };
        self.read_into(STATE, bytes_of(word), base, field, Helper::ReadKernel);
    }

    pub fn read_into(&mut self, to: Reg, offset: i32, base: Reg, field: Field, helper: Helper) {
        self.set_address(R3, base, field.offset);
        self.store(to, offset, 0);
        self.set_address(R1, to, offset);
        self.set(R2, field.bytes as i32);
        self.call(helper);
    }

    /// Leaves the task's value in R0, or zero.
    pub fn state_of(&mut self, task: Reg, creates: bool) {
        self.set(R2, task);
        self.code.set_map(R1, self.maps.tasks);
        self.set(R3, 0);
        self.set(R4, if creates { CREATE_IF_MISSING } else { 0 });
        self.call(Helper::TaskStorage);
    }

    /// Ends the probe unless the current thread is followed. Leaves the task in R9.
    ///
    /// ubjbench can mark only the first thread of a running process. The others take that over here.
    pub fn enter_current_thread(&mut self) {
        self.call(Helper::CurrentTask);
        self.set(R9, R0);
        self.state_of(R9, false);
        self.unless(R0, Test::Differs, 0, |probe| {
            probe.member(R8, R9, "task_struct.group_leader");
            probe.state_of(R8, false);
            probe.end_if(R0, Test::Equal, 0);
            probe.load(R8, R0, bytes_of(state::PROCESS), 8);
            probe.create_state(R9);
            probe.store(R0, bytes_of(state::PROCESS), R8);
        });
        self.set(STATE, R0);
    }

    /// Leaves the new value in R0.
    pub fn create_state(&mut self, task: Reg) {
        self.state_of(task, true);
        self.unless(R0, Test::Differs, 0, |probe| {
            probe.count(LOST_EVENTS);
            probe.code.jump(probe.end);
        });
    }

    /// Jumps if the task is one of io_uring's own threads, which make no system calls.
    pub fn jump_if_io_worker(&mut self, task: Reg, to: Label) {
        self.member(R1, task, "task_struct.flags");
        self.jump_if(R1, Test::SharesBit, PF_IO_WORKER, to);
    }

    pub fn count(&mut self, shared_word: usize) {
        self.code.set_map_value(R1, self.maps.shared);
        self.set(R2, 1);
        self.add_atomically(R1, bytes_of(shared_word), R2);
    }

    /// Fills in the start of the record at the word `at`.
    pub fn begin_record(&mut self, at: usize, kind: Kind) {
        self.put(at + record::KIND, kind as i32);
        self.call(Helper::ThreadId);
        self.keep_low_half(R0);
        self.put(at + record::THREAD, R0);
        self.call(Helper::NowNs);
        self.put(at + record::START_NS, R0);
        self.put(at + record::END_NS, R0);
        self.copy(at + record::PROCESS, state::PROCESS);
        self.copy(at + record::FREE_NS, state::FREE_NS);
        self.copy(at + record::WAKER, state::WAKER);
        self.copy(at + record::EXCUSED_NS, state::EXCUSED_NS);
    }

    /// The thread's next think time starts at the end of this record.
    pub fn end_record(&mut self, at: usize) {
        self.copy(at + record::WAITED_NS, state::WAITED_NS);
        self.copy(state::FREE_NS, at + record::END_NS);
        self.copy(state::WAKER, at + record::THREAD);
        self.put(state::EXCUSED_NS, 0);
        self.put(state::WAITED_NS, 0);
    }

    pub fn send(&mut self, at: usize, len_bytes: impl Into<Operand>) {
        self.set(R3, len_bytes);
        self.code.set_map(R1, self.maps.ring);
        self.set_address(R2, STATE, bytes_of(at));
        self.set(R4, RING_NO_WAKEUP);
        self.call(Helper::RingOutput);
        self.unless(R0, Test::Equal, 0, |probe| probe.count(LOST_EVENTS));
    }

    /// Ends and sends the record at `state::OTHER`, up to the word `words`.
    pub fn send_other(&mut self, words: usize) {
        self.end_record(state::OTHER);
        self.send(state::OTHER, bytes_of(words));
    }

    /// Runs `body` at most `limit` times. It finds the count so far at `counter` on the stack.
    pub fn repeat(&mut self, counter: i32, limit: i32, body: impl FnOnce(&mut Self)) {
        let again = self.label();
        // Older verifiers track a number on the stack only if it came from a register.
        self.set(R1, 0);
        self.store(R10, counter, R1);
        self.place(again);
        body(self);
        self.load(R1, R10, counter, 8);
        self.alu(Alu::Add, R1, 1);
        self.store(R10, counter, R1);
        self.jump_if(R1, Test::Below, limit, again);
    }
}
