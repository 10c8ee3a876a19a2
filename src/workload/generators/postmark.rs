//! Postmark: makes a pool of files, runs transactions on it, and deletes it. A transaction reads
//! or appends to one file, then creates or deletes another. It never calls fsync.

use std::ops::{Range, RangeInclusive};

use fastrand::Rng;

use super::settings::{MAX_STEPS, SEED, Settings, key};
use super::{Generator, Workload};
use crate::base::error::Result;
use crate::base::units::{GIB, MIB, SECTOR_BYTES};
use crate::trace::file_ops::{Call, Entry, FileId, FileOp, ROOT};
use crate::trace::source::{Parsed, Reader, Sink};

pub const GENERATOR: Generator = Generator {
    name: "postmark",
    about: "Postmark's churn of small files",
    keys: &[
        key("files", "1000", "files made before the transactions"),
        key("size", "500-10000", "range of file sizes; 1K-999K has the paper's mean"),
        key("transactions", "10k", "the paper ran 2k to 10k"),
        key("read", "50%", "share of transactions that read rather than append"),
        key("create", "50%", "share of transactions that create rather than delete"),
        key("io-size", "4K", "bytes per read or write, as stdio's buffer makes them"),
        key("rate", "2k", "transactions, or files made or deleted, per second of trace time"),
        SEED,
    ],
    build,
};

#[derive(Clone)]
struct Postmark {
    random: Rng,
    /// The operations of the current step.
    ops: Vec<FileOp>,
    sizes_bytes: RangeInclusive<u64>,
    io_bytes: u64,
    read_share: f64,
    create_share: f64,
    gap_ns: f64,
    /// The steps that are transactions; those before make files and those after delete them.
    transactions: Range<u64>,
    done: u64,
    /// Each file, which is named by the step that made it, and its size.
    pool: Vec<(u64, u64)>,
}

fn build(settings: &Settings) -> Result<Reader> {
    let files = settings.count("files", 1..=1_000_000)?;
    super::check_memory_for_files(files, "files")?;
    let workload = Postmark {
        random: settings.random()?,
        ops: Vec::new(),
        sizes_bytes: settings.sizes("size", 1..=256 * MIB)?,
        io_bytes: settings.size("io-size", SECTOR_BYTES..=GIB)?,
        read_share: settings.share("read")?,
        create_share: settings.share("create")?,
        gap_ns: settings.gap_ns()?,
        transactions: files..files + settings.count("transactions", 0..=MAX_STEPS)?,
        done: 0,
        pool: Vec::new(),
    };
    Ok(workload.into_file_reader())
}

fn file_of(step: u64) -> FileId {
    step + 1
}

fn named(call: Call, step: u64) -> FileOp {
    FileOp::at(call, file_of(step), Entry { folder: ROOT, number: step, digits: 1 })
}

impl Postmark {
    /// Moves `bytes` of an open file, and closes it.
    fn transfer(&mut self, call: Call, step: u64, bytes: Range<u64>) {
        for offset_bytes in bytes.clone().step_by(self.io_bytes as usize) {
            let len_bytes = (bytes.end - offset_bytes).min(self.io_bytes);
            self.ops.push(FileOp::over(call, file_of(step), offset_bytes, len_bytes));
        }
        self.ops.push(FileOp::on(Call::Close, file_of(step)));
    }

    fn create(&mut self) {
        let size_bytes = self.random.u64(self.sizes_bytes.clone());
        self.pool.push((self.done, size_bytes));
        self.ops.push(named(Call::Create, self.done));
        self.transfer(Call::Write, self.done, 0..size_bytes);
    }

    fn pick(&mut self) -> usize {
        self.random.u64(..self.pool.len() as u64) as usize
    }

    fn delete(&mut self) {
        let at = self.pick();
        self.ops.push(named(Call::Delete, self.pool.swap_remove(at).0));
    }

    fn transact(&mut self) {
        let at = self.pick();
        let ((step, size_bytes), most_bytes) = (self.pool[at], *self.sizes_bytes.end());
        self.ops.push(named(Call::Open, step));
        if self.random.f64() < self.read_share {
            self.transfer(Call::Read, step, 0..size_bytes);
        } else {
            if size_bytes < most_bytes {
                self.pool[at].1 = self.random.u64(size_bytes + 1..=most_bytes);
            }
            self.transfer(Call::Write, step, size_bytes..self.pool[at].1);
        }
        // The last file stays, so that the next transaction has one to work on.
        let creates = self.random.f64() < self.create_share || self.pool.len() == 1;
        if creates { self.create() } else { self.delete() }
    }
}

impl Workload for Postmark {
    fn step(&mut self, sink: &mut Sink) -> Parsed<bool> {
        match self.done {
            step if step < self.transactions.start => self.create(),
            step if step < self.transactions.end => self.transact(),
            _ => self.delete(),
        }
        let time_ns = (self.gap_ns * self.done as f64) as u64;
        for op in self.ops.drain(..) {
            sink.push_op(FileOp { time_ns, ..op });
            sink.count_record();
        }
        self.done += 1;
        Ok(!self.pool.is_empty())
    }
}
