//! A scheme that a user writes in a crate of their own, and what makes it one like the others.

mod adapter;
mod in_flight;
mod machine;

use std::ops::Range;
use std::task::Poll;

use adapter::Adapter;
pub use machine::{Address, Machine, Ticket};

use super::catalogue::OTHER_LOOK;
use super::design::{Code, DataMode, Design, Engine, LogPlace, Logs, Model, Sizes, Uses};
use super::{
    AwaitIo, Host, JobRunner, LastCommit, Mechanism, Recovered, Settings, TracePrefix, gate,
};
use crate::base::error::Result;
use crate::base::units::BLOCK_LEN;

/// A cache of your own. After [`add_scheme`](crate::add_scheme) it runs wherever a built-in one does.
///
/// The scheme decides where each block of 4,096 bytes is kept. ubjbench copies the data, and keeps
/// overlapping requests in order. A *transaction* is the writes between two commits. The scheme
/// promises that a crash leaves exactly the state at one commit.
///
/// No method may block. One that must wait for the device starts the I/O and returns
/// [`Poll::Pending`]. It is called again after each completion, and calls for other blocks may come
/// in between. So several reads and much background work can be in flight at once.
pub trait CacheScheme: Sized + 'static {
    /// Its name in `--schemes` and in results: up to 32 small letters, digits and dashes.
    const NAME: &'static str;
    /// It gets `--journal-size` of the device, at [`Machine::log_blocks`].
    const LOGS_ON_DEVICE: bool = false;

    /// It never reads a block of the device that it has not been asked for. `O_DIRECT` transfers
    /// may then go round it. Otherwise it gets them as ordinary ones.
    const NEVER_READS_AHEAD: bool = false;

    /// What it needs, when `--cache-size` is room for `cache_blocks`. That is at least 4.
    fn needs(cache_blocks: u64) -> Needs;

    /// Starts with an empty cache. The memory and the log may hold anything.
    fn format(machine: &mut Machine) -> Self;

    /// Starts again after a crash. Also returns the `mark` of the last commit, or 0 if there was
    /// none. Only here may the scheme call [`Machine::wait`].
    fn recover(machine: &mut Machine) -> (Self, u64);

    /// Whether an access to the block counts as a hit.
    fn holds(&self, block: u64) -> bool;

    /// Gives the place of the block's newest data.
    fn read(&mut self, machine: &mut Machine, block: u64) -> Poll<Address>;

    /// Adds the block to the running transaction, and gives the place to which its new data is
    /// copied. Unless `is_whole`, that place must hold the block's data already. The copy is not flushed.
    fn write(&mut self, machine: &mut Machine, block: u64, is_whole: bool) -> Poll<Address>;

    /// These blocks are no longer needed, and may read as any earlier data from now on. Their
    /// committed data must survive until the next commit.
    fn forget(&mut self, _machine: &mut Machine, _blocks: Range<u64>) -> Poll<()> {
        Poll::Ready(())
    }

    /// Is ready when the running transaction and `mark` would survive power loss together. No write
    /// comes until then.
    fn commit(&mut self, machine: &mut Machine, mark: u64) -> Poll<()>;

    /// Moves background work on. It is called after each batch of completions.
    fn advance(&mut self, _machine: &mut Machine) {}

    /// `--checkpoint-interval` has passed. This is the time to start sending committed data home.
    fn on_checkpoint_timer(&mut self, _machine: &mut Machine) {}

    /// Is ready when all committed data is durable at its own place on the device. It is called at
    /// the end of a run, after a warm-up and after recovery.
    fn drain(&mut self, machine: &mut Machine) -> Poll<()>;

    /// Says what is wrong, if the scheme is in a state that must never be. A crash test calls it
    /// after every step and every recovery. It may be slow.
    fn broken_invariant(&self) -> Option<String> {
        None
    }
}

/// The memory that a [`CacheScheme`] asks for.
#[derive(Debug, Clone, Copy, Default)]
pub struct Needs {
    /// Memory that a crash empties.
    pub volatile_bytes: usize,
    /// Memory that survives a crash.
    pub persistent_bytes: usize,
    /// A commit comes before a transaction would have more blocks than this.
    pub transaction_blocks: u64,
}

pub fn design<S: CacheScheme>() -> Design {
    let code = Code {
        has_cache: true,
        follows_ext4: false,
        freezes: false,
        is_added: true,
        sizes: sizes::<S>,
        mechanisms: |_| {
            let direct = S::NEVER_READS_AHEAD.then_some(Mechanism::DirectTransfer);
            [Mechanism::Commit, Mechanism::Stall, Mechanism::SplitWrite]
                .into_iter()
                .chain(direct)
                .collect()
        },
        create: create::<S>,
        recover: recover::<S>,
    };
    let log_place = if S::LOGS_ON_DEVICE { LogPlace::Device } else { LogPlace::InPlace };
    let model = Model {
        logs: Logs::Always(DataMode::Journal),
        log_place,
        min_cache_blocks: 4,
        counterpart: None,
        code,
        block_cache: None,
        on_block_traces: None,
    };
    let mut uses = Uses::CACHE_SIZE
        | Uses::COMMIT_INTERVAL
        | Uses::CHECKPOINT_INTERVAL
        | Uses::PERSISTENT_MEMORY;
    uses.set(Uses::JOURNAL_SIZE, S::LOGS_ON_DEVICE);
    Design {
        name: S::NAME,
        about: "Added by this program",
        look: OTHER_LOOK,
        uses,
        engine: Engine::Model(model),
    }
}

fn sizes<S: CacheScheme>(settings: &Settings) -> Sizes {
    let needs = S::needs(settings.cache_blocks.into());
    Sizes {
        ram_bytes: needs.volatile_bytes.next_multiple_of(BLOCK_LEN),
        pmem_bytes: needs.persistent_bytes.next_multiple_of(BLOCK_LEN),
        transaction_blocks: needs.transaction_blocks.max(1),
        held_blocks: settings.cache_blocks.into(),
    }
}

fn create<S: CacheScheme>(settings: &Settings, host: &mut Host) -> Result<Box<dyn JobRunner>> {
    let mut state = machine::State::new(settings);
    let scheme = state.lend(host, None, S::format)?;
    Ok(gate::around(Adapter::new(scheme, state, settings, false), settings))
}

fn recover<S: CacheScheme>(
    settings: &Settings,
    host: &mut Host,
    await_io: AwaitIo,
) -> Result<Recovered> {
    let mut state = machine::State::new(settings);
    let (scheme, mark) = state.lend(host, Some(await_io), S::recover)?;
    let last_commit = LastCommit { mark: TracePrefix(mark), ..LastCommit::default() };
    Ok(gate::reopened((Adapter::new(scheme, state, settings, true), last_commit), settings))
}
