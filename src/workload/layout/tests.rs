use std::collections::{BTreeMap, HashMap};

use super::*;
use crate::trace::file_ops::Entry;

const JOURNALINGS: [Journaling; 4] =
    [Journaling::None, Journaling::Metadata, Journaling::Data, Journaling::Persistent];

fn mounted(journaling: Journaling) -> FileSystem {
    let (commit_interval_ns, dirty_expire_ns) = (Some(5_000_000_000), Some(30_000_000_000));
    FileSystem::new(
        Some(Mount {
            keeps_synced_data: false,
            journaling,
            commit_interval_ns,
            dirty_expire_ns,
            syncs_ranges: true,
            groups_past_transfers: true,
            absorbs_syncs: false,
            groups_syncs: false,
            dirty_limit_blocks: 1000,
        }),
        1,
    )
}

fn named(call: Call, file: FileId) -> FileOp {
    FileOp::at(call, file, Entry { folder: ROOT, number: file, digits: 1 })
}

fn lower(model: &mut FileSystem, op: FileOp) -> Vec<CacheRequest> {
    model.requests.clear();
    model.apply(&FileOp { time_ns: op.time_ns.max(model.time_ns), ..op }).unwrap();
    model.requests.clone()
}

fn sectors(requests: &[CacheRequest], wanted: impl Fn(&CacheRequest) -> bool) -> Vec<u64> {
    let of = |it: &CacheRequest| {
        it.offset_bytes / SECTOR_BYTES..(it.offset_bytes + it.len_bytes) / SECTOR_BYTES
    };
    requests.iter().filter(|it| wanted(it)).flat_map(of).collect()
}

fn data(requests: &[CacheRequest], op: Op) -> Vec<u64> {
    sectors(requests, |it| it.op() == op && !it.meta)
}

fn written_back(requests: &[CacheRequest]) -> Vec<u64> {
    sectors(requests, |it| {
        matches!(it.command, Command::WriteBack | Command::StartWriteBack) && it.inode > 0
    })
}

fn metadata_blocks(requests: &[CacheRequest]) -> BTreeSet<u64> {
    sectors(requests, |it| it.op() == Op::Write && it.meta)
        .into_iter()
        .map(|sector| sector / 8)
        .collect()
}

/// Makes a file, and gives the sectors of its data.
fn make(model: &mut FileSystem, file: FileId, len_bytes: u64) -> Vec<u64> {
    lower(model, named(Call::Create, file));
    data(&lower(model, FileOp::over(Call::Write, file, 0, len_bytes)), Op::Write)
}

fn delete(model: &mut FileSystem, file: FileId) -> Vec<CacheRequest> {
    lower(model, FileOp::on(Call::Close, file));
    lower(model, named(Call::Delete, file))
}

/// Stores a stamp through every write, on a plain map of the disk, and expects each file to read
/// back its own stamps. That fails if two files, or a file and metadata, ever share a block, and
/// if a live block is called dead.
#[test]
fn files_read_back_what_was_written_to_them() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut model =
            JOURNALINGS.get(seed as usize % 5).map_or(FileSystem::new(None, 1), |it| mounted(*it));
        let (mut disk, mut files) = (HashMap::new(), HashMap::<FileId, BTreeMap<u64, u64>>::new());
        for stamp in 1..400 {
            let (file, first, count) = (random.u64(1..8), random.u64(..600), random.u64(1..100));
            let over = |call| FileOp::over(call, file, first * SECTOR_BYTES, count * SECTOR_BYTES);
            let mut requests = if files.contains_key(&file) {
                Vec::new()
            } else {
                lower(&mut model, named(Call::Create, file))
            };
            let content = files.entry(file).or_default();
            let op = match random.u8(..12) {
                0 => {
                    files.remove(&file);
                    lower(&mut model, FileOp::on(Call::Close, file));
                    named(Call::Delete, file)
                }
                1 => FileOp::on(Call::Fsync, file),
                2 => {
                    content.retain(|sector, _| *sector < first);
                    FileOp::over(Call::Truncate, file, 0, first * SECTOR_BYTES)
                }
                3 => {
                    content.retain(|sector, _| !(first..first + count).contains(sector));
                    over(Call::PunchHole)
                }
                4 => over(Call::Allocate),
                _ => {
                    content.extend((first..first + count).map(|sector| (sector, stamp)));
                    over(Call::Write).with(Flags::DIRECT.when(random.u8(..8) == 0))
                }
            };
            requests.extend(lower(&mut model, FileOp { time_ns: stamp * 300_000_000, ..op }));
            disk.extend(data(&requests, Op::Write).into_iter().map(|sector| (sector, stamp)));
            let metadata =
                metadata_blocks(&requests).into_iter().flat_map(|block| block * 8..block * 8 + 8);
            disk.extend(metadata.chain(data(&requests, Op::Discard)).map(|sector| (sector, 0)));
        }
        for (file, content) in files {
            for (sector, stamp) in content {
                let read = lower(
                    &mut model,
                    FileOp::over(Call::Read, file, sector * SECTOR_BYTES, SECTOR_BYTES),
                );
                assert_eq!(
                    Vec::from_iter(data(&read, Op::Read).iter().map(|at| disk[at])),
                    [stamp],
                    "seed {seed}"
                );
            }
        }
    }
}

#[test]
fn freed_blocks_are_used_again_but_not_while_the_file_is_open() {
    let mut model = FileSystem::new(None, 1);
    let first = make(&mut model, 1, 20_000);
    assert_eq!(first.len(), 40, "new blocks are written whole");
    lower(&mut model, named(Call::Delete, 1));
    assert!(make(&mut model, 2, 20_000).iter().all(|sector| !first.contains(sector)));
    lower(&mut model, FileOp::on(Call::Close, 1));
    assert_eq!(make(&mut model, 3, 20_000), first);
}

#[test]
fn a_block_that_was_on_disk_is_held_until_its_freeing_has_committed() {
    let mut model = mounted(Journaling::Metadata);
    let first = make(&mut model, 1, 8192);
    lower(&mut model, FileOp::on(Call::Fsync, 1));
    let freed = delete(&mut model, 1);
    assert_eq!(sectors(&freed, |it| it.command == Command::Forget { was_on_disk: true }), first);
    assert_ne!(make(&mut model, 2, 8192), first);
    lower(&mut model, FileOp::on(Call::Fsync, 2));
    assert_eq!(make(&mut model, 3, 8192), first);
}

#[test]
fn an_append_dirties_the_inode_and_only_on_allocation_the_bitmap_and_descriptor() {
    let mut model = FileSystem::new(None, 1);
    lower(&mut model, named(Call::Existed, 1));
    let inode_block = geometry::inode(1) / BLOCK_BYTES;
    let bitmap_block = geometry::block_bit(geometry::data_blocks(0).start) / BLOCK_BYTES;
    let first = lower(&mut model, FileOp::over(Call::Write, 1, 0, 100));
    assert_eq!(metadata_blocks(&first), [1, bitmap_block, inode_block].into());
    let second = lower(&mut model, FileOp::over(Call::Write, 1, 100, 100));
    assert_eq!(
        (data(&second, Op::Write).len(), metadata_blocks(&second)),
        (1, [inode_block].into())
    );
}

#[test]
fn allocation_waits_for_write_back_and_a_sync_covers_only_its_file() {
    let mut model = mounted(Journaling::Metadata);
    let bitmap_block = geometry::block_bit(geometry::data_blocks(0).start) / BLOCK_BYTES;
    let (synced, _) = (make(&mut model, 1, 8192), make(&mut model, 2, 8192));
    assert!(!metadata_blocks(&delete(&mut model, 2)).contains(&bitmap_block));
    let left = make(&mut model, 3, 4096);
    let sync = lower(&mut model, FileOp::on(Call::Fsync, 1));
    assert!(written_back(&sync) == synced && metadata_blocks(&sync).contains(&bitmap_block));
    let mut at =
        |time_ns| written_back(&lower(&mut model, FileOp { time_ns, ..named(Call::Stat, 1) }));
    assert_eq!((at(29_999_999_999), at(30_000_000_000)), (Vec::new(), left));
}

#[test]
fn a_file_that_replaces_another_is_written_back() {
    let mut model = mounted(Journaling::Metadata);
    let (new, _) = (make(&mut model, 1, 4096), make(&mut model, 2, 4096));
    let rename = FileOp { to: named(Call::Stat, 2).entry, other: 2, ..named(Call::Rename, 1) };
    assert_eq!(written_back(&lower(&mut model, rename)), new);
}

#[test]
fn unwritten_blocks_read_as_zeros_until_they_are_written() {
    let mut model = mounted(Journaling::Data);
    lower(&mut model, named(Call::Create, 1));
    lower(&mut model, FileOp::over(Call::Allocate, 1, 0, MIB));
    let read = FileOp::over(Call::Read, 1, 0, MIB);
    assert!(data(&lower(&mut model, read), Op::Read).is_empty());
    let written = data(&lower(&mut model, FileOp::over(Call::Write, 1, 9000, 10)), Op::Write);
    assert_eq!((written.len(), data(&lower(&mut model, read), Op::Read)), (8, written));
}

#[test]
fn a_large_file_steps_over_the_tables_of_the_next_groups() {
    let mut model = FileSystem::new(None, 1);
    lower(&mut model, named(Call::Create, 1));
    let mut requests = lower(&mut model, FileOp::over(Call::Write, 1, 0, 5 << 30));
    requests.retain(|request| !request.meta);
    assert_eq!(requests.iter().map(|request| request.len_bytes).sum::<u64>(), 5 << 30);
    for request in requests {
        let blocks = [0, request.len_bytes - 1].map(|at| (request.offset_bytes + at) / BLOCK_BYTES);
        let holds = |flex| blocks.iter().all(|block| geometry::data_blocks(flex).contains(block));
        assert!((0..3).any(holds));
    }
}

#[test]
fn all_the_writes_of_a_rename_share_one_handle() {
    for journaling in JOURNALINGS {
        let mut model = mounted(journaling);
        for file in [1, 2] {
            make(&mut model, file, 5000);
            lower(&mut model, FileOp::on(Call::Fsync, file));
            lower(&mut model, FileOp::on(Call::Close, file));
        }
        let replace =
            FileOp { to: named(Call::Rename, 2).entry, other: 2, ..named(Call::Rename, 1) };
        let mut requests = lower(&mut model, replace);
        handles::mark_handles(&mut requests, journaling);
        let blocks = metadata_blocks(&requests).len() as u16;
        requests.retain(|it| it.command != Command::Read);
        let [first, middle @ .., last] = &requests[..] else { panic!("{requests:?}") };
        assert!(
            matches!(first.handle, Handle::First { blocks: asked } if asked >= blocks && blocks > 2)
        );
        assert!(middle.iter().all(|it| it.handle == Handle::Middle) && last.handle == Handle::Last);
    }
}
