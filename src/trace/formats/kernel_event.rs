//! Turns the kernel's block events into requests, each counted once. The kernel can trace one
//! request again: the rest of a split request, a volume's request on the disk under it, or a
//! request that the driver sent back.

use foldhash::HashMap;

use crate::base::units::{SECTOR_BYTES, format_size};
use crate::trace::devices::is_selected;
use crate::trace::malformed::Parsed;
use crate::trace::options::Events;
use crate::trace::record::{Record, Sink, Skip};
use crate::trace::request::{MAX_TRANSFER_BYTES, Op};
use crate::trace::rwbs::{Command, Rwbs};

/// A repeat follows its announcement at once, unless the queue is full.
const REPEAT_WITHIN_NS: i128 = 1_000_000_000;
const MAX_EXPECTED: usize = 256;
/// A split comes within this many requests of the request that it splits.
const RECENT_REQUESTS: usize = 64;
/// A request passes from a volume to its disk within this time.
const PASSED_DOWN_WITHIN_NS: i128 = 100_000;
/// More open zones than any drive has.
const MAX_ZONES: usize = 1 << 20;

/// Where and when an event happened. `device` is the sink's number for it.
#[derive(Debug, Clone, Copy, Default)]
pub struct Place {
    pub time_ns: i128,
    pub device: u32,
    pub sector: u64,
    pub sectors: u64,
}

impl Place {
    /// Hands on a completion event that stands for no request.
    #[inline]
    pub fn complete(&self, command: Command, sink: &mut Sink) {
        if let Some(kind) = command.request() {
            sink.push_completion(self.record(kind));
        }
    }

    #[inline]
    fn record(&self, kind: Rwbs) -> Record {
        let [offset_bytes, len_bytes] =
            [self.sector, self.sectors].map(|it| it.saturating_mul(SECTOR_BYTES));
        kind.record(self.time_ns, self.device, offset_bytes, len_bytes)
    }

    fn end(&self) -> u64 {
        self.sector.saturating_add(self.sectors)
    }
}

/// Why the kernel will trace a request that has been counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Repeat {
    /// Kernels from before April 2017 queue the rest of a split request again.
    Remainder,
    /// It is on its way down from the device of the place, which is a volume.
    PassedDown,
    Reissued,
}

pub struct Requests {
    /// What `--device` keeps.
    selected: Vec<String>,
    /// The kind of event that stands for a request, once one has been seen.
    counted: Option<Events>,
    recent: [Place; RECENT_REQUESTS],
    count: usize,
    expected: Vec<(Repeat, Place)>,
    /// Requests that look like the one before them, on another device.
    twins: usize,
    /// The sectors between the latest such pair.
    twin_shift: Option<u64>,
    /// The sectors appended to each zone, by device and first sector.
    appended: HashMap<(u32, u64), u64>,
    commands_without_data: u64,
    bytes_without_data: u64,
}

impl Requests {
    pub fn new(selected: &[String]) -> Self {
        Self {
            selected: selected.to_vec(),
            counted: None,
            recent: [Place::default(); _],
            count: 0,
            expected: Vec::new(),
            twins: 0,
            twin_shift: None,
            appended: HashMap::default(),
            commands_without_data: 0,
            bytes_without_data: 0,
        }
    }

    /// Takes an event of the kind that stands for a request.
    #[inline]
    pub fn push(
        &mut self,
        event: Events,
        command: Command,
        mut place: Place,
        thread: u32,
        sink: &mut Sink,
    ) -> Parsed {
        self.counted = Some(event);
        let previous = self.recent[self.count % RECENT_REQUESTS];
        let is_repeat = !self.expected.is_empty() && self.take_expected(&place, sink);
        self.count += 1;
        self.recent[self.count % RECENT_REQUESTS] = place;
        if is_repeat {
            sink.skip(Skip::OtherEvent);
            return Ok(());
        }
        // A volume is met before its disk, and lies at a steady distance from the disk's start.
        if place.device > previous.device
            && place.sectors == previous.sectors
            && (0..PASSED_DOWN_WITHIN_NS).contains(&(place.time_ns - previous.time_ns))
        {
            let shift = place.sector.wrapping_sub(previous.sector);
            self.twins += usize::from(self.twin_shift.replace(shift) == Some(shift));
        }
        let len_bytes = place.sectors.saturating_mul(SECTOR_BYTES);
        let kind = match command {
            // Older kernels trace a write-zeroes as a write. No write with data is this large.
            Command::Request(kind) if kind.op == Op::Write && len_bytes > MAX_TRANSFER_BYTES => {
                None
            }
            Command::Request(kind) => Some(kind),
            Command::ZoneAppend(kind) => {
                place.sector = self.append(event, &place);
                Some(kind)
            }
            Command::ZoneReset { is_for_all } => {
                self.reset_zones(&place, is_for_all);
                None
            }
            Command::Other => None,
        };
        let Some(kind) = kind else {
            self.commands_without_data += u64::from(len_bytes > 0);
            self.bytes_without_data = self.bytes_without_data.saturating_add(len_bytes);
            sink.skip(Skip::OtherCommand);
            return Ok(());
        };
        sink.push(Record { thread: event.maker(thread), ..place.record(kind) })
    }

    /// Until it completes, an append names the start of its zone and not the place that it gets.
    #[cold]
    fn append(&mut self, event: Events, place: &Place) -> u64 {
        if event == Events::C || self.appended.len() >= MAX_ZONES {
            self.appended.clear();
        }
        let filled = self.appended.entry((place.device, place.sector)).or_default();
        let sector = place.sector.saturating_add(*filled);
        *filled = filled.saturating_add(place.sectors);
        sector
    }

    #[cold]
    fn reset_zones(&mut self, place: &Place, is_for_all: bool) {
        match is_for_all {
            true => self.appended.retain(|(device, _), _| *device != place.device),
            false => _ = self.appended.remove(&(place.device, place.sector)),
        }
    }

    fn take_expected(&mut self, place: &Place, sink: &mut Sink) -> bool {
        self.expected
            .retain(|(_, announced)| place.time_ns - announced.time_ns <= REPEAT_WITHIN_NS);
        let is_it = |(repeat, announced): &(Repeat, Place)| {
            // Text leaves out the sector of a flush.
            let has_range = announced.sectors == place.sectors
                && (announced.sector == place.sector || place.sectors == 0);
            let is_in_time = announced.time_ns <= place.time_ns;
            is_in_time
                && has_range
                && (announced.device == place.device) == (*repeat != Repeat::PassedDown)
        };
        let Some(index) = self.expected.iter().position(is_it) else { return false };
        if let (Repeat::PassedDown, volume) = self.expected.remove(index) {
            let [upper, lower] = [volume.device, place.device].map(|it| sink.devices.name(it));
            sink.warn("trace-stacked-devices", || {
                format!(
                    "device {upper} lies on {lower}, and the trace has its requests on both; each is \
                     counted once, on {upper}. For the requests as the disk got them, pass --device {lower}"
                )
            });
        }
        true
    }

    fn expect(&mut self, repeat: Repeat, place: Place) {
        if self.expected.len() == MAX_EXPECTED {
            self.expected.remove(0);
        }
        self.expected.push((repeat, place));
    }

    /// Whether `note_progress` has anything to do.
    #[inline]
    pub fn awaits_remainder(&self) -> bool {
        self.expected.iter().any(|(repeat, _)| *repeat == Repeat::Remainder)
    }

    /// A request at this place has gone past the queue, so it will not be queued again.
    pub fn note_progress(&mut self, place: &Place) {
        self.expected.retain(|(repeat, it)| {
            (*repeat, it.device, it.sector) != (Repeat::Remainder, place.device, place.sector)
        });
    }

    /// The request at `place` is cut in two at `rest_sector`.
    pub fn note_split(&mut self, place: &Place, rest_sector: u64) {
        self.note_progress(place);
        let mut latest_first = (0..RECENT_REQUESTS.min(self.count))
            .map(|age| self.recent[(self.count - age) % RECENT_REQUESTS]);
        let whole = latest_first.find(|it| {
            it.device == place.device && it.sector <= place.sector && rest_sector < it.end()
        });
        if let (Some(Events::Q), Some(whole)) = (self.counted, whole) {
            self.expect(
                Repeat::Remainder,
                Place { sector: rest_sector, sectors: whole.end() - rest_sector, ..*place },
            );
        }
    }

    /// A request moves from `from_sector` of the device named `from` to `place`, whose device does
    /// not matter: tools disagree on whether to name the disk or its partition.
    pub fn note_remap(&mut self, place: &Place, from: &[u8], from_sector: u64, sink: &Sink) {
        if self.counted.is_some_and(|event| event != Events::Q) {
            return;
        }
        let is_on_its_way = |(repeat, it): &&mut (Repeat, Place)| {
            (*repeat, it.sector, it.sectors) == (Repeat::PassedDown, from_sector, place.sectors)
        };
        match sink.devices.find(from) {
            Some(device) if is_selected(&self.selected, &sink.devices.name(device)) => {
                self.expect(Repeat::PassedDown, Place { device, ..*place });
            }
            Some(_) => {}
            // A partition has no events of its own, and shifts the request once more.
            None => self
                .expected
                .iter_mut()
                .rev()
                .find(is_on_its_way)
                .into_iter()
                .for_each(|(_, it)| it.sector = place.sector),
        }
    }

    /// The driver could not take the request at `place`, and will be given it again.
    pub fn note_requeue(&mut self, place: &Place) {
        if self.counted == Some(Events::D) {
            self.expect(Repeat::Reissued, *place);
        }
    }

    pub fn finish(&self, sink: &mut Sink) {
        if self.commands_without_data > 0 {
            sink.warn("trace-no-data", || {
                format!(
                    "{} command(s) that cover {} are left out, as they carry no data: write-zeroes or zone \
                     commands. Older kernels mark a zone append in the same way, so check the totals if the drive is zoned",
                    self.commands_without_data,
                    format_size(self.bytes_without_data)
                )
            });
        }
        if self.twins >= 4 && 5 * self.twins >= self.count {
            sink.warn("trace-stacked-devices", || {
                "many requests come in pairs on two devices, as when a volume and the disk under it are both \
                 traced, or a mirror; if so they count twice, and --device picks one"
                    .into()
            });
        }
    }
}
