//! Persistent memory as a scheme sees it: stores, flushes and fences, all counted.

use std::ops::Range;
use std::panic::Location;

use super::cpu::FlushInstruction;
use super::mapping::{Anchor, Mapping};
use super::power_loss::Event;
use super::traffic::{LINE_BYTES, Traffic};
use crate::base::error::{Error, Result};
use crate::base::words;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Persist {
    Lines(FlushInstruction),
    Msync,
    /// Flushes and fences are counted, and not executed.
    Modelled,
}

impl Persist {
    pub fn name(self) -> &'static str {
        match self {
            Self::Lines(instruction) => instruction.name(),
            Self::Msync => "msync",
            Self::Modelled => "modelled",
        }
    }
}

/// A store may become durable at any moment. It is sure to be once it has been flushed (or
/// streamed) and a later fence has returned.
pub struct Pmem {
    mapping: Mapping,
    persist: Persist,
    /// What the next fence must msync.
    unsynced: Option<Range<usize>>,
    /// A line whose flush waits for the next flush or fence. Small records share a line, and on some
    /// processors each flush drops it from the cache.
    line_to_flush: Option<usize>,
    /// Non-temporal stores have been made since the last fence.
    streaming: bool,
    events: Option<Vec<Event>>,
    pub traffic: Traffic,
}

impl Pmem {
    pub fn new(mapping: Mapping, persist: Persist) -> Self {
        let traffic = Traffic::default();
        Self {
            mapping,
            persist,
            unsynced: None,
            line_to_flush: None,
            streaming: false,
            events: None,
            traffic,
        }
    }

    pub fn anchor(&self) -> Anchor {
        self.mapping.anchor()
    }

    /// Starts or stops keeping every store, flush and fence for the power-loss simulator.
    pub fn record(&mut self, on: bool) {
        self.events = on.then(Vec::new);
    }

    pub fn take_events(&mut self) -> Vec<Event> {
        self.events.as_mut().map(std::mem::take).unwrap_or_default()
    }

    #[inline]
    fn note(&mut self, event: impl FnOnce() -> Event) {
        if let Some(events) = &mut self.events {
            events.push(event());
        }
    }

    /// Rust's memory model wants a fence between a non-temporal store and the next access to its
    /// bytes. Persistence never relies on this one, so it is neither counted nor recorded.
    #[inline]
    pub fn finish_streaming(&mut self) {
        if let (true, Persist::Lines(instruction)) = (self.streaming, self.persist) {
            instruction.fence();
            self.streaming = false;
        }
    }

    /// Not counted as traffic: callers count what they copy out.
    #[inline]
    pub fn bytes(&mut self, offset: usize, len: usize) -> &[u8] {
        self.finish_streaming();
        self.mapping.bytes(offset, len)
    }

    pub fn words<const N: usize>(&mut self, offset: usize) -> [u64; N] {
        words::read(self.bytes(offset, N * 8))
    }

    /// An ordinary store, which needs a `flush`.
    #[inline]
    pub fn store(&mut self, offset: usize, bytes: &[u8]) {
        self.traffic.written_bytes += bytes.len() as u64;
        self.store_uncounted(offset, bytes);
    }

    /// Stands in for a device's transfer, which is not a copy by the processor.
    #[inline]
    pub fn store_uncounted(&mut self, offset: usize, bytes: &[u8]) {
        self.finish_streaming();
        self.mapping.bytes_mut(offset, bytes.len()).copy_from_slice(bytes);
        self.note(|| Event::Store { offset, bytes: bytes.into() });
    }

    /// A store that power loss cannot tear. It needs a `flush`.
    #[inline]
    pub fn store_word(&mut self, offset: usize, word: u64) {
        self.traffic.written_bytes += 8;
        self.mapping.store_word(offset, word);
        self.note(|| Event::Store { offset, bytes: word.to_le_bytes().into() });
    }

    /// `store_word` and a flush in one.
    #[inline]
    #[track_caller]
    pub fn stream_word(&mut self, offset: usize, word: u64) {
        match self.persist {
            Persist::Lines(instruction) => {
                instruction.stream_word(self.mapping.bytes_mut(offset, 8), word)
            }
            Persist::Msync | Persist::Modelled => self.mapping.store_word(offset, word),
        }
        self.streaming = true;
        self.traffic.written_bytes += 8;
        self.note(|| Event::Store { offset, bytes: word.to_le_bytes().into() });
        let line = offset / LINE_BYTES * LINE_BYTES;
        self.note_flush(line..line + LINE_BYTES);
    }

    /// A store and a flush in one, of whole lines not streamed to since the last fence.
    #[inline]
    #[track_caller]
    pub fn stream(&mut self, offset: usize, lines: &[u8]) {
        let to = self.mapping.bytes_mut(offset, lines.len());
        match self.persist {
            Persist::Lines(instruction) => instruction.stream(to, lines),
            Persist::Msync | Persist::Modelled => to.copy_from_slice(lines),
        }
        self.streaming = true;
        self.traffic.written_bytes += lines.len() as u64;
        self.note(|| Event::Store { offset, bytes: lines.into() });
        self.note_flush(offset..offset + lines.len());
    }

    /// Streams one line that begins with `fields` and ends in zeros.
    #[inline]
    #[track_caller]
    pub fn stream_words(&mut self, offset: usize, fields: &[u64]) {
        let mut line = [0; LINE_BYTES];
        words::write(&mut line, fields);
        self.stream(offset, &line);
    }

    #[inline]
    #[track_caller]
    pub fn flush(&mut self, offset: usize, len: usize) {
        let lines = offset / LINE_BYTES * LINE_BYTES..(offset + len).next_multiple_of(LINE_BYTES);
        if let Persist::Lines(instruction) = self.persist {
            if lines.len() != LINE_BYTES {
                instruction.flush(self.mapping.bytes(lines.start, lines.len()));
            } else if self.line_to_flush != Some(lines.start) {
                self.flush_waiting_line(instruction);
                self.line_to_flush = Some(lines.start);
            }
        }
        self.note_flush(lines);
    }

    #[inline]
    fn flush_waiting_line(&mut self, instruction: FlushInstruction) {
        if let Some(offset) = self.line_to_flush.take() {
            instruction.flush(self.mapping.bytes(offset, LINE_BYTES));
        }
    }

    #[inline]
    #[track_caller]
    fn note_flush(&mut self, lines: Range<usize>) {
        self.traffic.flushed_lines += (lines.len() / LINE_BYTES) as u64;
        if self.persist == Persist::Msync {
            let span = self.unsynced.get_or_insert(lines.clone());
            *span = span.start.min(lines.start)..span.end.max(lines.end);
        }
        let site = Location::caller();
        self.note(|| Event::Flush { lines, site });
    }

    #[inline]
    #[track_caller]
    pub fn fence(&mut self) -> Result<()> {
        self.traffic.fences += 1;
        self.streaming = false;
        let site = Location::caller();
        self.note(|| Event::Fence { site });
        if let Persist::Lines(instruction) = self.persist {
            self.flush_waiting_line(instruction);
            instruction.fence();
        } else if let Some(span) = self.unsynced.take() {
            // One call for the whole span: each call costs a device flush, and clean pages are free.
            self.mapping.msync(span.start, span.len()).map_err(|cause| {
                Error::failed(format!("msync of the pool failed: {cause}; check its file system"))
            })?;
        }
        Ok(())
    }
}
