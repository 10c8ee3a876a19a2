//! Warnings about transfers.

use crate::base::units::format_size;
use crate::trace::MAX_TRANSFER_BYTES;
use crate::trace::source::{Malformed, Parsed, Sink};

/// A transfer could not be made as its flowop is written.
#[derive(Debug, Clone, Copy)]
pub enum Remark {
    FlagAfterOpen,
    NoBytes,
    LargerThanFile,
    TooLarge { len_bytes: u64 },
}

impl Remark {
    pub fn report(self, line: usize, sink: &mut Sink) -> Parsed {
        let (code, text) = match self {
            Self::FlagAfterOpen => (
                "filebench-ignored",
                "`dsync` or `directio` has no effect here, because the file is open already. \
                 Filebench does the same. Put it on the flowop that opens the file",
            ),
            Self::NoBytes => (
                "filebench-differs",
                "an `iosize` of 0 was drawn, and 1 byte is moved. Filebench would stop here. \
                 Give the variable a `min`",
            ),
            Self::LargerThanFile => (
                "filebench-differs",
                "`iosize` is larger than the file or the `workingset`, so there is no random \
                 place for it. Filebench would stop here. Raise `size`, or lower `iosize`",
            ),
            Self::TooLarge { len_bytes } => {
                let [size, limit] = [len_bytes, MAX_TRANSFER_BYTES].map(format_size);
                return Err(Malformed(format!(
                    "line {line}: an `iosize` of {size} is past the limit of {limit} for one \
                     call; lower it, and raise `iters` to move the same bytes"
                )));
            }
        };
        sink.warn(code, || format!("line {line}: {text}"));
        Ok(())
    }
}
