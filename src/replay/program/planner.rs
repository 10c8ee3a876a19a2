//! Works out, ahead of the timed loop, what each operation costs and whom it waits for.

use crate::base::error::Result;
use crate::base::range_map::RangeMap;
use crate::replay::step::{Action, Operation, Start, Step};
use crate::spec::call_costs::{CallCosts, Cost, FIRST_COSTS};
use crate::trace::file_ops::{
    Call, FileOp, Flags, OpKind, Order, Progress, ROOT, Tree, add_latest,
};
use crate::trace::{Command, Op, changed_in_use};
use crate::workload::Mount;

pub struct Planner {
    costs: CallCosts,
    tree: Tree,
    /// `None` with one thread.
    order: Option<Order>,
    /// Who last wrote or freed each block of data. The layout gave out blocks in the trace's order.
    holders: RangeMap<Progress>,
    awaited: Vec<Progress>,
    /// When this pass over the trace starts, for its rate limits.
    pass_start_ns: u64,
}

impl Planner {
    pub fn new(mut costs: CallCosts, threads: u32, mount: Option<Mount>) -> Self {
        // A log that absorbs a sync does so in the caller's thread, and sends nothing to the device.
        if mount.is_some_and(|mount| mount.absorbs_syncs) {
            costs.times_ns[FIRST_COSTS..].fill(0);
        }
        let order = (threads > 1).then(Order::default);
        Self {
            costs,
            tree: Tree::default(),
            order,
            holders: RangeMap::default(),
            awaited: Vec::new(),
            pass_start_ns: 0,
        }
    }

    /// The next pass finds the files as the first did.
    pub fn start_again(&mut self, pass_ns: u64) {
        (self.tree, self.pass_start_ns) =
            (Tree::default(), self.pass_start_ns.saturating_add(pass_ns));
    }

    /// Makes one operation of the steps from `first` on.
    pub fn enclose(&mut self, op: &FileOp, steps: &mut Vec<Step>, first: usize) -> Result<()> {
        let sizes_bytes = |tree: &Tree| tree.size_bytes(op.file) + tree.size_bytes(op.other);
        let before_bytes = sizes_bytes(&self.tree);
        self.tree.apply(op).map_err(|_| changed_in_use())?;
        // The layout's own last write-back is no call of the program's.
        let kind = OpKind::of(op).filter(|_| (op.call, op.file) != (Call::StartWriteBack, ROOT));
        let operation = Operation {
            thread: op.thread,
            kind,
            bytes: op.moved_bytes(),
            start: match op.flags.has(Flags::NOT_BEFORE) {
                true => Start::NotBefore { ns: op.think_ns.saturating_add(self.pass_start_ns) },
                false => Start::AfterThinking { ns: op.think_ns },
            },
            cost_ns: kind.map_or(0, |_| {
                let call_ns = self.costs.of(op, before_bytes, sizes_bytes(&self.tree));
                call_ns.saturating_add(self.write_back_ns(&steps[first..]))
            }),
            commit_ns: self.costs.times_ns[Cost::Commit as usize],
            is_counted: op.is_counted(),
        };
        let cause = self.order.as_ref().and_then(|order| order.cause_of(op));
        self.find_awaited(op, &steps[first..]);
        let head = std::iter::once(Action::Begin(operation))
            .chain(cause.map(Action::AwaitCause))
            .chain(self.awaited.drain(..).map(Action::Await));
        steps.splice(first..first, head.map(Step::from));
        steps.push(Action::End.into());
        Ok(())
    }

    /// Metadata that changes after the data has gone records that data's new blocks.
    fn write_back_ns(&self, steps: &[Step]) -> u64 {
        let (mut blocks, mut allocates) = (0, false);
        for step in steps {
            let Action::Job(job) = &step.action else { continue };
            if job.command == Command::WriteBack {
                blocks += job.blocks().end - job.blocks().start;
            }
            allocates |= blocks > 0 && job.op() == Op::Write && job.meta;
        }
        self.costs.of_write_back(blocks, allocates)
    }

    fn find_awaited(&mut self, op: &FileOp, steps: &[Step]) {
        let Some(order) = &mut self.order else { return };
        self.awaited.append(order.add(op, &self.tree));
        let end = order.end_of(op);
        let done = Progress { steps: end.steps - u64::from(op.is_sync()), ..end };
        for step in steps {
            let Action::Job(job) = &step.action else { continue };
            if job.op() == Op::Read {
                continue;
            }
            for (_, holder) in
                self.holders.within(job.blocks()).filter(|(_, it)| it.thread != op.thread)
            {
                add_latest(&mut self.awaited, holder);
            }
            if job.op() == Op::Write && !job.meta || matches!(job.command, Command::Forget { .. }) {
                self.holders.set(job.blocks(), done);
            }
        }
    }
}
