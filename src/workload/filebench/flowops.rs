//! What the flowops that choose, open and remove files do.

use fastrand::Rng;

use super::file_set::{FileSet, Member, Output};
use super::handles::{Handle, Handles, Key, Place, State};
use super::model::{Action, Flowop, SetSpec, Shape};
use super::pool::Pick;
use super::remark::Remark;
use crate::trace::file_ops::{Call, FileOp, Flags, ROOT};

pub enum Outcome {
    Complete,
    /// One piece of a whole file was moved, and more follow.
    Partial,
    /// The set has no file that will do. Another thread may change that.
    NoFile,
}

#[derive(Clone)]
pub struct Files {
    pub sets: Vec<FileSet>,
    pub pick: Pick,
    pub random: Rng,
    pub output: Output,
    /// About the flowop that was performed last.
    pub remark: Option<Remark>,
}

impl Files {
    pub fn new(specs: &[SetSpec], pick: Pick, mut random: Rng) -> Self {
        let set = |(number, spec): (usize, &SetSpec)| {
            FileSet::new(spec.clone(), number, pick, &mut random)
        };
        let sets = specs.iter().enumerate().map(set).collect();
        Self { sets, pick, random, output: Output::default(), remark: None }
    }

    pub fn perform(&mut self, flowop: &Flowop, handles: &mut Handles) -> Outcome {
        match self.try_perform(flowop, handles) {
            None => Outcome::NoFile,
            Some(()) if handles.whole.is_some() => Outcome::Partial,
            Some(()) => Outcome::Complete,
        }
    }

    fn try_perform(&mut self, flowop: &Flowop, handles: &mut Handles) -> Option<()> {
        match flowop.action {
            Action::Create => {
                let place = self.create(flowop.set?, flowop)?;
                self.attach(handles.key(flowop)?, handles, flowop, place, State::Open);
            }
            Action::Open => {
                let place = self.pick_existing(flowop, handles)?;
                self.push_at(Call::Open, place);
                self.attach(handles.key(flowop)?, handles, flowop, place, State::Open);
            }
            Action::Close => {
                let key = handles.key(flowop)?;
                if let Some(handle) = handles.find(key) {
                    self.close(handle, Flags::empty());
                }
            }
            Action::Delete => self.delete(flowop, handles)?,
            Action::Stat => {
                let named = handles.place_of(flowop.fd).filter(|it| self.member(*it).file != ROOT);
                let place = named.or_else(|| self.pick_existing(flowop, handles))?;
                self.push_at(Call::Stat, place);
            }
            Action::Fsync => {
                let place = self.handle(flowop, handles)?.place;
                self.push(Call::Fsync, place, Flags::empty());
            }
            Action::FsyncSet => {
                let is_open =
                    |it: &&Handle| it.state != State::Closed && Some(it.place.0) == flowop.set;
                for (nth, handle) in handles.all.iter().filter(is_open).enumerate() {
                    self.push(Call::Fsync, handle.place, Flags::UNCOUNTED.when(nth > 0));
                }
            }
            Action::MakeFolder | Action::RemoveFolder => self.change_leaf_folder(flowop)?,
            Action::ListFolder => {
                let set = &mut self.sets[flowop.set?];
                let index = match self.pick {
                    Pick::Rotation => set.next_folder_to_list(),
                    Pick::Random => self.random.u32(..set.folder_count() as u32) as usize,
                };
                let folder = set.folder(index, &mut self.output);
                self.output.ops.push(FileOp::on(Call::ListFolder, folder));
            }
            Action::ReadWhole | Action::WriteWhole => self.transfer_whole(flowop, handles)?,
            _ => self.transfer(flowop, handles)?,
        }
        Some(())
    }

    pub fn member(&mut self, (set, number): Place) -> &mut Member {
        &mut self.sets[set].members[number as usize]
    }

    fn push(&mut self, call: Call, place: Place, flags: Flags) {
        let file = self.member(place).file;
        self.output.ops.push(FileOp::on(call, file).with(flags));
    }

    fn push_at(&mut self, call: Call, place: Place) {
        let entry = self.sets[place.0].entry(place.1, &mut self.output);
        let (file, is_folder) = (self.member(place).file, place.1 >= self.sets[place.0].spec.files);
        self.output.ops.push(FileOp::at(call, file, entry).with(Flags::FOLDER.when(is_folder)));
    }

    /// Where the search of a pool of `count` files starts. `None` leaves that to the rotation.
    fn start(&mut self, set: usize, count: u32, flowop: &Flowop) -> Option<u32> {
        let SetSpec { shape, files, .. } = self.sets[set].spec;
        if count == 0 || matches!(shape, Shape::File { .. }) {
            return Some(0);
        }
        let position = match (self.pick, &flowop.index) {
            (Pick::Rotation, None) => return None,
            (Pick::Rotation, Some(index)) => index.draw_count(&mut self.random) % u64::from(files),
            (Pick::Random, None) => self.random.u32(..count).into(),
            // As in Filebench 1.4, an index of 1 is half way through the set.
            (Pick::Random, Some(index)) => {
                (index.draw_real(&mut self.random) * f64::from(files / 2)) as u64 % u64::from(count)
            }
        };
        Some(position as u32)
    }

    fn pick_existing(&mut self, flowop: &Flowop, handles: &mut Handles) -> Option<Place> {
        let set = flowop.set?;
        let start = self.start(set, self.sets[set].files.existing.count(), flowop);
        let existing = &mut self.sets[set].files.existing;
        if start.is_none() && flowop.opens_next {
            let rotor = handles.rotors.entry(set).or_default();
            let number = existing.search(Some(*rotor), |_| true)?.number;
            *rotor = number + 1;
            return Some((set, number));
        }
        Some((set, existing.search(start, |_| true)?.number))
    }

    fn create(&mut self, set: usize, flowop: &Flowop) -> Option<Place> {
        let start = self.start(set, self.sets[set].files.absent.count(), flowop);
        let pools = &mut self.sets[set].files;
        let found = pools.absent.search(start, |_| true)?;
        pools.absent.move_to(&mut pools.existing, found);
        let entry = self.sets[set].entry(found.number, &mut self.output);
        let file = self.output.make(Call::Create, entry, Flags::empty());
        let member = self.member((set, found.number));
        (member.file, member.size_bytes) = (file, 0);
        Some((set, found.number))
    }

    /// Filebench gives up if it picks an open file. A long run would then use up the free names and
    /// stop, so the next file that is not open is taken.
    fn delete(&mut self, flowop: &Flowop, handles: &mut Handles) -> Option<()> {
        let (set, found) = if let Some((set, number)) = handles.place_of(flowop.fd) {
            let is_open = self.member((set, number)).opens > 0;
            match self.sets[set].files.existing.find(number) {
                Some(found) if !is_open => (set, found),
                // A file that the flowop names, and that is gone or in use, is passed over.
                _ => return Some(()),
            }
        } else {
            let set = flowop.set?;
            let start = self.start(set, self.sets[set].files.existing.count(), flowop);
            let FileSet { files, members, .. } = &mut self.sets[set];
            (set, files.existing.search(start, |number| members[number as usize].opens == 0)?)
        };
        let pools = &mut self.sets[set].files;
        pools.existing.move_to(&mut pools.absent, found);
        self.push_at(Call::Delete, (set, found.number));
        self.member((set, found.number)).file = ROOT;
        Some(())
    }

    fn change_leaf_folder(&mut self, flowop: &Flowop) -> Option<()> {
        let (set, makes) = (flowop.set?, matches!(flowop.action, Action::MakeFolder));
        let FileSet { spec, leaf_folders: pools, .. } = &mut self.sets[set];
        let (from, to) = if makes {
            (&mut pools.absent, &mut pools.existing)
        } else {
            (&mut pools.existing, &mut pools.absent)
        };
        let start = match (self.pick, &flowop.index) {
            _ if from.count() == 0 => return None,
            (Pick::Random, _) => Some(self.random.u32(..from.count())),
            (Pick::Rotation, None) => None,
            // For folders, Filebench 1.5 still takes an index of 1 as half way through.
            (Pick::Rotation, Some(index)) => {
                let nth = index.draw_real(&mut self.random) * f64::from(spec.leaf_folders / 2);
                Some(spec.files + nth as u32 % spec.leaf_folders)
            }
        };
        let found = from.search(start, |_| true)?;
        from.move_to(to, found);
        if makes {
            let entry = self.sets[set].entry(found.number, &mut self.output);
            self.member((set, found.number)).file =
                self.output.make(Call::MakeFolder, entry, Flags::empty());
        } else {
            self.push_at(Call::Delete, (set, found.number));
        }
        Some(())
    }

    fn close(&mut self, handle: &mut Handle, flags: Flags) {
        let state = std::mem::replace(&mut handle.state, State::Closed);
        self.member(handle.place).opens -= u32::from(state != State::Closed);
        if state == State::Open {
            self.push(Call::Close, handle.place, flags);
        }
    }

    fn attach(&mut self, key: Key, to: &mut Handles, flowop: &Flowop, place: Place, state: State) {
        let handle = Handle { key, place, state, flags: flowop.flags, position_bytes: 0 };
        self.member(place).opens += 1;
        match to.find(key) {
            Some(old) => self.close(&mut std::mem::replace(old, handle), Flags::UNCOUNTED),
            None => to.all.push(handle),
        }
    }

    /// The flowop's descriptor. If that is not open, a file that exists is taken for it.
    pub fn handle<'a>(
        &mut self,
        flowop: &Flowop,
        handles: &'a mut Handles,
    ) -> Option<&'a mut Handle> {
        let key = handles.key_for_transfer(flowop, self.pick)?;
        let draws_again = self.pick == Pick::Random && flowop.opens_next && handles.whole.is_none();
        if draws_again || handles.find(key).is_none_or(|handle| handle.state == State::Closed) {
            let place = self.pick_existing(flowop, handles)?;
            self.attach(key, handles, flowop, place, State::Borrowed);
        }
        handles.find(key)
    }
}
