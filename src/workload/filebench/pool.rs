//! The members of a set that are in one state, and the search among them.

use std::collections::BTreeSet;

/// How a flowop chooses among the members of a set.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Pick {
    /// Each choice is the next number after the last choice, as in Filebench.
    #[default]
    Rotation,
    /// Stored baselines depend on every draw that this makes.
    Random,
}

#[derive(Debug, Clone)]
enum Members {
    /// A position is a member's number.
    Ordered(BTreeSet<u32>),
    /// A position is an index into the list.
    Listed(Vec<u32>),
}

#[derive(Debug, Clone)]
pub struct Pool {
    members: Members,
    /// Where the rotation goes on. All threads share it.
    rotor: u32,
}

#[derive(Debug, Clone, Copy)]
pub struct Found {
    pub number: u32,
    position: u32,
}

impl Pool {
    pub fn new(numbers: Vec<u32>, pick: Pick) -> Self {
        let members = match pick {
            Pick::Rotation => Members::Ordered(numbers.into_iter().collect()),
            Pick::Random => Members::Listed(numbers),
        };
        Self { members, rotor: 0 }
    }

    pub fn count(&self) -> u32 {
        match &self.members {
            Members::Ordered(numbers) => numbers.len() as u32,
            Members::Listed(numbers) => numbers.len() as u32,
        }
    }

    /// The first member that will do, from the position `start` on and then round from the first.
    /// With no `start` the search begins at the rotor, and moves it.
    pub fn search(&mut self, start: Option<u32>, will_do: impl Fn(u32) -> bool) -> Option<Found> {
        let from = start.unwrap_or(self.rotor);
        let found = match &self.members {
            Members::Ordered(numbers) => {
                let mut round = numbers.range(from..).chain(numbers.range(..from)).copied();
                let number = round.find(|number| will_do(*number))?;
                Found { number, position: number }
            }
            Members::Listed(numbers) => {
                let mut round = (from..numbers.len() as u32).chain(0..from);
                let position = round.find(|at| will_do(numbers[*at as usize]))?;
                Found { number: numbers[position as usize], position }
            }
        };
        if start.is_none() {
            self.rotor = found.position + 1;
        }
        Some(found)
    }

    pub fn find(&self, number: u32) -> Option<Found> {
        let position = match &self.members {
            Members::Ordered(numbers) => *numbers.get(&number)?,
            Members::Listed(numbers) => numbers.iter().position(|it| *it == number)? as u32,
        };
        Some(Found { number, position })
    }

    pub fn move_to(&mut self, other: &mut Self, found: Found) {
        match &mut self.members {
            Members::Ordered(numbers) => _ = numbers.remove(&found.number),
            Members::Listed(numbers) => _ = numbers.swap_remove(found.position as usize),
        }
        match &mut other.members {
            Members::Ordered(numbers) => _ = numbers.insert(found.number),
            Members::Listed(numbers) => numbers.push(found.number),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rotation_goes_on_from_its_last_choice_and_wraps_round() {
        let mut pool = Pool::new(vec![7, 2, 4], Pick::Rotation);
        let mut next = |start, skipped| pool.search(start, |it| it != skipped).unwrap().number;
        assert_eq!([next(None, 0), next(Some(5), 0), next(None, 0)], [2, 7, 4]);
        assert_eq!([next(None, 7), next(None, 0), next(Some(8), 0)], [2, 4, 2]);
    }
}
