//! For tests: four threads that do everything to a few small files.

use super::layout::with_block_view;
use crate::base::error::Result;
use crate::trace::file_ops::{Call, Entry, FileOp, Flags, ROOT};
use crate::trace::source::{Reader, RecordSource, Sink};
use crate::trace::{Trace, TraceOptions};

struct Listed(Vec<FileOp>);

impl RecordSource for Listed {
    fn read(&mut self, sink: &mut Sink) -> Result<bool> {
        self.0.drain(..).for_each(|op| sink.push_op(op));
        Ok(false)
    }
}

pub fn random_file_ops(seed: u64, has_direct_io: bool) -> Trace {
    let mut random = fastrand::Rng::with_seed(seed);
    let (mut files, mut ops) = ([ROOT; 6], Vec::new());
    let name = |index: usize| Entry { folder: ROOT, number: index as u64, digits: 1 };
    for step in 1..6000 {
        let (index, other) = (random.usize(..files.len()), random.usize(..files.len()));
        let (file, unit) = (files[index], [512, 4096][random.usize(..2)]);
        let over = |call, random: &mut fastrand::Rng| {
            FileOp::over(call, file, random.u64(..8) * unit, random.u64(1..4) * unit)
        };
        let direct = Flags::DIRECT.when(has_direct_io && random.u8(..3) == 0);
        let made = match random.u8(..100) {
            _ if file == ROOT => {
                files[index] = step;
                vec![FileOp::at(Call::Create, step, name(index)), FileOp::on(Call::Close, step)]
            }
            0..15 => vec![over(Call::Read, &mut random).with(direct)],
            15..55 => vec![over(Call::Write, &mut random).with(direct)],
            55..60 => vec![over(Call::Write, &mut random).with(Flags::DATA_SYNC | direct)],
            60..68 => vec![FileOp::on(Call::Fsync, file)],
            68..74 => vec![FileOp::on(Call::Fdatasync, file)],
            74..76 => vec![over(Call::Fdatasync, &mut random)],
            76..78 => vec![FileOp::on(Call::Fsync, ROOT)],
            78 => vec![FileOp::on(Call::SyncAll, ROOT)],
            79..83 => vec![FileOp::over(Call::Truncate, file, 0, random.u64(..3) * unit)],
            83..86 => vec![over(Call::Allocate, &mut random)],
            86 => vec![over(Call::PunchHole, &mut random)],
            87 => {
                let calls = [Call::ZeroRange, Call::CollapseRange, Call::InsertRange];
                vec![FileOp::over(calls[random.usize(..3)], file, random.u64(..4) * 4096, 4096)]
            }
            88 => {
                let waits = Flags::WAITS.when(random.bool());
                vec![over(Call::StartWriteBack, &mut random).with(waits)]
            }
            89 => vec![FileOp::on(Call::Evict, file)],
            90..94 if other != index => {
                let replaced = std::mem::replace(&mut files[other], file);
                files[index] = ROOT;
                vec![FileOp {
                    to: name(other),
                    other: replaced,
                    ..FileOp::at(Call::Rename, file, name(index))
                }]
            }
            _ => vec![FileOp::at(Call::Delete, std::mem::take(&mut files[index]), name(index))],
        };
        let (thread, time_ns, think_ns) =
            (random.u32(..4), step * 200_000_000, random.u64(..20_000));
        ops.extend(made.into_iter().map(|op| FileOp { thread, time_ns, think_ns, ..op }));
    }
    let reader = with_block_view(Reader::of_file_ops("generated", move || Ok(Listed(ops.clone()))));
    Trace::scan("random", reader, Vec::new(), &TraceOptions::default(), &mut ()).unwrap()
}
