//! Filebench workloads: the language of `.f` files, and the engine that also runs the built-in
//! personalities. A workload only ever becomes a trace. It runs no command and opens no path.

mod distribution;
mod engine;
mod file_set;
mod flowops;
mod handles;
pub mod model;
mod parser;
mod pool;
mod posts;
mod remark;
mod resolve;
mod tokens;
mod transfers;
mod values;

pub use distribution::Distribution;
pub use engine::{Engine, Run};
pub use pool::Pick;

use crate::base::error::Result;
use crate::base::warning::Warning;
use crate::trace::source::Sample;

pub fn recognises(name: &str, sample: &Sample) -> bool {
    let defines = |line: &[u8]| {
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match words.next() {
            Some(b"define") => matches!(words.next(), Some(b"process" | b"file" | b"fileset")),
            Some(b"set" | b"load" | b"run") => name.ends_with(".f"),
            _ => false,
        }
    };
    sample.lines().any(defines)
}

/// `variables` replace the values that the file gives them.
pub fn load(text: &str, variables: &[(&str, &str)]) -> Result<(model::Workload, Vec<Warning>)> {
    resolve::workload(parser::parse(text)?, variables)
}
