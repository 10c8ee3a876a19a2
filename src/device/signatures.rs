//! Recognising data that someone may want: partition tables, file systems, volumes.

use crate::base::units::SECTOR_LEN;

type Sector = [u8; SECTOR_LEN];

/// The first bytes of a cache pool.
pub const POOL_MAGIC: &[u8; 8] = b"UBJBPOOL";

/// How much of each end `find_signature` wants.
pub const PROBE_BYTES: u64 = 256 << 10;

#[rustfmt::skip]
const AT_START: &[(usize, &[u8], &str)] = &[
    (0, POOL_MAGIC, "a ubjbench pool"),
    (512, b"EFI PART", "a GPT partition table"),
    (4096, b"EFI PART", "a GPT partition table"),
    (3, b"NTFS    ", "an NTFS file system"),
    (3, b"EXFAT   ", "an exFAT file system"),
    (3, b"-FVE-FS-", "a BitLocker volume"),
    (510, b"\x55\xaa", "a partition table or boot sector"),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (0, b"XFSB", "an XFS file system"),
    (65600, b"_BHRfS_M", "a Btrfs file system"),
    (1024, b"\x10\x20\xf5\xf2", "an F2FS file system"),
    (1024, b"\xe2\xe1\xf5\xe0", "an EROFS file system"),
    (0, b"hsqs", "a SquashFS file system"),
    (32769, b"CD001", "an ISO 9660 file system"),
    (32769, b"BEA01", "a UDF file system"),
    (32, b"NXSB", "an APFS container"),
    (1024, b"H+\x00\x04", "an HFS+ file system"),
    (4086, b"SWAPSPACE2", "swap space"),
    (16374, b"SWAPSPACE2", "swap space"),
    (65526, b"SWAPSPACE2", "swap space"),
    (4086, b"S1SUSPEND", "a hibernation image"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"LABELONE", "an LVM physical volume"),
    (512, b"LABELONE", "an LVM physical volume"),
    (0, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (4096, b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (4120, b"\xc6\x85\x73\xf6\x4e\x1a", "a bcache or bcachefs member"),
    (0, b"bluestore block device", "a Ceph object store"),
];

/// These have no fixed place, and start some sector near either end.
const ON_ANY_SECTOR: &[(&[u8], &str)] = &[
    (b"EFI PART", "a backup GPT partition table"),
    (b"\xfc\x4e\x2b\xa9", "a RAID member"),
    (b"\x0c\xb1\xba\x00\x00\x00\x00\x00", "a ZFS pool"),
];

/// What the first and last bytes of a device show it to hold.
pub fn find_signature(start: &[u8], end: &[u8]) -> Option<&'static str> {
    let (start_sectors, end_sectors) = (start.as_chunks().0, end.as_chunks().0);
    let sectors = || start_sectors.iter().chain(end_sectors);
    // A run's bytes are random, so they can match a short signature by chance.
    let is_payload = |sector: &Sector| sectors().any(|other| are_of_one_payload(sector, other));
    for (offset, magic, name) in AT_START {
        if start.get(*offset..).is_some_and(|it| it.starts_with(magic))
            && !start_sectors.get(offset / SECTOR_LEN).is_some_and(is_payload)
        {
            return Some(name);
        }
    }
    for sector in sectors() {
        for (magic, name) in ON_ANY_SECTOR {
            if sector.starts_with(magic) && !is_payload(sector) {
                return Some(name);
            }
        }
    }
    None
}

/// Two sectors that one run wrote differ by the same bits in each of their 8-byte words.
/// That ends when another program changes any part of one.
fn are_of_one_payload(first: &Sector, second: &Sector) -> bool {
    let difference = |at: usize| first[at] ^ second[at];
    // An exact copy proves nothing: many formats keep a spare copy of their header.
    first != second && (8..SECTOR_LEN).all(|at| difference(at) == difference(at % 8))
}

/// The size that an ext, XFS or Btrfs file system declares in the superblock within `start`.
pub fn file_system_bytes(start: &[u8]) -> Option<u64> {
    let has = |offset: usize, magic: &[u8]| start.get(offset..offset + magic.len()) == Some(magic);
    let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
    let little = |at: usize, len: usize| Some(start.get(at..at + len)?.iter().rfold(0, append));
    let big = |at: usize, len: usize| Some(start.get(at..at + len)?.iter().fold(0, append));
    if has(1080, b"\x53\xef") {
        const HAS_64_BIT_COUNTS: u64 = 0x80;
        let high = if little(1120, 4)? & HAS_64_BIT_COUNTS == 0 { 0 } else { little(1360, 4)? };
        let block_bytes = 1024 << little(1048, 4).filter(|shift| *shift <= 6)?;
        (high << 32 | little(1028, 4)?).checked_mul(block_bytes)
    } else if has(0, b"XFSB") {
        big(8, 8)?.checked_mul(big(4, 4)?)
    } else if has(65600, b"_BHRfS_M") {
        // The size of this one device, as the file system may have several.
        little(65745, 8)
    } else {
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_boot_sector_with_a_spare_copy_is_recognised() {
        let mut start = [0; 4096];
        for sector in [0, 6] {
            start[sector * SECTOR_LEN + 510..][..2].copy_from_slice(b"\x55\xaa");
        }
        assert_eq!(find_signature(&start, &[]), Some("a partition table or boot sector"));
    }
}
