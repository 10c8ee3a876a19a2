//! Binary blktrace, as `linux/blktrace_api.h` defines it: per-CPU files, or one merged dump.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use super::kernel_event::{Place, Requests};
use crate::base::error::Result;
use crate::base::interrupt;
use crate::base::units::SECTOR_BYTES;
use crate::trace::clock::Origin;
use crate::trace::input::Input;
use crate::trace::malformed::{Malformed, Parsed};
use crate::trace::options::Events;
use crate::trace::record::{BATCH_RECORDS, Reader, RecordSource, Sink, Skip};
use crate::trace::request::Op;
use crate::trace::rwbs::{Command, Rwbs};
use crate::trace::text::bytes::Bytes;

/// The low byte is the version.
const MAGIC: u32 = 0x6561_7400;
const V7_RECORD_BYTES: usize = 48;
const V8_RECORD_BYTES: usize = 64;

// The low byte of an action says what happened; the bits from 16 up say to what kind of request.
const CGROUP_ID_FIRST: u64 = 1 << 8;
const WRITE: u64 = 1 << 17;
const FLUSH: u64 = 1 << 18;
const PASSTHROUGH: u64 = 1 << 25;
const NOTIFY: u64 = 1 << 26;
const META: u64 = 1 << 28;
const DISCARD: u64 = 1 << 29;
const FUA: u64 = 1 << 31;
// Only version 8 has room for these.
const ZONE_APPEND: u64 = 1 << 32;
const ZONE_RESET: u64 = 1 << 33;
const ZONE_RESET_ALL: u64 = 1 << 34;
const ZONE_FINISH_OPEN_OR_CLOSE: u64 = 0b111 << 35;
const WRITE_ZEROES: u64 = 1 << 38;

// Actions that stand for no request.
const BACK_MERGE: u8 = 2;
const GET_REQUEST: u8 = 4;
const REQUEUE: u8 = 6;
const SPLIT: u8 = 13;
const REMAP: u8 = 15;

pub fn recognises(head: &[u8]) -> bool {
    matches!(head, [_, 0x74, 0x61, 0x65, ..] | [0x65, 0x61, 0x74, _, ..] if head[0].min(head[3]) < 32)
}

/// `selected` is what `--device` keeps.
pub fn reader(members: Vec<Input>, selected: Vec<String>) -> Reader {
    let open = move || {
        let files = members.iter().map(CpuFile::open).collect::<Result<_>>()?;
        Ok(Merge { files, due: None, requests: Requests::new(&selected) })
    };
    Reader { sorts_by_time: true, ..Reader::new("blktrace", Origin::FirstRequest, open) }
}

struct Header {
    sequence: u32,
    time_ns: u64,
    sector: u64,
    len_bytes: u32,
    action: u64,
    thread: u32,
    device: u32,
    cpu: u32,
    /// Where the payload starts and ends.
    payload: (usize, usize),
}

impl Header {
    /// None unless `bytes` starts with a whole header of a known version.
    #[inline]
    fn parse(bytes: &[u8]) -> Option<Self> {
        let magic = u32::from_le_bytes(*bytes.first_chunk()?);
        match (magic ^ MAGIC, magic.swap_bytes() ^ MAGIC) {
            (7, _) => bytes.first_chunk().map(Self::decode::<V7_RECORD_BYTES, false>),
            (8, _) => bytes.first_chunk().map(Self::decode::<V8_RECORD_BYTES, false>),
            (_, 7) => bytes.first_chunk().map(Self::decode::<V7_RECORD_BYTES, true>),
            (_, 8) => bytes.first_chunk().map(Self::decode::<V8_RECORD_BYTES, true>),
            _ => None,
        }
    }

    #[inline]
    fn decode<const LEN: usize, const BIG_ENDIAN: bool>(bytes: &[u8; LEN]) -> Self {
        let field = |at: usize, width: usize| {
            let mut word = [0; 8];
            word[..width].copy_from_slice(&bytes[at..at + width]);
            match BIG_ENDIAN {
                true => u64::from_be_bytes(word) >> (64 - 8 * width),
                false => u64::from_le_bytes(word),
            }
        };
        let (action, thread_at, device_at) =
            if LEN == V7_RECORD_BYTES { (field(28, 4), 32, 36) } else { (field(32, 8), 28, 40) };
        Self {
            sequence: field(4, 4) as u32,
            time_ns: field(8, 8),
            sector: field(16, 8),
            len_bytes: field(24, 4) as u32,
            action,
            thread: field(thread_at, 4) as u32,
            device: field(device_at, 4) as u32,
            cpu: field(device_at + 4, 4) as u32,
            payload: (LEN, LEN + field(device_at + 10, 2) as usize),
        }
    }

    fn has(&self, bits: u64) -> bool {
        self.action & bits != 0
    }

    #[inline]
    fn command(&self) -> Command {
        let op = match (self.has(DISCARD), self.has(WRITE | ZONE_APPEND)) {
            (true, _) => Op::Discard,
            (false, true) => Op::Write,
            (false, false) => Op::Read,
        };
        let kind =
            Rwbs { op, flush_first: self.has(FLUSH), fua: self.has(FUA), meta: self.has(META) };
        match () {
            () if self.has(PASSTHROUGH | WRITE_ZEROES | ZONE_FINISH_OPEN_OR_CLOSE) => {
                Command::Other
            }
            () if self.has(ZONE_RESET | ZONE_RESET_ALL) => {
                Command::ZoneReset { is_for_all: self.has(ZONE_RESET_ALL) }
            }
            () if self.has(ZONE_APPEND) => Command::ZoneAppend(kind),
            () => Command::Request(kind),
        }
    }

    #[inline]
    fn place(&self, device: u32) -> Place {
        // The bytes of a passthrough command are its own, and no sectors of the device.
        let len_bytes = if self.has(PASSTHROUGH) { 0 } else { u64::from(self.len_bytes) };
        // blkparse subtracts the first time that it meets, which can leave others negative.
        let time_ns = self.time_ns.cast_signed().into();
        Place { time_ns, device, sector: self.sector, sectors: len_bytes.div_ceil(SECTOR_BYTES) }
    }

    fn event(&self) -> Option<Events> {
        match self.action as u8 {
            1 => Some(Events::Q),
            7 => Some(Events::D),
            8 => Some(Events::C),
            12 => Some(Events::I),
            _ => None,
        }
    }
}

/// The kernel numbers each CPU's events, so a gap in the numbers is events that were dropped.
#[derive(Default)]
struct Sequence {
    /// CPU and device.
    source: (u32, u32),
    first: u32,
    span: u32,
    count: u64,
    /// The file is a merged dump, in which gaps may come from filtering.
    is_mixed: bool,
}

impl Sequence {
    #[inline]
    fn add(&mut self, header: &Header) {
        if self.count == 0 {
            (self.source, self.first) = ((header.cpu, header.device), header.sequence);
        }
        self.is_mixed |= self.source != (header.cpu, header.device);
        // An interrupt can log its event ahead of an earlier one.
        let distance = header.sequence.wrapping_sub(self.first).cast_signed();
        self.span = self.span.max(distance.max(0).cast_unsigned());
        self.count += 1;
    }

    fn lost_events(&self) -> u64 {
        let known = !self.is_mixed && self.count > 0;
        if known { (u64::from(self.span) + 1).saturating_sub(self.count) } else { 0 }
    }
}

struct CpuFile {
    bytes: Bytes,
    sequence: Sequence,
    /// The latest device, as the kernel and as the sink number it.
    device: Option<(u32, u32)>,
    /// The next event, and its offset in the file.
    next: Option<(Event, u64)>,
}

enum Event {
    /// With its thread.
    Request(Events, Command, Place, u32),
    /// The device has the kernel's number, as its first request may still be in another file.
    Completion(Command, Place),
}

fn device_name(device: u32) -> String {
    format!("{},{}", device >> 20, device & 0xf_ffff)
}

impl CpuFile {
    fn open(input: &Input) -> Result<Self> {
        let bytes = Bytes::binary(input)?;
        Ok(Self { bytes, sequence: Sequence::default(), device: None, next: None })
    }

    /// Moves to the next event and returns its time.
    #[inline]
    fn advance(&mut self, requests: &mut Requests, sink: &mut Sink) -> Result<Option<i128>> {
        loop {
            let Some(header) = Header::parse(self.bytes.peek(V8_RECORD_BYTES)?) else {
                if self.pass_over_damage(sink)? {
                    continue;
                }
                break;
            };
            if self.bytes.peek(header.payload.1)?.len() < header.payload.1 {
                sink.cut_short(&self.bytes.place());
                break;
            }
            let offset_bytes = self.bytes.position_bytes;
            let record = match self.interpret(&header, requests, sink) {
                Ok(record) => record,
                Err(cause) => sink.reject(&self.bytes.place(), cause).map(|()| None)?,
            };
            self.bytes.consume(header.payload.1);
            if let Some(event @ (Event::Request(_, _, place, _) | Event::Completion(_, place))) =
                record
            {
                self.next = Some((event, offset_bytes));
                return Ok(Some(place.time_ns));
            }
            if sink.seen.is_multiple_of(1 << 20) && sink.records.is_empty() {
                interrupt::check()?;
            }
        }
        sink.lost_events += self.sequence.lost_events();
        Ok(None)
    }

    #[inline]
    fn interpret(
        &mut self,
        header: &Header,
        requests: &mut Requests,
        sink: &mut Sink,
    ) -> Parsed<Option<Event>> {
        // The codes of notes collide with those of events, so this test comes first.
        if header.has(NOTIFY) {
            self.note_process(header, sink);
            sink.skip(Skip::Bookkeeping);
            return Ok(None);
        }
        self.sequence.add(header);
        let command = header.command();
        match header.event() {
            Some(event) if sink.wants(event, header.len_bytes > 0 && command.is_transfer()) => {
                let place = header.place(self.device_number(header.device, sink)?);
                return Ok(Some(Event::Request(event, command, place, header.thread)));
            }
            Some(_) => {}
            None => sink.skip(Skip::OtherEvent),
        }
        if matches!(header.action as u8, SPLIT | REMAP | REQUEUE) || requests.awaits_remainder() {
            self.note_stage(header, requests, sink);
        }
        let is_completion = header.event() == Some(Events::C);
        Ok(is_completion.then(|| Event::Completion(command, header.place(header.device))))
    }

    /// The sink's number for a device that has had a request.
    #[inline]
    fn known_device(&self, device: u32, sink: &Sink) -> Option<u32> {
        match self.device {
            Some((latest, number)) if latest == device => Some(number),
            _ => sink.devices.find(device_name(device).as_bytes()),
        }
    }

    /// The numbers in a payload are big-endian on every machine.
    fn note_stage(&self, header: &Header, requests: &mut Requests, sink: &Sink) -> Option<()> {
        let payload = self.payload(header)?;
        let place = || self.known_device(header.device, sink).map(|device| header.place(device));
        match header.action as u8 {
            SPLIT => requests.note_split(&place()?, u64::from_be_bytes(*payload.first_chunk()?)),
            REQUEUE => requests.note_requeue(&place()?),
            REMAP => {
                let from = device_name(u32::from_be_bytes(*payload.first_chunk()?));
                let from_sector = u64::from_be_bytes(*payload.get(8..)?.first_chunk()?);
                requests.note_remap(&header.place(0), from.as_bytes(), from_sector, sink);
            }
            BACK_MERGE..=GET_REQUEST => requests.note_progress(&place()?),
            _ => header.event().and(place()).iter().for_each(|place| requests.note_progress(place)),
        }
        Some(())
    }

    fn payload(&self, header: &Header) -> Option<&[u8]> {
        let start = header.payload.0 + if header.has(CGROUP_ID_FIRST) { 8 } else { 0 };
        self.bytes.window().get(start..header.payload.1)
    }

    fn note_process(&self, header: &Header, sink: &mut Sink) {
        if let (0, Some(name)) = (header.action as u8, self.payload(header)) {
            sink.note_process(&name[..memchr::memchr(0, name).unwrap_or(name.len())]);
        }
    }

    #[inline]
    fn device_number(&mut self, device: u32, sink: &mut Sink) -> Parsed<u32> {
        match self.device {
            Some((latest, number)) if latest == device => Ok(number),
            _ => Ok(self.device.insert((device, sink.device(device_name(device).as_bytes())?)).1),
        }
    }

    /// Deals with bytes that are no record, and returns whether a record may follow.
    #[cold]
    fn pass_over_damage(&mut self, sink: &mut Sink) -> Result<bool> {
        let place = self.bytes.place();
        let window = self.bytes.window();
        let is_zero = window.iter().take(4).all(|byte| *byte == 0);
        let version = recognises(window).then(|| window[0].min(window[3]));
        let is_cut = window.len() < 4 || matches!(version, Some(7 | 8));
        // blktrace leaves zeros after its last record until it exits cleanly.
        let only_zeros = is_zero && self.skip_until(|rest| rest[0] != 0)?.is_none();
        if only_zeros || is_cut {
            if !only_zeros || self.bytes.cut_short {
                sink.cut_short(&place);
            }
            return Ok(false);
        }
        let cause = match version {
            Some(version) => format!("record version {version} is neither 7 nor 8"),
            None => "no blktrace record starts here".into(),
        };
        sink.reject(&place, Malformed(cause))?;
        Ok(self.skip_until(|rest| Header::parse(rest).is_some())?.is_some())
    }

    /// None if the file ends first.
    fn skip_until(&mut self, found: impl Fn(&[u8]) -> bool) -> Result<Option<()>> {
        loop {
            interrupt::check()?;
            let window = self.bytes.peek(2 * V8_RECORD_BYTES)?;
            // A header that the window's end cuts is looked at again in the next round.
            let is_last = window.len() < 2 * V8_RECORD_BYTES;
            let searched = window.len() - if is_last { 0 } else { V8_RECORD_BYTES };
            let at = (0..searched).find(|at| found(&window[*at..]));
            self.bytes.consume(at.unwrap_or(searched));
            if at.is_some() || is_last {
                return Ok(at.map(drop));
            }
        }
    }
}

struct Merge {
    files: Vec<CpuFile>,
    /// The time of each file's next event, and that file's index.
    due: Option<BinaryHeap<Reverse<(i128, usize)>>>,
    requests: Requests,
}

impl RecordSource for Merge {
    fn read(&mut self, sink: &mut Sink) -> Result<bool> {
        let due = match &mut self.due {
            Some(due) => due,
            unstarted => {
                let due = unstarted.insert(BinaryHeap::new());
                for (index, file) in self.files.iter_mut().enumerate() {
                    due.extend(
                        file.advance(&mut self.requests, sink)?
                            .map(|time_ns| Reverse((time_ns, index))),
                    );
                }
                due
            }
        };
        for _ in 0..BATCH_RECORDS {
            let Some(mut earliest) = due.peek_mut() else {
                self.requests.finish(sink);
                return Ok(false);
            };
            let file = &mut self.files[earliest.0.1];
            match file.next.take() {
                Some((Event::Request(event, command, place, thread), offset_bytes)) => {
                    if let Err(cause) = self.requests.push(event, command, place, thread, sink) {
                        sink.reject(&format!("{}: offset {offset_bytes}", file.bytes.name), cause)?;
                    }
                }
                Some((Event::Completion(command, place), _)) => {
                    if let Some(device) = file.known_device(place.device, sink) {
                        file.device = Some((place.device, device));
                        Place { device, ..place }.complete(command, sink);
                    }
                }
                None => {}
            }
            match file.advance(&mut self.requests, sink)? {
                Some(time_ns) => earliest.0.0 = time_ns,
                None => drop(PeekMut::pop(earliest)),
            }
        }
        Ok(true)
    }
}
