//! The timed loop: it takes the steps of a trace to a scheme, and the scheme's work to a device.

mod driver;
mod feed;
mod in_order;
pub mod map;
pub mod memory_cost;
mod on_time;
pub mod placer;
mod program;
pub mod share;
mod step;
mod stepper;
pub mod timing;
pub mod view;

pub use driver::{Arrival, Driver, Observer, Stop};
pub use feed::Feed;
pub use in_order::InOrder;
pub use program::{Concurrency, Threads};
pub use step::{Action, Operation, Step};
pub use stepper::Stepper;
pub use timing::paced_duration_ns;
