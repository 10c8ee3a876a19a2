//! The parts that the sync of one file is made of: write-backs, a commit if it is needed, and a
//! flush of the device. Each passes the gate in its turn, and then waits here, out of the way.

use super::{Cache, Cause, Store, Ticket, Work};
use crate::base::error::Result;
use crate::scheme::{Host, Job, JobId, Purpose};
use crate::trace::Role;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Awaited {
    /// The commit that starts next.
    Wanted,
    Commit(Ticket),
    Nothing,
}

struct Pending {
    id: JobId,
    ordinal: u64,
    inode: u32,
    commit: Awaited,
    /// For a write-back, the blocks that may not be at home yet.
    blocks: Option<std::ops::Range<u64>>,
    needs_flush: bool,
    is_flushing: bool,
}

#[derive(Default)]
pub struct FileSyncs {
    /// By inode: its last change that an fsync, and then an fdatasync, must commit. ext4 keeps the
    /// same in `i_sync_tid` and `i_datasync_tid`.
    changes: Vec<[u64; 2]>,
    /// By inode: the last request that sent its data to the device.
    sent: Vec<u64>,
    /// In trace order.
    pending: Vec<Pending>,
    /// Flushes that are asked for meanwhile share the next one, as in the block layer.
    pub is_flushing: bool,
}

impl FileSyncs {
    #[inline]
    pub fn note_change(&mut self, job: &Job, data_too: bool) {
        let inode = job.inode as usize;
        self.changes.resize(self.changes.len().max(inode + 1), [0; 2]);
        self.changes[inode][..=usize::from(data_too)].fill(job.ordinal);
    }

    pub fn note_sent(&mut self, job: &Job) {
        let inode = job.inode as usize;
        self.sent.resize(self.sent.len().max(inode + 1), 0);
        self.sent[inode] = job.ordinal;
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.pending.is_empty()
    }

    pub fn commit_started(&mut self, ticket: Ticket) {
        for sync in self.pending.iter_mut().filter(|it| it.commit == Awaited::Wanted) {
            sync.commit = Awaited::Commit(ticket);
        }
    }

    pub fn start_flush(&mut self, host: &mut Host) {
        self.is_flushing = true;
        host.io.flush(Purpose::SyncFlush);
    }

    pub fn flushed(&mut self, host: &mut Host) {
        self.is_flushing = false;
        host.finished.extend(self.pending.extract_if(.., |it| it.is_flushing).map(|it| it.id));
    }
}

impl<S: Store> Cache<S> {
    /// Returns false if the job must wait at the gate.
    pub(super) fn start_file_sync(&mut self, host: &mut Host, work: &Work) -> Result<bool> {
        let Job { id, ordinal, inode, role, .. } = work.job;
        let mut sync = Pending {
            id,
            ordinal,
            inode,
            commit: Awaited::Nothing,
            blocks: None,
            needs_flush: false,
            is_flushing: false,
        };
        match role {
            Role::Evict => {
                super::evict::drop_clean(&mut self.store, &work.job.blocks());
                host.finished.push(id);
                return Ok(true);
            }
            Role::WriteBack { waits } => {
                let Some(needs_commit) = self.store.write_back(host, work.job.blocks(), waits)?
                else {
                    return Ok(false);
                };
                if !waits {
                    host.finished.push(id);
                    return Ok(true);
                }
                self.store.note_synced_blocks(host, inode, work.job.blocks());
                sync.blocks = Some(work.job.blocks());
                sync.commit = if needs_commit { Awaited::Wanted } else { Awaited::Nothing };
            }
            Role::Commit { data_only, or_flush } => {
                self.store.note_file_sync(inode);
                let known = self
                    .syncs
                    .changes
                    .get(inode as usize)
                    .map_or(0, |it| it[usize::from(data_only)]);
                sync.commit = match if inode == 0 { ordinal } else { known } {
                    change if change <= self.durable_ordinal() => Awaited::Nothing,
                    change if change <= self.last_commit.0 => Awaited::Commit(self.last_commit.1),
                    _ => Awaited::Wanted,
                };
                // A commit under way flushes the data that was sent before it (`jbd2_trans_will_send_data_barrier`).
                let is_carried = sync.commit != Awaited::Nothing
                    && self
                        .syncs
                        .sent
                        .get(inode as usize)
                        .is_none_or(|it| *it <= self.started_ordinal);
                sync.needs_flush = or_flush && sync.commit != Awaited::Wanted && !is_carried;
            }
            _ => sync.needs_flush = true,
        }
        if sync.commit == Awaited::Wanted {
            self.want_commit(Cause::Policy);
        }
        self.syncs.pending.push(sync);
        Ok(true)
    }

    pub(super) fn advance_file_syncs(&mut self, host: &mut Host) {
        let (mut index, mut starts_flush) = (0, false);
        while index < self.syncs.pending.len() {
            let (earlier, rest) = self.syncs.pending.split_at_mut(index);
            let sync = &mut rest[0];
            if matches!(sync.commit, Awaited::Commit(ticket) if ticket <= self.store.durable()) {
                sync.commit = Awaited::Nothing;
            }
            let is_ready = match &mut sync.blocks {
                _ if sync.commit != Awaited::Nothing || sync.is_flushing => false,
                Some(blocks) => {
                    blocks.start = self.store.first_not_home(blocks.clone());
                    blocks.is_empty()
                }
                None => {
                    let writes_own_data =
                        |job: &Job| job.inode == sync.inode && job.ordinal < sync.ordinal;
                    !earlier.iter().any(|it| it.inode == sync.inode && it.blocks.is_some())
                        && !self.bypass.as_ref().is_some_and(|it| it.writes().any(writes_own_data))
                }
            };
            let has_direct_writes =
                self.bypass.as_ref().is_some_and(|it| it.unflushed || self.syncs.is_flushing);
            if is_ready && !(sync.needs_flush && (S::SYNCS_TO_DEVICE || has_direct_writes)) {
                host.finished.push(self.syncs.pending.remove(index).id);
                continue;
            }
            if is_ready && !self.syncs.is_flushing {
                (sync.is_flushing, starts_flush) = (true, true);
            }
            index += 1;
        }
        if starts_flush {
            self.flush_device(host);
        }
    }
}
