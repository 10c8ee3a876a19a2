//! Whether this process is the `ubjbench` command, or another program that calls the library.
//! Only the command may draw progress bars unasked, or end the process.

use std::sync::atomic::{AtomicBool, Ordering};

static IS_COMMAND: AtomicBool = AtomicBool::new(false);

pub fn become_command() {
    IS_COMMAND.store(true, Ordering::Relaxed);
}

pub fn is_command() -> bool {
    IS_COMMAND.load(Ordering::Relaxed)
}
