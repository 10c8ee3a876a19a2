//! A native copy of a long trace, made while it is checked, so that no run parses it again. The
//! copy is only a short cut: if it cannot be kept, the runs read the trace itself.

use std::fs::File;
use std::io::{self, Write};

use rustix::process::{Resource, getrlimit};

use super::encode::Encode;
use super::formats::native;
use super::request::Request;
use crate::base::units::GIB;

/// A shorter trace is parsed again in a moment.
const LEAST_BYTES: usize = 1 << 18;
/// The temporary folder may be in memory, which the runs need.
const MOST_BYTES: u64 = GIB;

pub struct NativeCopy {
    encoder: native::Encoder,
    unwritten: Vec<u8>,
    /// It has no name, so the kernel removes it however we exit.
    file: Option<File>,
    room_bytes: u64,
}

impl NativeCopy {
    pub fn start() -> Option<Self> {
        let free = rustix::fs::statvfs(std::env::temp_dir()).ok()?;
        let room_bytes = (free.f_bavail.saturating_mul(free.f_frsize) / 8)
            .min(MOST_BYTES)
            // To pass the limit of `ulimit -f` would end the process.
            .min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX));
        let mut encoder = native::request_encoder(true, false);
        let mut unwritten = Vec::new();
        encoder.start(&mut unwritten).ok()?;
        Some(Self { encoder, unwritten, file: None, room_bytes })
    }

    pub fn add(&mut self, batch: &[Request]) -> io::Result<()> {
        batch.iter().try_for_each(|request| self.encoder.request(request, &mut self.unwritten))?;
        if self.unwritten.len() >= LEAST_BYTES { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> io::Result<()> {
        let left_bytes = self.room_bytes.checked_sub(self.unwritten.len() as u64);
        self.room_bytes = left_bytes.ok_or(io::ErrorKind::StorageFull)?;
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok)?;
        self.file.insert(file).write_all(&self.unwritten)?;
        self.unwritten.clear();
        Ok(())
    }

    /// `None` if the trace was too short, or the copy failed.
    pub fn finish(mut self) -> Option<File> {
        self.file.as_ref()?;
        self.encoder.end(&mut self.unwritten).and_then(|()| self.write()).ok()?;
        self.file
    }
}
