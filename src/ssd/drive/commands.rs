//! Turns each command into transfers on the host link and operations on the dies.

use std::ops::Range;

use super::{Command, Drive};
use crate::base::units::SECTOR_BYTES;
use crate::ssd::placement::Piece;
use crate::trace::Op;

impl Drive {
    pub(super) fn perform(&mut self, command: Command, start_ns: u64) -> u64 {
        let (times, mut piece) = (self.profile.times, std::mem::take(&mut self.piece));
        self.meter.command_arrived(start_ns);
        let done_ns = match command.op {
            Op::Read => self.read(command, start_ns + times.read_overhead_ns, &mut piece),
            Op::Write => {
                let written_ns =
                    self.write(command, start_ns + times.write_overhead_ns, &mut piece);
                self.acknowledge_write(command, written_ns)
            }
            Op::Flush => self.flush(start_ns + times.flush_overhead_ns),
            Op::Discard => self.discard(command, start_ns, &mut piece) + times.write_overhead_ns,
        };
        self.piece = piece;
        done_ns
    }

    fn units_of(&self, command: Command) -> Range<u64> {
        let shift = self.profile.unit_bytes.ilog2();
        command.offset_bytes >> shift..((command.offset_bytes + command.len_bytes - 1) >> shift) + 1
    }

    /// The units that a write changes. It rewrites each entry of the map that it touches, in whole.
    fn written_units(&self, command: Command) -> Range<u64> {
        let (units, mask) =
            (self.units_of(command), u64::from(self.profile.shape.units_per_entry) - 1);
        units.start & !mask..(units.end + mask) & !mask
    }

    /// The bytes of `command` that fall in `units`.
    fn share_bytes(&self, command: Command, units: Range<u64>) -> u64 {
        let unit_bytes = self.profile.unit_bytes;
        let end_bytes = (units.end * unit_bytes).min(command.offset_bytes + command.len_bytes);
        end_bytes.saturating_sub((units.start * unit_bytes).max(command.offset_bytes))
    }

    fn cross_link(&mut self, bytes: u64, earliest_ns: u64) -> u64 {
        let duration_ns = (bytes / SECTOR_BYTES) as f64 * self.profile.times.link_sector_ns;
        let end_ns = match &self.measured {
            Some(measured) => measured.end,
            None => self.link.book(self.now_ns, earliest_ns, (duration_ns + 0.5) as u64),
        };
        self.meter.link_used(end_ns, duration_ns);
        end_ns
    }

    fn read(&mut self, command: Command, start_ns: u64, piece: &mut Piece) -> u64 {
        let (mut units, mut done_ns) = (self.units_of(command), start_ns);
        if self.fetch_ahead(command, start_ns, piece) {
            let mut index = 0;
            while let Some((group, ready_ns)) =
                self.read_ahead.group(index).filter(|(group, _)| group.start < units.end)
            {
                done_ns = done_ns.max(self.send(command, group, ready_ns.max(start_ns)));
                index += 1;
            }
        } else {
            while self.placement.find(&mut units, piece) {
                let group = piece.units();
                let ready_ns = self.fetch(piece, start_ns);
                done_ns = done_ns.max(self.send(command, group, ready_ns));
            }
        }
        if self.profile.whole_transfers {
            self.cross_link(command.len_bytes, done_ns)
        } else {
            done_ns
        }
    }

    /// Sends a part of a read to the host, unless the read crosses the link in one piece.
    #[inline]
    fn send(&mut self, command: Command, units: Range<u64>, ready_ns: u64) -> u64 {
        match self.profile.whole_transfers {
            true => ready_ns,
            false => self.cross_link(self.share_bytes(command, units), ready_ns),
        }
    }

    /// If the read continues a stream, fetches its units and those that will follow, and says so.
    /// The drive reads no further ahead than the stream has come, so a short stream wastes little.
    #[inline]
    fn fetch_ahead(&mut self, command: Command, start_ns: u64, piece: &mut Piece) -> bool {
        let window_units = self.profile.features.read_ahead_units;
        let followed = (window_units > 0).then(|| self.read_ahead.follow(command));
        let Some(stream_bytes) = followed.flatten() else { return false };
        let units = self.units_of(command);
        let end_unit = units.end + window_units.min(stream_bytes / self.profile.unit_bytes);
        let mut missing = self.read_ahead.advance_to(units.start)
            ..end_unit.next_multiple_of(self.profile.shape.units_per_row.into());
        while self.placement.find(&mut missing, piece) {
            let group = piece.units();
            let ready_ns = self.fetch(piece, start_ns);
            self.read_ahead.add(group, ready_ns);
        }
        true
    }

    /// A write that goes on in the unit where the last one ended only adds its bytes to that unit.
    /// Returns the rest of the write, and when those bytes have arrived.
    fn merge_with_last_write(&mut self, command: Command, start_ns: u64) -> (Command, u64) {
        let Command { offset_bytes, len_bytes, .. } = command;
        let room_bytes =
            offset_bytes.next_multiple_of(self.profile.map_unit_bytes()) - offset_bytes;
        let merged_bytes = room_bytes.min(len_bytes);
        if merged_bytes == 0 {
            return (command, start_ns);
        }
        let arrived_ns = self.cross_link(merged_bytes, start_ns);
        self.meter.received(arrived_ns, merged_bytes);
        let (offset_bytes, len_bytes) = (offset_bytes + merged_bytes, len_bytes - merged_bytes);
        (Command { offset_bytes, len_bytes, ..command }, arrived_ns)
    }

    fn write(&mut self, command: Command, start_ns: u64, piece: &mut Piece) -> u64 {
        self.read_ahead.forget(self.written_units(command));
        if !self.profile.features.merges_sequential_writes || self.profile.buffer.is_none() {
            return self.write_units(command, start_ns, false, piece);
        }
        let continues = self.open_write_end_bytes == Some(command.offset_bytes) && !command.fua;
        self.open_write_end_bytes =
            (!command.fua).then_some(command.offset_bytes + command.len_bytes);
        if !continues {
            return self.write_units(command, start_ns, false, piece);
        }
        match self.merge_with_last_write(command, start_ns) {
            (rest, arrived_ns) if rest.len_bytes == 0 => arrived_ns,
            (rest, arrived_ns) => self.write_units(rest, arrived_ns, true, piece),
        }
    }

    /// With `expects_more`, the next write should fill the last unit, so that unit is not read.
    fn write_units(
        &mut self,
        command: Command,
        start_ns: u64,
        expects_more: bool,
        piece: &mut Piece,
    ) -> u64 {
        let (units, is_whole) = (self.written_units(command), self.profile.whole_transfers);
        let start_ns =
            if is_whole { self.cross_link(command.len_bytes, start_ns) } else { start_ns };
        let entry_units = u64::from(self.profile.shape.units_per_entry);
        let first_entry = units.start..units.start + entry_units;
        let last_entry = units.end - entry_units..units.end;
        let mut read = |entry: &Range<u64>| match expects_more {
            true => start_ns,
            false => self.read_if_partial(command, entry.clone(), start_ns, piece),
        };
        let first_read_ns = read(&first_entry);
        let last_read_ns =
            if last_entry == first_entry { first_read_ns } else { read(&last_entry) };
        let is_buffered = self.profile.buffer.is_some() && self.measured.is_none();
        let (mut rest, mut done_ns) = (units.clone(), start_ns);
        self.written_dies.clear();
        while self.placement.assign(&mut rest, piece) {
            let (count, bytes) =
                (piece.slots.len() as u64, self.share_bytes(command, piece.units()));
            let room_ns = if is_buffered { self.buffer.take(count, start_ns) } else { start_ns };
            let arrived_ns = if is_whole { room_ns } else { self.cross_link(bytes, room_ns) };
            self.meter.received(arrived_ns, bytes);
            if is_buffered {
                self.dies[piece.die].buffered.add(&piece.slots);
            }
            let ready_ns = arrived_ns
                .max(if piece.first_unit < first_entry.end { first_read_ns } else { 0 })
                .max(if rest.start > last_entry.start { last_read_ns } else { 0 });
            self.store(piece, ready_ns);
            done_ns = done_ns.max(arrived_ns);
        }
        if self.profile.buffer.is_some_and(|buffer| buffer.is_protected || !command.fua) {
            return done_ns;
        }
        (0..self.written_dies.len())
            .fold(done_ns, |ns, index| ns.max(self.persist(self.written_dies[index], done_ns)))
    }

    /// Returns when the drive has the rest of an entry that `command` writes a part of.
    #[inline]
    fn read_if_partial(
        &mut self,
        command: Command,
        entry: Range<u64>,
        start_ns: u64,
        piece: &mut Piece,
    ) -> u64 {
        if !self.profile.read_modify_write
            || self.share_bytes(command, entry.clone()) == self.profile.map_unit_bytes()
        {
            return start_ns;
        }
        let (mut units, mut read_ns) = (entry, start_ns);
        while self.placement.find(&mut units, piece) {
            read_ns = read_ns.max(self.fetch(piece, start_ns));
        }
        read_ns
    }

    /// Reads from flash what the buffer does not hold, and leaves only that in `piece`.
    #[inline]
    fn fetch(&mut self, piece: &mut Piece, start_ns: u64) -> u64 {
        let buffered = self.dies[piece.die].buffered.slots_at(start_ns);
        if !buffered.is_empty() {
            // With no early exit, the search compiles to vector instructions.
            piece
                .slots
                .retain(|slot| !buffered.iter().fold(false, |found, it| found | (it == slot)));
        }
        self.on_die(piece.die, start_ns, |ftl, work| ftl.read(&piece.slots, work))
    }

    #[inline]
    fn store(&mut self, piece: &Piece, ready_ns: u64) {
        // A slot that one unit left may be the next unit's, so the old copies go first.
        for (die, slots) in piece.vacated() {
            self.ftl(die).vacate(slots);
        }
        let stored_ns = self.on_die(piece.die, ready_ns, |ftl, work| ftl.write(&piece.slots, work));
        let die = &mut self.dies[piece.die];
        (die.programmed_at_ns, die.has_open_rows) =
            (stored_ns, self.profile.shape.units_per_row > 1);
        self.written_dies.push(piece.die);
    }

    fn discard(&mut self, command: Command, start_ns: u64, piece: &mut Piece) -> u64 {
        let (map_bytes, mut done_ns) = (self.profile.map_unit_bytes(), start_ns);
        let entry_units = u64::from(self.profile.shape.units_per_entry);
        let mut units = command.offset_bytes.div_ceil(map_bytes) * entry_units
            ..(command.offset_bytes + command.len_bytes) / map_bytes * entry_units;
        self.read_ahead.forget(units.clone());
        while self.placement.find(&mut units, piece) {
            done_ns = done_ns
                .max(self.on_die(piece.die, start_ns, |ftl, work| ftl.trim(&piece.slots, work)));
        }
        done_ns
    }
}
