//! Times system calls on this host, on files that stay in the page cache.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use super::host_syncs;
pub use super::host_syncs::has_journal;
use crate::base::parallel;
use crate::base::units::BLOCK_LEN;
use crate::spec::call_costs::{BUILT_IN, CallCosts, Cost, FIRST_COSTS};

const ROUNDS: usize = 9;
const FILES: usize = 100;
const FILE_BLOCKS: usize = 16;

/// Works in a new folder inside `folder`, and removes that again. Each cost is a median.
///
/// Syncs are timed for `sync_budget`, and only on ext4 with a journal, which is what the models are
/// of. Elsewhere they keep their built-in costs.
pub fn measure(folder: &Path, sync_budget: Duration) -> io::Result<CallCosts> {
    let folder = tempfile::Builder::new().prefix(".ubjbench-calls-").tempdir_in(folder)?;
    let rounds = (0..ROUNDS).map(|_| round(folder.path())).collect::<io::Result<Vec<_>>>()?;
    let median = |cost: usize| {
        let mut times_ns = Vec::from_iter(rounds.iter().map(|round| round[cost]));
        times_ns.sort_by(f64::total_cmp);
        times_ns[ROUNDS / 2].max(0.0) as u64
    };
    let mut costs = CallCosts::load(BUILT_IN).map_err(io::Error::other)?;
    costs.times_ns[..FIRST_COSTS]
        .copy_from_slice(&std::array::from_fn::<_, FIRST_COSTS, _>(median));
    costs.cores = parallel::cores() as u32;
    if has_journal(folder.path()) {
        host_syncs::measure(folder.path(), sync_budget, &mut costs)?;
    }
    Ok(costs)
}

/// The mean time of `call` over the files.
fn time_ns(call: impl FnMut(usize) -> io::Result<()>) -> io::Result<f64> {
    let started = Instant::now();
    (0..FILES).try_for_each(call)?;
    Ok(started.elapsed().as_nanos() as f64 / FILES as f64)
}

fn round(folder: &Path) -> io::Result<[f64; FIRST_COSTS]> {
    let [paths, others] = ["a", "b"]
        .map(|set| Vec::from_iter((0..FILES).map(|index| folder.join(format!("{set}{index}")))));
    let (mut files, mut data) = (Vec::with_capacity(FILES), vec![1; FILE_BLOCKS * BLOCK_LEN]);
    let mut options = File::options();
    options.read(true).write(true);

    let create = time_ns(|index| File::create_new(&others[index]).map(|file| files.push(file)))?;
    let close = time_ns(|_| {
        files.pop();
        Ok(())
    })?;
    let delete = time_ns(|index| fs::remove_file(&others[index]))?;
    time_ns(|index| File::create_new(&others[index]).map(drop))?;
    let rename = time_ns(|index| fs::rename(&others[index], &paths[index]))?;
    let stat = time_ns(|index| fs::metadata(&paths[index]).map(drop))?;
    let open = time_ns(|index| options.open(&paths[index]).map(|file| files.push(file)))?;
    let change = time_ns(|index| files[index].set_permissions(Permissions::from_mode(0o600)))?;
    // Programs mostly add to a file a block at a time, and the kernel is slower at that.
    let append = time_ns(|index| {
        (0..FILE_BLOCKS).try_for_each(|block| {
            files[index].write_all_at(&data[..BLOCK_LEN], (block * BLOCK_LEN) as u64)
        })
    })?;
    let write_one = time_ns(|index| files[index].write_all_at(&data[..BLOCK_LEN], 0))?;
    let write_all = time_ns(|index| files[index].write_all_at(&data, 0))?;
    let read_one = time_ns(|index| files[index].read_exact_at(&mut data[..BLOCK_LEN], 0))?;
    let read_all = time_ns(|index| files[index].read_exact_at(&mut data, 0))?;
    files.clear();
    let delete_full = time_ns(|index| fs::remove_file(&paths[index]))?;
    let mut memory = vec![2; FILES * data.len()];
    let copy_all = time_ns(|index| {
        std::hint::black_box(&mut memory[index * data.len()..][..data.len()])
            .copy_from_slice(&data);
        Ok(())
    })?;

    let blocks = FILE_BLOCKS as f64;
    let [read_block, write_block] =
        [read_all - read_one, write_all - write_one].map(|ns| ns / (blocks - 1.0));
    let mut times_ns = [0.0; FIRST_COSTS];
    for (cost, ns) in [
        (Cost::Open, open),
        (Cost::Close, close),
        (Cost::Stat, stat),
        (Cost::Create, create),
        (Cost::Delete, delete),
        (Cost::Rename, rename),
        (Cost::Change, change),
        (Cost::Read, read_one - read_block),
        (Cost::Write, write_one - write_block),
        (Cost::ReadBlock, read_block - copy_all / blocks),
        (Cost::WriteBlock, write_block - copy_all / blocks),
        (Cost::NewBlock, append / blocks - write_one),
        (Cost::FreeBlock, (delete_full - delete) / blocks),
    ] {
        times_ns[cost as usize] = ns;
    }
    Ok(times_ns)
}
