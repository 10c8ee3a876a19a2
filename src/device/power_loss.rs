//! What a disk may hold after power is lost.
//!
//! A write or discard is certain once a flush sent after it completed has itself completed, or if
//! it asked for FUA and completed. Until then each of its sectors may or may not have landed.

use std::ops::Range;

use super::OpId;
use crate::base::image::Image;
use crate::base::units::SECTOR_LEN;

#[derive(Debug, Clone)]
pub enum Event {
    /// A discard is a write of zeros.
    WriteSent {
        id: OpId,
        offset: usize,
        bytes: std::rc::Rc<[u8]>,
        fua: bool,
    },
    FlushSent {
        id: OpId,
    },
    Completed {
        id: OpId,
    },
}

struct Write {
    /// `None` once it has completed.
    id: Option<OpId>,
    serial: u64,
    offset: usize,
    bytes: std::rc::Rc<[u8]>,
    fua: bool,
    /// The flushes in flight that will make it certain.
    covered_by: Vec<OpId>,
}

impl Write {
    /// Each sector's number, and its place in `bytes`.
    fn sectors(&self) -> impl Iterator<Item = (usize, Range<usize>)> + use<> {
        let places =
            (0..self.bytes.len()).step_by(SECTOR_LEN).map(|start| start..start + SECTOR_LEN);
        (self.offset / SECTOR_LEN..).zip(places)
    }
}

pub struct Media {
    durable: Image,
    /// The write that each durable sector came from. An older one cannot land over it.
    serials: Vec<u64>,
    /// Oldest first.
    in_doubt: Vec<Write>,
    sent: u64,
}

impl Media {
    pub fn new(image: &Image) -> Self {
        Self {
            durable: image.clone(),
            serials: vec![0; image.len_bytes() / SECTOR_LEN],
            in_doubt: Vec::new(),
            sent: 0,
        }
    }

    pub fn apply(&mut self, event: &Event) {
        match *event {
            Event::WriteSent { id, offset, ref bytes, fua } => {
                self.sent += 1;
                let (serial, bytes) = (self.sent, bytes.clone());
                self.in_doubt.push(Write {
                    id: Some(id),
                    serial,
                    offset,
                    bytes,
                    fua,
                    covered_by: Vec::new(),
                });
            }
            Event::FlushSent { id } => {
                self.in_doubt
                    .iter_mut()
                    .filter(|it| it.id.is_none())
                    .for_each(|it| it.covered_by.push(id));
            }
            Event::Completed { id } => {
                let is_certain = |write: &mut Write| {
                    let is_this = write.id.take_if(|sent| *sent == id).is_some();
                    is_this && write.fua || write.covered_by.contains(&id)
                };
                for write in self.in_doubt.extract_if(.., is_certain) {
                    for (sector, place) in write.sectors() {
                        if self.serials[sector] < write.serial {
                            self.serials[sector] = write.serial;
                            self.durable.write(sector * SECTOR_LEN, &write.bytes[place]);
                        }
                    }
                }
            }
        }
    }

    /// One state that a power cut now could leave.
    pub fn crash(&self, random: &mut fastrand::Rng) -> Image {
        let mut image = self.durable.clone();
        let landed_in_256 = [0, 64, 128, 128, 224, 256][random.usize(..6)];
        for write in &self.in_doubt {
            let (is_torn, has_landed) = (random.u8(..4) == 0, random.u32(..256) < landed_in_256);
            for (sector, place) in write.sectors() {
                let lands = if is_torn { random.u32(..256) < landed_in_256 } else { has_landed };
                if lands && self.serials[sector] < write.serial {
                    image.write(sector * SECTOR_LEN, &write.bytes[place]);
                }
            }
        }
        image
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn outcomes(events: &[&Event]) -> BTreeSet<(u8, u8)> {
        let mut media = Media::new(&Image::zeros(1024));
        events.iter().for_each(|event| media.apply(event));
        let mut random = fastrand::Rng::with_seed(1);
        let mut crash = |_| {
            let image = media.crash(&mut random);
            (image.read(0, 1)[0], image.read(512, 1)[0])
        };
        (0..500).map(&mut crash).collect()
    }

    #[test]
    fn a_flush_covers_only_what_completed_before_it() {
        let write = |fua| Event::WriteSent { id: 0, offset: 0, bytes: [1; 1024].into(), fua };
        let (written, flush, flushed) =
            (Event::Completed { id: 0 }, Event::FlushSent { id: 1 }, Event::Completed { id: 1 });
        let any = BTreeSet::from([(0, 0), (0, 1), (1, 0), (1, 1)]);
        assert_eq!(outcomes(&[&write(false), &flush, &written, &flushed]), any);
        assert_eq!(outcomes(&[&write(false), &written, &flush]), any);
        assert_eq!(outcomes(&[&write(false), &written, &flush, &flushed]), [(1, 1)].into());
        assert_eq!(outcomes(&[&write(true), &written]), [(1, 1)].into());
    }
}
