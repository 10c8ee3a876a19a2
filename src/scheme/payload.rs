//! The bytes of every write: a function of sector and version that neither compresses nor
//! deduplicates, and from which the version can be read back.

use crate::base::hash::{mix, of_words, unmix};
use crate::base::units::SECTOR_LEN;
use crate::pmem::vectorised;

const WORDS: usize = SECTOR_LEN / 8;

/// What a sector holds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Content {
    Zeros,
    /// Written by the request with this ordinal, or by the prefill for zero.
    Version(u64),
    /// Torn, misplaced or foreign bytes.
    Unknown,
}

impl std::fmt::Display for Content {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Zeros => f.write_str("zeros"),
            Self::Version(0) => f.write_str("the prefill"),
            Self::Version(ordinal) => write!(f, "the data of request {ordinal}"),
            Self::Unknown => f.write_str("bytes that no request wrote there"),
        }
    }
}

#[derive(Clone)]
pub struct Payload {
    seed: u64,
    /// A sector is this noise, with one key XORed into every word.
    /// The guard relies on that to tell a run's own sectors from a signature.
    noise: [u64; WORDS],
}

impl Payload {
    pub fn new(seed: u64) -> Self {
        Self {
            seed: mix(seed),
            noise: std::array::from_fn(|index| of_words(&[seed, index as u64])),
        }
    }

    /// `bytes` is whole sectors.
    #[inline]
    pub fn fill(&self, first_sector: u64, version: u64, bytes: &mut [u8]) {
        vectorised(
            #[inline(always)]
            || {
                // A copy, so that it stays in registers.
                let noise = self.noise;
                for (bytes, sector) in
                    bytes.as_chunks_mut::<SECTOR_LEN>().0.iter_mut().zip(first_sector..)
                {
                    let key = mix(mix(sector ^ self.seed) ^ version);
                    for (word, noise) in bytes.as_chunks_mut::<8>().0.iter_mut().zip(noise) {
                        *word = (noise ^ key).to_le_bytes();
                    }
                }
            },
        );
    }

    /// What each sector of `bytes` holds.
    pub fn identify(
        &self,
        first_sector: u64,
        bytes: &[u8],
    ) -> impl Iterator<Item = (u64, Content)> {
        let sectors = (first_sector..).zip(bytes.as_chunks::<SECTOR_LEN>().0);
        sectors.map(|(sector, bytes)| (sector, self.identify_sector(sector, bytes)))
    }

    fn identify_sector(&self, sector: u64, bytes: &[u8; SECTOR_LEN]) -> Content {
        let words = bytes.as_chunks::<8>().0;
        let key = u64::from_le_bytes(words[0]) ^ self.noise[0];
        let (mut set_bits, mut wrong_bits) = (0, 0);
        for (word, noise) in words.iter().zip(&self.noise) {
            set_bits |= u64::from_le_bytes(*word);
            wrong_bits |= u64::from_le_bytes(*word) ^ noise ^ key;
        }
        // Another sector's payload decodes to a random version, far above any real one.
        let version = unmix(key) ^ mix(sector ^ self.seed);
        match (set_bits, wrong_bits) {
            (0, _) => Content::Zeros,
            (_, 0) if version < 1 << 44 => Content::Version(version),
            _ => Content::Unknown,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tells_version_place_and_damage() {
        let payload = Payload::new(7);
        let mut bytes = [0; 1024];
        payload.fill(40, 9, &mut bytes[..512]);
        let contents =
            |first, bytes: &[u8]| payload.identify(first, bytes).map(|it| it.1).collect::<Vec<_>>();
        assert_eq!(contents(40, &bytes), [Content::Version(9), Content::Zeros]);
        assert_eq!(contents(41, &bytes)[0], Content::Unknown);
        bytes[511] ^= 1;
        assert_eq!(contents(40, &bytes)[0], Content::Unknown);
    }

    #[test]
    fn does_not_compress() {
        let mut bytes = vec![0; 1 << 20];
        Payload::new(1).fill(0, 1, &mut bytes);
        assert!(zstd::bulk::compress(&bytes, 9).unwrap().len() >= bytes.len());
    }
}
