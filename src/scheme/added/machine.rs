//! The memory and the device, as a user's scheme sees them.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, Location, catch_unwind, resume_unwind};

use super::in_flight::{Access, InFlight};
use crate::base::error::{Error, Result};
use crate::base::units::{BLOCK_BYTES, BLOCK_LEN};
use crate::pmem::{Region, Segment};
use crate::scheme::{AwaitIo, Host, Io, Purpose, Settings};
use crate::trace::Op;

/// A place in memory, in bytes from its start. A block's place is a multiple of 4,096.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Address {
    /// In the memory that a crash empties.
    Volatile(usize),
    /// In the memory that survives a crash.
    Persistent(usize),
}

/// Stands for an operation of the device. Transfers of neighbouring blocks may share one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Ticket(u64);

pub struct State {
    settings: Settings,
    /// The sizes of the two memories, by `Region`.
    lens: [usize; 2],
    last_ticket: u64,
    in_flight: InFlight,
    failure: Option<Error>,
}

/// Unwinds the scheme's call after a failure, which `State` keeps.
struct Stopped;

impl State {
    pub fn new(settings: &Settings) -> Self {
        let sizes = settings.sizes();
        Self {
            settings: settings.clone(),
            lens: [sizes.ram_bytes, sizes.pmem_bytes],
            last_ticket: 0,
            in_flight: InFlight::new([sizes.ram_bytes, settings.pool_offset + sizes.pmem_bytes]),
            failure: None,
        }
    }

    /// A fault that the scheme meets ends the run, so its own methods need no error path.
    #[inline]
    pub fn lend<T>(
        &mut self,
        host: &mut Host,
        await_io: Option<AwaitIo>,
        work: impl FnOnce(&mut Machine) -> T,
    ) -> Result<T> {
        // What `format` or `recover` left in flight may have been awaited with no word to us.
        if host.io.outstanding() == 0 && !self.in_flight.tickets.is_empty() {
            self.in_flight.clear();
        }
        let mut machine = Machine { host, state: self, await_io: await_io.map(|it| it as AwaitIo) };
        let outcome = catch_unwind(AssertUnwindSafe(|| work(&mut machine)));
        match (self.failure.take(), outcome) {
            (Some(error), _) => Err(error),
            (None, Ok(value)) => Ok(value),
            (None, Err(panic)) => resume_unwind(panic),
        }
    }

    pub fn completed(&mut self, io: &Io) {
        self.in_flight.remove(io);
    }

    /// Whether the device is reading the block, or a part of the log that may hold it.
    pub fn may_be_reading(&self, block: u64) -> bool {
        self.in_flight.is_reading_any(block..block + 1)
            || self.settings.log_blocks().is_some_and(|log| self.in_flight.is_reading_any(log))
    }

    /// The memory at `address`, if the device does not hold it.
    #[inline]
    #[track_caller]
    pub fn borrow(&self, access: Access, address: Address, len: usize) -> Result<Segment> {
        let segment = self.segment(address, len);
        if self.in_flight.allows(access, segment) {
            return Ok(segment);
        }
        Err(Error::failed(format!(
            "the scheme used {len} bytes at {address:?} while the device was still working on them; return Poll::Pending until the ticket is done"
        )))
    }

    #[inline]
    #[track_caller]
    fn segment(&self, address: Address, len: usize) -> Segment {
        let (region, offset, base) = match address {
            Address::Volatile(offset) => (Region::Volatile, offset, 0),
            Address::Persistent(offset) => (Region::Persistent, offset, self.settings.pool_offset),
        };
        let is_inside =
            offset.checked_add(len).is_some_and(|end| end <= self.lens[region as usize]);
        assert!(
            is_inside,
            "{len} bytes at {address:?} are outside the memory that `needs` asked for"
        );
        Segment { region, offset: base + offset, len }
    }
}

/// Everything that a [`CacheScheme`](crate::CacheScheme) can touch. It has no clock, so the same code
/// runs on a real drive, on a simulated one and in a crash test.
///
/// Every method panics on an address or a block that is out of bounds.
///
/// A method does not return if the device or the pool fails, or if the memory that it is given
/// belongs to the device. It unwinds the scheme's call, and the run ends with an error.
pub struct Machine<'a> {
    host: &'a mut Host,
    state: &'a mut State,
    await_io: Option<AwaitIo<'a>>,
}

impl Machine<'_> {
    /// `--cache-size`, in blocks.
    pub fn cache_blocks(&self) -> u64 {
        self.state.settings.cache_blocks.into()
    }

    /// The blocks of the device that are the scheme's own. Empty without `LOGS_ON_DEVICE`.
    pub fn log_blocks(&self) -> Range<u64> {
        self.state.settings.log_blocks().unwrap_or_default()
    }

    /// It differs from run to run. Store it in a log, to tell your records from those of an earlier run.
    pub fn run_id(&self) -> u64 {
        self.state.settings.run_id
    }

    /// Reads the scheme's own records.
    #[track_caller]
    pub fn load(&mut self, from: Address, len: usize) -> &[u8] {
        let from = self.borrow(Access::Look, from, len);
        self.host.memory.peek(from)
    }

    /// Writes the scheme's own records. In persistent memory, a crash may keep or lose each aligned
    /// 8 bytes, until a flush and then a fence.
    #[track_caller]
    pub fn store(&mut self, to: Address, bytes: &[u8]) {
        let (to, memory) = (self.borrow(Access::Change, to, bytes.len()), &mut self.host.memory);
        let traffic = if to.region == Region::Volatile {
            &mut memory.ram_traffic
        } else {
            &mut memory.pmem.traffic
        };
        traffic.written_bytes += bytes.len() as u64;
        memory.poke(to, bytes);
    }

    /// Copies a block of data. A simulated run counts the copy and may leave it out.
    #[track_caller]
    pub fn copy_block(&mut self, from: Address, to: Address) {
        let from = self.borrow(Access::Look, from, BLOCK_LEN);
        let to = self.borrow(Access::Change, to, BLOCK_LEN);
        self.host.memory.copy(from, to);
    }

    /// Starts to write back the cache lines of a range of persistent memory. It does nothing to volatile memory.
    #[track_caller]
    pub fn flush(&mut self, address: Address, len: usize) {
        if self.state.segment(address, len).region == Region::Persistent {
            let segment = self.borrow(Access::Look, address, len);
            self.host.memory.pmem.flush(segment.offset, len);
        }
    }

    /// Returns when everything flushed so far is durable.
    #[track_caller]
    pub fn fence(&mut self) {
        if let Err(error) = self.host.memory.pmem.fence() {
            self.stop(error);
        }
    }

    /// Starts to read a block. The memory belongs to the device until the ticket is done.
    #[track_caller]
    pub fn read_device(&mut self, block: u64, to: Address) -> Ticket {
        self.transfer(Op::Read, block, to)
    }

    /// Starts to write a block. The memory may not change until the ticket is done. No other
    /// operation on that block may be in flight, as the device keeps no order.
    #[track_caller]
    pub fn write_device(&mut self, block: u64, from: Address) -> Ticket {
        self.transfer(Op::Write, block, from)
    }

    /// Starts to make durable every write that is done already.
    #[track_caller]
    pub fn flush_device(&mut self) -> Ticket {
        let purpose = self.new_ticket(false);
        self.host.io.flush(purpose);
        Ticket(self.state.last_ticket)
    }

    /// Whether the device has finished that operation.
    pub fn is_done(&self, ticket: Ticket) -> bool {
        !self.state.in_flight.tickets.contains(&ticket.0)
    }

    /// Returns when every operation is done. It panics outside `recover`.
    #[track_caller]
    pub fn wait(&mut self) {
        let await_io =
            self.await_io.as_mut().expect("only `recover` may wait; return Poll::Pending instead");
        if let Err(error) = await_io(self.host) {
            self.stop(error);
        }
        self.state.in_flight.clear();
    }

    /// If the scheme went on, it would act on data that was never read or never made durable.
    #[cold]
    fn stop(&mut self, error: Error) -> ! {
        let error = self.state.failure.get_or_insert(error);
        if cfg!(panic = "unwind") { resume_unwind(Box::new(Stopped)) } else { panic!("{error}") }
    }

    #[inline]
    #[track_caller]
    fn borrow(&mut self, access: Access, address: Address, len: usize) -> Segment {
        match self.state.borrow(access, address, len) {
            Ok(segment) => segment,
            Err(error) => self.stop(error.at(Location::caller())),
        }
    }

    fn new_ticket(&mut self, is_log: bool) -> Purpose {
        self.state.last_ticket += 1;
        self.state.in_flight.tickets.insert(self.state.last_ticket);
        Purpose::Ticket { number: self.state.last_ticket, is_log }
    }

    #[track_caller]
    fn transfer(&mut self, op: Op, block: u64, address: Address) -> Ticket {
        let access = if op == Op::Read { Access::Change } else { Access::Look };
        let (memory, is_log) =
            (self.borrow(access, address, BLOCK_LEN), self.log_blocks().contains(&block));
        assert!(
            is_log || block < self.state.settings.journal_first_block,
            "block {block} is outside the scheme's part of the device"
        );
        assert!(
            memory.offset.is_multiple_of(BLOCK_LEN),
            "{address:?} is not a multiple of {BLOCK_BYTES}"
        );
        let last = Purpose::Ticket { number: self.state.last_ticket, is_log };
        let purpose =
            if self.host.io.would_merge(op, block, last) { last } else { self.new_ticket(is_log) };
        self.host.io.transfer(op, block, memory, purpose);
        self.state.in_flight.add_transfer(op, block, memory);
        Ticket(self.state.last_ticket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::crash::Sizes;
    use crate::pmem::Memory;
    use crate::scheme::{DataMode, Kind, Payload};

    #[test]
    fn a_scheme_does_not_go_on_after_a_failed_read() {
        let trace = crate::workload::random_file_ops(1, false);
        let settings = Sizes::default().usual_settings(Kind::JOURNAL, DataMode::Journal, 1, &trace);
        let memory = Memory::anonymous(settings.ram_bytes(), 0).unwrap();
        let mut host = Host::new(memory, Payload::new(1));
        let mut went_on = false;
        let mut fail = |_: &mut Host| Err(Error::failed("a read failed"));
        let outcome = State::new(&settings).lend(&mut host, Some(&mut fail), |machine| {
            machine.read_device(0, Address::Volatile(0));
            machine.wait();
            went_on = true;
        });
        assert_eq!((outcome.unwrap_err().to_string().as_str(), went_on), ("a read failed", false));
    }
}
