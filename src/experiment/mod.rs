//! Many runs with one purpose: sweeps, regression checks and calibration.

pub mod calibrate;
pub mod check;
pub mod folder;
mod grid;
mod inputs;
mod manifest;
mod noise;
pub mod sweep;

pub use grid::{Grid, Overrides};
