//! What the finished syncs of single files have promised.

use std::collections::{BTreeMap, BTreeSet};

use crate::scheme::Job;
use crate::trace::Command;

#[derive(Default)]
pub struct Promised {
    /// Every request up to this one is in a commit.
    pub committed: u64,
    /// The write-backs and direct writes that are durable, by ordinal.
    pub durable: BTreeSet<u64>,
}

#[derive(Default)]
struct Inode {
    /// Its last change that an fsync, and then an fdatasync, must commit.
    changes: [u64; 2],
    unsynced: Vec<u64>,
}

/// `jobs` are in the order of their issue, and `finished` holds ordinals.
pub fn promised<'a>(jobs: impl Iterator<Item = &'a Job>, finished: &BTreeSet<u64>) -> Promised {
    let (mut promised, mut inodes) = (Promised::default(), BTreeMap::<u32, Inode>::new());
    for job in jobs {
        let (inode, has_finished) =
            (inodes.entry(job.inode).or_default(), finished.contains(&job.ordinal));
        match job.command {
            Command::Change { data_too } => {
                inode.changes[..=usize::from(data_too)].fill(job.ordinal)
            }
            Command::WriteBack | Command::DirectWrite => inode.unsynced.push(job.ordinal),
            Command::Commit { data_only } | Command::CommitOrFlush { data_only }
                if has_finished =>
            {
                let change = if job.inode == 0 {
                    job.ordinal
                } else {
                    inode.changes[usize::from(data_only)]
                };
                promised.committed = promised.committed.max(change);
            }
            _ => {}
        }
        if has_finished
            && matches!(job.command, Command::FlushDevice | Command::CommitOrFlush { .. })
        {
            promised.durable.extend(inode.unsynced.drain(..));
        }
    }
    promised
}
