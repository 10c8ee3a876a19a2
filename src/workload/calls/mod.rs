//! From system calls to file operations, whichever tracer saw them.
//!
//! `table` says what kind each call is. `decode` turns a call into typed events. `rules` turns each
//! event into file operations, with `namespace` as its record of the files. A tracer only has to
//! give the arguments of its calls.

mod check;
mod decode;
mod event;
mod links;
mod namespace;
pub mod paths;
mod rules;
pub mod table;

pub use check::{Explained, Recording};
pub use decode::{Arguments, Mappings, Opened, decode};
pub use event::{Action, Event, Mode, Opening, Subject, has};
pub use links::OutsideLinks;
pub use namespace::{Earlier, Gap, Namespace, NodeKind};
pub use rules::Recorder;
