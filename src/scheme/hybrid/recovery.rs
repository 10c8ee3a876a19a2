//! Recovery: each block with cells is read from home, gets those sectors, and is written back.

use super::Hybrid;
use super::cells::Cells;
use crate::base::error::Result;
use crate::base::units::{SECTOR_LEN, SECTORS_PER_BLOCK};
use crate::scheme::cache::VOLATILE;
use crate::scheme::{AwaitIo, Host, LastCommit, Purpose, Settings};
use crate::trace::Op;

const MOST_BATCH_BLOCKS: u32 = 1024;

impl Hybrid {
    pub(super) fn recover(
        settings: &Settings,
        host: &mut Host,
        await_io: AwaitIo,
    ) -> Result<(Self, LastCommit)> {
        let mut cells = Cells::new(settings);
        let found = cells.load(host)?;
        let block_of = |sector: u64| sector / SECTORS_PER_BLOCK;
        let blocks = Vec::from_iter(found.chunk_by(|a, b| block_of(a.0) == block_of(b.0)));
        for batch in blocks.chunks(settings.slots().min(MOST_BATCH_BLOCKS) as usize) {
            for (sectors, slot) in batch.iter().zip(0..) {
                if sectors.len() < SECTORS_PER_BLOCK as usize {
                    let block = block_of(sectors[0].0);
                    host.io.transfer(Op::Read, block, VOLATILE.of(slot), Purpose::Awaited);
                }
            }
            await_io(host)?;
            for (sectors, slot) in batch.iter().zip(0..) {
                for (sector, cell) in *sectors {
                    let skip = (sector % SECTORS_PER_BLOCK) as usize * SECTOR_LEN;
                    host.memory.copy(cells.data(*cell), VOLATILE.of(slot).part(skip, SECTOR_LEN));
                }
                let block = block_of(sectors[0].0);
                host.io.transfer(Op::Write, block, VOLATILE.of(slot), Purpose::Awaited);
            }
            await_io(host)?;
        }
        if !found.is_empty() {
            host.io.flush(Purpose::Awaited);
            await_io(host)?;
            cells.erase(host, &Vec::from_iter(found.iter().map(|it| it.1)))?;
        }
        let (transaction, mark) = (cells.commits, cells.mark);
        let last_commit = LastCommit { transaction, mark, blocks_to_redo: blocks.len() as u64 };
        Ok((Self::over(cells, settings), last_commit))
    }
}
