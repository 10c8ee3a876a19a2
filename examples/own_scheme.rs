//! A scheme of your own: a volatile cache, and a redo log in persistent memory that goes home when
//! it is half full. With no arguments this crash-tests it and compares it with UBJ. With arguments
//! it is the whole `ubjbench` command, as in `own_scheme compare gen:varmail --schemes redo,ubj`.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::task::{Poll, ready};

use ubjbench::Address::{self, Persistent, Volatile};
use ubjbench::{CacheScheme, Machine, Needs, Ticket};

const BLOCK: usize = 4096;

/// Persistent memory holds the log's length, then the tags, then the entries. A tag has the number
/// of an entry's block and the mark of its commit. Tag 0 keeps the mark of an empty log.
#[derive(Default)]
pub struct Redo {
    size: usize,
    /// A block can be in one slot only. With it is the read that fills the slot.
    slots: Vec<Option<(u64, Ticket)>>,
    /// The newest entry of each block in the log.
    entries: BTreeMap<u64, usize>,
    committed: usize,
    used: usize,
    writes: Vec<Ticket>,
    flush: Option<Ticket>,
}

fn put(machine: &mut Machine, word: usize, value: u64) {
    machine.store(Persistent(8 * word), &value.to_le_bytes());
    machine.flush(Persistent(8 * word), 8);
}

fn get(machine: &mut Machine, word: usize) -> u64 {
    u64::from_le_bytes(machine.load(Persistent(8 * word), 8).try_into().expect("8 bytes"))
}

fn done(machine: &Machine, tickets: &[Ticket]) -> Poll<()> {
    if tickets.iter().all(|it| machine.is_done(*it)) { Poll::Ready(()) } else { Poll::Pending }
}

impl Redo {
    fn new(machine: &Machine) -> Self {
        let size = machine.cache_blocks() as usize / 2;
        Self { size, slots: vec![None; size], ..Self::default() }
    }

    fn entry(&self, index: usize) -> Address {
        Persistent((self.size / 256 + index) * BLOCK)
    }

    fn publish(&mut self, machine: &mut Machine, length: usize, mark: u64) {
        put(machine, 2 * length + 1, mark);
        machine.fence(); // Take this out, and the crash test fails.
        put(machine, 0, length as u64);
        machine.fence();
        (self.committed, self.used) = (length, length);
    }
}

impl CacheScheme for Redo {
    const NAME: &str = "redo";
    const NEVER_READS_AHEAD: bool = true;

    fn needs(cache_blocks: u64) -> Needs {
        let size = cache_blocks as usize / 2;
        let (volatile_bytes, persistent_bytes) = (size * BLOCK, (size / 256 + 1 + size) * BLOCK);
        Needs { volatile_bytes, persistent_bytes, transaction_blocks: size as u64 / 2 }
    }

    fn format(machine: &mut Machine) -> Self {
        let mut redo = Self::new(machine);
        redo.publish(machine, 0, 0);
        redo
    }

    fn recover(machine: &mut Machine) -> (Self, u64) {
        let used = get(machine, 0) as usize;
        let entries = (1..=used).map(|index| (get(machine, 2 * index), index)).collect();
        (Self { entries, used, committed: used, ..Self::new(machine) }, get(machine, 2 * used + 1))
    }

    fn holds(&self, block: u64) -> bool {
        let slot = self.slots[block as usize % self.size];
        self.entries.contains_key(&block) || slot.is_some_and(|it| it.0 == block)
    }

    fn read(&mut self, machine: &mut Machine, block: u64) -> Poll<Address> {
        let slot = block as usize % self.size;
        if let Some(index) = self.entries.get(&block) {
            return Poll::Ready(self.entry(*index));
        }
        ready!(done(machine, self.slots[slot].map(|it| it.1).as_slice()));
        if !self.holds(block) {
            self.slots[slot] = Some((block, machine.read_device(block, Volatile(slot * BLOCK))));
            return Poll::Pending;
        }
        Poll::Ready(Volatile(slot * BLOCK))
    }

    fn write(&mut self, machine: &mut Machine, block: u64, is_whole: bool) -> Poll<Address> {
        if self.used == self.committed && self.used > self.size / 2 {
            ready!(self.drain(machine));
        }
        if self.entries.get(&block).is_none_or(|index| *index <= self.committed) {
            if !is_whole {
                let old = ready!(self.read(machine, block));
                machine.copy_block(old, self.entry(self.used + 1));
            }
            self.slots[block as usize % self.size].take_if(|it| it.0 == block);
            self.used += 1;
            self.entries.insert(block, self.used);
            put(machine, 2 * self.used, block);
        }
        Poll::Ready(self.entry(self.entries[&block]))
    }

    fn commit(&mut self, machine: &mut Machine, mark: u64) -> Poll<()> {
        machine.flush(self.entry(self.committed + 1), (self.used - self.committed) * BLOCK);
        self.publish(machine, self.used, mark);
        Poll::Ready(())
    }

    fn drain(&mut self, machine: &mut Machine) -> Poll<()> {
        if self.writes.is_empty() {
            let write = |(&block, &index)| machine.write_device(block, self.entry(index));
            self.writes = self.entries.iter().map(write).collect();
        }
        ready!(done(machine, &self.writes));
        let flush = *self.flush.get_or_insert_with(|| machine.flush_device());
        ready!(done(machine, &[flush]));
        let mark = get(machine, 2 * self.used + 1);
        self.publish(machine, 0, mark);
        (self.entries, self.writes, self.flush) = Default::default();
        Poll::Ready(())
    }
}

fn main() -> Result<ExitCode, ubjbench::Error> {
    if std::env::args().len() > 1 {
        return Ok(ubjbench::run_command_line_with::<Redo>());
    }
    ubjbench::add_scheme::<Redo>()?;
    let states = ubjbench::crash_test_scheme("redo", "gen:varmail", 3000, 1)?;
    println!("redo kept its promise in {states} crash states.\n");
    let flags = "--schemes ubj,redo --target sim --cache-size 50% --pace program --verify";
    println!("{}", ubjbench::compare("gen:varmail", &Vec::from_iter(flags.split(' ')))?);
    Ok(ExitCode::SUCCESS)
}
