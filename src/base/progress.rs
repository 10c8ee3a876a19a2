//! A progress bar on a terminal. The loop that it follows only stores a number.

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread::JoinHandle;
use std::time::Instant;

use indicatif::{ProgressBar, ProgressStyle};

use super::clock::LONGEST_NAP;
use super::text::printable;
use super::units::format_duration;

#[derive(Default)]
pub struct Progress {
    shared: Arc<(AtomicU64, AtomicBool)>,
    painter: Option<JoinHandle<()>>,
}

/// How far a command is through its runs.
#[derive(Debug, Clone, Copy)]
pub struct Runs {
    pub total: usize,
    pub done: usize,
    /// Those that were done before `started`.
    pub resumed: usize,
    pub started: Instant,
}

impl Runs {
    pub fn new(total: usize, done: usize) -> Self {
        Self { total, done, resumed: done, started: Instant::now() }
    }

    /// It is known once a run has ended.
    pub fn time_left(&self) -> Option<String> {
        let (timed, left) = (self.done - self.resumed, self.total - self.done);
        let seconds = || (self.started.elapsed().as_secs_f64() / timed as f64 * left as f64).ceil();
        (timed > 0 && left > 0).then(|| match seconds() {
            seconds if seconds < 120.0 => format!("about {seconds} s left"),
            seconds => format!("about {} left", format_duration(seconds * 1e9)),
        })
    }

    /// For a step of the run that is under way.
    pub fn label(&self, step: &str) -> String {
        let left = self.time_left().map(|it| format!(", {it}")).unwrap_or_default();
        if self.total > 1 {
            format!("run {} of {}{left}: {step}", self.done + 1, self.total)
        } else {
            step.into()
        }
    }
}

impl Progress {
    pub fn start(label: &str, total: u64, is_wanted: bool) -> Self {
        Self::paint(ProgressBar::new(total), "{msg} {wide_bar} {percent:>3}%", label, is_wanted)
    }

    /// For work whose length is not known.
    pub fn counting(label: &str) -> Self {
        Self::paint(
            ProgressBar::no_length(),
            "{msg}: {human_pos} requests",
            label,
            super::process::is_command(),
        )
    }

    fn paint(bar: ProgressBar, template: &str, label: &str, is_wanted: bool) -> Self {
        let mut progress = Self::default();
        if !is_wanted || !std::io::stderr().is_terminal() {
            return progress;
        }
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = bar.with_style(style).with_message(printable(label));
        let shared = progress.shared.clone();
        progress.painter = Some(std::thread::spawn(move || {
            let (done, has_ended) = &*shared;
            while !has_ended.load(Ordering::Relaxed) {
                bar.set_position(done.load(Ordering::Relaxed));
                std::thread::park_timeout(LONGEST_NAP);
            }
            bar.finish_and_clear();
        }));
        progress
    }

    #[inline]
    pub fn set(&self, done: u64) {
        self.shared.0.store(done, Ordering::Relaxed);
    }

    pub fn add(&self, more: u64) {
        self.shared.0.fetch_add(more, Ordering::Relaxed);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.shared.1.store(true, Ordering::Relaxed);
        if let Some(painter) = self.painter.take() {
            painter.thread().unpark();
            let _ = painter.join();
        }
    }
}
