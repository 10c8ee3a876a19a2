//! The command as a user runs it, from `replay` on. The tests of its inputs are beside this.

mod advise;
mod block_pace;
mod cache_drive;
mod calibrate;
mod drive_features;
mod experiments;
mod faults;
mod file_rules;
mod guard;
mod layers;
mod long_traces;
mod machines;
mod outputs;
mod own_scheme;
mod program_pace;
mod real_drives;
mod real_kernel;
mod recovery;
mod released_library;
mod run_length;
mod schemes;
mod ssd;
mod stored_formats;
mod support;
mod tables;
mod unused_flags;
