//! Ctrl-C and SIGTERM: the first asks long loops to wind up, the second ends the process.

use std::io::{self, Read};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::low_level;

use super::error::{Error, Result};
use super::output;

const WATCH_PERIOD: Duration = Duration::from_millis(100);
/// A wind-up that takes longer than this is announced.
const SILENT_WIND_UP: Duration = Duration::from_millis(500);

static REQUESTED: AtomicBool = AtomicBool::new(false);
/// What is left to do saves finished work, so a first signal does not stop it.
static IS_FINISHING: AtomicBool = AtomicBool::new(false);

pub fn install() -> Result<()> {
    let install = || -> io::Result<()> {
        let (signals, sender) = UnixStream::pair()?;
        for signal in [SIGINT, SIGTERM] {
            register_handler(signal)?;
            low_level::pipe::register(signal, sender.try_clone()?)?;
        }
        std::thread::Builder::new().spawn(move || watch(signals)).map(drop)
    };
    install().map_err(|cause| Error::failed(format!("cannot handle Ctrl-C: {cause}")))
}

#[allow(unsafe_code)]
fn register_handler(signal: i32) -> io::Result<()> {
    // One swap, because two threads can each be handling a signal at the same moment.
    let request_or_leave = || {
        if REQUESTED.swap(true, Ordering::Relaxed) {
            low_level::exit(130);
        }
    };
    // SAFETY: an atomic operation and `_exit` are both allowed in a signal handler.
    unsafe { low_level::register(signal, request_or_leave) }.map(drop)
}

/// Sleeps until a signal comes, and then makes sure that it gets an answer.
fn watch(mut signals: UnixStream) {
    while signals.read_exact(&mut [0]).is_ok() {
        let mut unanswered_since = Some(Instant::now());
        while REQUESTED.load(Ordering::Relaxed) {
            std::thread::sleep(WATCH_PERIOD);
            // The lock keeps the work from ending, and so from starting what must not be cut short.
            let scopes = abandonable_scopes();
            if *scopes > 0 && requested() {
                output::note(&format!("error: {}", Error::interrupted()));
                low_level::exit(130);
            }
            drop(scopes);
            if unanswered_since.take_if(|since| since.elapsed() >= SILENT_WIND_UP).is_some() {
                output::note("Stopping in good order. Press Ctrl-C again to leave at once.");
            }
        }
    }
}

fn abandonable_scopes() -> MutexGuard<'static, usize> {
    static COUNT: Mutex<usize> = Mutex::new(0);
    COUNT.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs work that may block or never look for a request. The first signal then ends the process, so
/// nothing in the process may need cleaning up meanwhile.
pub fn abandonable<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    *abandonable_scopes() += 1;
    let outcome = work();
    *abandonable_scopes() -= 1;
    check().and(outcome)
}

#[inline]
pub fn requested() -> bool {
    REQUESTED.load(Ordering::Relaxed) && !IS_FINISHING.load(Ordering::Relaxed)
}

/// For loops that have nothing to wind up.
pub fn check() -> Result<()> {
    if requested() { Err(Error::interrupted()) } else { Ok(()) }
}

/// Takes a request as met, for work that a signal only brings to its end. Returns whether there
/// was one. From now on, only two more signals end the process.
pub fn take_request_and_finish() -> bool {
    IS_FINISHING.store(true, Ordering::Relaxed);
    REQUESTED.swap(false, Ordering::Relaxed)
}
