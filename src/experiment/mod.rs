//! Many runs with one purpose: sweeps, advice, regression checks and calibration.

pub mod advise;
pub mod budget;
pub mod calibrate;
pub mod check;
pub mod folder;
mod grid;
mod inputs;
mod manifest;
mod noise;
pub mod sweep;

pub use grid::{Grid, Overrides};
