//! Which die holds each logical unit. A *slot* is a unit as its die's FTL numbers it.
//!
//! Rows of logical units start out dealt round the dies. Under static placement they stay there, so
//! a block that is rewritten often keeps one die busy. Under rotating placement each write goes to
//! the die whose turn it is, into a vacant slot, and leaves its old slot vacant.

use std::ops::Range;

use super::ftl::{Shape, Table};

/// Neighbouring logical units on one die, at most a row of them.
#[derive(Default)]
pub struct Piece {
    pub first_unit: u64,
    pub die: usize,
    pub slots: Vec<u32>,
    /// The slots that a write moved them from.
    vacated_slots: Vec<u32>,
    /// Each die that has some of those, with the index of the first.
    vacated_dies: Vec<(usize, usize)>,
}

impl Piece {
    pub fn units(&self) -> Range<u64> {
        self.first_unit..self.first_unit + self.slots.len() as u64
    }

    fn begin(&mut self, first_unit: u64, die: usize) {
        (self.first_unit, self.die) = (first_unit, die);
        self.slots.clear();
        self.vacated_slots.clear();
        self.vacated_dies.clear();
    }

    /// The slots that a write has left, by die. A die may come more than once.
    #[inline]
    pub fn vacated(&self) -> impl Iterator<Item = (usize, &[u32])> {
        self.vacated_dies.iter().enumerate().map(|(index, &(die, start))| {
            let end = self.vacated_dies.get(index + 1).map_or(self.vacated_slots.len(), |it| it.1);
            (die, &self.vacated_slots[start..end])
        })
    }
}

/// The quotient and the remainder. Most divisors are powers of two, and a division is slow.
#[inline]
fn divide(number: u64, divisor: u64) -> (u64, u64) {
    match divisor.is_power_of_two() {
        true => (number >> divisor.trailing_zeros(), number & (divisor - 1)),
        false => (number / divisor, number % divisor),
    }
}

#[inline]
fn wrapped(number: u64, limit: u64) -> u64 {
    if number < limit { number } else { number % limit }
}

#[derive(Clone, Copy)]
struct Stripes {
    dies: u64,
    row_units: u64,
    /// The slots of a die that hold the host's units at the start, and all its slots.
    host_slots: u32,
    die_slots: u32,
}

impl Stripes {
    fn capacity_units(self) -> u64 {
        self.dies * u64::from(self.host_slots)
    }

    /// Addresses beyond the capacity wrap.
    #[inline]
    fn home(self, unit: u64) -> (usize, u32) {
        let (stripe, offset) = divide(unit, self.row_units);
        let (round, die) = divide(stripe, self.dies);
        let slot = wrapped(round * self.row_units, self.host_slots.into()) + offset;
        (die as usize, slot as u32)
    }

    /// A unit's entry in the table of places.
    #[inline]
    fn index(self, unit: u64) -> u32 {
        wrapped(unit, self.capacity_units()) as u32
    }

    #[inline]
    fn initial(self, index: u32) -> u32 {
        self.pack(self.home(index.into()))
    }

    fn pack(self, (die, slot): (usize, u32)) -> u32 {
        die as u32 * self.die_slots + slot
    }

    fn unpack(self, place: u32) -> (usize, u32) {
        ((place / self.die_slots) as usize, place % self.die_slots)
    }
}

#[derive(Clone)]
struct Vacancies {
    unused: Range<u32>,
    left: Vec<u32>,
}

impl Vacancies {
    fn is_empty(&self) -> bool {
        self.unused.is_empty() && self.left.is_empty()
    }

    fn take(&mut self) -> Option<u32> {
        self.left.pop().or_else(|| self.unused.next())
    }
}

struct Rotation {
    places: Table,
    vacancies: Vec<Vacancies>,
    die_in_turn: usize,
    units_in_turn: u64,
}

impl Rotation {
    #[inline(always)]
    fn place(&self, stripes: Stripes, unit: u64) -> u32 {
        self.places.get(stripes.index(unit), |it| stripes.initial(it))
    }

    fn pass_turn(&mut self) {
        let next = wrapped(self.die_in_turn as u64 + 1, self.vacancies.len() as u64);
        (self.die_in_turn, self.units_in_turn) = (next as usize, 0);
    }
}

pub struct Placement {
    stripes: Stripes,
    rotation: Option<Rotation>,
}

impl Placement {
    /// It rotates if the shape has vacant units. The drive must then have under 2^32 slots.
    pub fn new(shape: &Shape, dies: u32) -> Self {
        let stripes = Stripes {
            dies: dies.into(),
            row_units: shape.units_per_row.into(),
            host_slots: shape.host_units(),
            die_slots: shape.logical_units(),
        };
        let vacancies =
            Vacancies { unused: stripes.host_slots..stripes.die_slots, left: Vec::new() };
        let rotation = (shape.vacant_units > 0).then(|| Rotation {
            places: Table::new(stripes.capacity_units() as u32, shape.units_per_row),
            vacancies: vec![vacancies; dies as usize],
            die_in_turn: 0,
            units_in_turn: 0,
        });
        Self { stripes, rotation }
    }

    /// Takes the first piece off `units`, where it is now. False if there is none.
    #[inline]
    pub fn find(&self, units: &mut Range<u64>, piece: &mut Piece) -> bool {
        if units.is_empty() {
            return false;
        }
        let stripes = self.stripes;
        if let Some(rotation) = &self.rotation {
            let (die, slot) = stripes.unpack(rotation.place(stripes, units.start));
            let die_start = stripes.pack((die, 0));
            piece.begin(units.start, die);
            piece.slots.push(slot);
            for unit in units.start + 1..units.end.min(units.start + stripes.row_units) {
                let slot = rotation.place(stripes, unit).wrapping_sub(die_start);
                if slot >= stripes.die_slots {
                    break;
                }
                piece.slots.push(slot);
            }
        } else {
            let (die, slot) = stripes.home(units.start);
            let row_start = units.start - divide(units.start, stripes.row_units).1;
            let end = units.end.min(row_start + stripes.row_units);
            piece.begin(units.start, die);
            piece.slots.extend(slot..slot + (end - units.start) as u32);
        }
        units.start = piece.units().end;
        true
    }

    /// The same for a write: where the piece is to go.
    #[inline]
    pub fn assign(&mut self, units: &mut Range<u64>, piece: &mut Piece) -> bool {
        let Some(rotation) = self.rotation.as_mut().filter(|_| !units.is_empty()) else {
            return self.find(units, piece);
        };
        let stripes = self.stripes;
        // A write leaves a slot for each that it takes, so some die always has one.
        while rotation.units_in_turn == stripes.row_units
            || rotation.vacancies[rotation.die_in_turn].is_empty()
        {
            rotation.pass_turn();
        }
        let die = rotation.die_in_turn;
        piece.begin(units.start, die);
        let end = units.end.min(units.start + stripes.row_units - rotation.units_in_turn);
        // Neighbouring units mostly leave one die, and a division is slow.
        let (mut old_die, mut old_places) = (0, 0..0);
        for unit in units.start..end {
            let Some(slot) = rotation.vacancies[die].take() else { break };
            let (index, place) = (stripes.index(unit), stripes.pack((die, slot)));
            let old_place = rotation.places.replace(index, place, |it| stripes.initial(it));
            if !old_places.contains(&old_place) {
                old_die = stripes.unpack(old_place).0;
                old_places = stripes.pack((old_die, 0))..stripes.pack((old_die + 1, 0));
                piece.vacated_dies.push((old_die, piece.slots.len()));
            }
            rotation.vacancies[old_die].left.push(old_place - old_places.start);
            piece.vacated_slots.push(old_place - old_places.start);
            piece.slots.push(slot);
        }
        rotation.units_in_turn += piece.slots.len() as u64;
        units.start = piece.units().end;
        true
    }

    /// The die's row was padded and programmed, so its turn is over.
    pub fn row_closed(&mut self, die: usize) {
        if let Some(rotation) = self.rotation.as_mut().filter(|it| it.die_in_turn == die) {
            rotation.units_in_turn = self.stripes.row_units;
        }
    }
}
