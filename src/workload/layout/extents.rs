//! Which blocks of the volume hold which blocks of a file.

use std::collections::BTreeMap;
use std::ops::Range;

/// The volume's blocks, by the number in the file of the first of them.
#[derive(Clone, Default)]
pub struct Extents(BTreeMap<u64, Range<u64>>);

/// The start of a range of a file's blocks, as far as it is all of a kind.
pub enum Piece {
    Mapped(Range<u64>),
    Hole { blocks: u64 },
}

impl Extents {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn first_piece(&self, file_blocks: Range<u64>) -> Piece {
        let Range { start, end } = file_blocks;
        if let Some((first, run)) = self.0.range(..=start).next_back()
            && start - first < run.end - run.start
        {
            return Piece::Mapped(
                run.start + (start - first)..run.end.min(run.start.saturating_add(end - first)),
            );
        }
        let hole_end = self.0.range(start..end).next().map_or(end, |(first, _)| *first);
        Piece::Hole { blocks: hole_end - start }
    }

    /// The blocks of the volume that hold a range of the file.
    pub fn runs(&self, mut file_blocks: Range<u64>) -> Vec<Range<u64>> {
        let mut runs = Vec::new();
        while !file_blocks.is_empty() {
            file_blocks.start += match self.first_piece(file_blocks.clone()) {
                Piece::Mapped(run) => {
                    runs.push(run.clone());
                    run.end - run.start
                }
                Piece::Hole { blocks } => blocks,
            };
        }
        runs
    }

    /// Where a file's block would best go: right after the nearest one before it.
    pub fn goal(&self, file_block: u64) -> Option<u64> {
        self.0.range(..file_block).next_back().map(|(_, run)| run.end)
    }

    pub fn fill_hole(&mut self, file_block: u64, blocks: Range<u64>) {
        match self.0.range_mut(..file_block).next_back() {
            Some((first, run))
                if run.end == blocks.start && first + (run.end - run.start) == file_block =>
            {
                run.end = blocks.end;
            }
            _ => drop(self.0.insert(file_block, blocks)),
        }
    }

    /// Unmaps a range of the file, and returns the blocks that held it.
    pub fn punch(&mut self, file_blocks: Range<u64>) -> Vec<Range<u64>> {
        self.split_at(file_blocks.start);
        self.split_at(file_blocks.end);
        self.0.extract_if(file_blocks, |_, _| true).map(|(_, run)| run).collect()
    }

    /// Moves the file from block `from` on, so that `from` becomes `to`.
    pub fn shift(&mut self, from: u64, to: u64) {
        self.split_at(from);
        for (first, run) in self.0.split_off(&from) {
            self.0.insert(first - from + to, run);
        }
    }

    fn split_at(&mut self, file_block: u64) {
        if let Some((first, run)) = self.0.range_mut(..file_block).next_back()
            && file_block - first < run.end - run.start
        {
            let tail = run.start + (file_block - first)..run.end;
            run.end = tail.start;
            self.0.insert(file_block, tail);
        }
    }
}
