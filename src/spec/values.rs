//! The kinds of value that flags take, and their parsers.

use std::path::PathBuf;

use serde::{Serialize, Serializer};

use crate::base::units::{parse_duration_ns, parse_share, parse_size};
use crate::device::TargetKind;

#[derive(Debug, Clone, Copy)]
pub enum Room {
    Bytes(u64),
    OfFootprint(f64),
}

#[derive(Debug, Clone, Copy)]
pub enum Warmup {
    Requests(u64),
    Share(f64),
    TraceNs(u64),
}

/// A value with the text that it came from, so that a result can give the command to run again.
#[derive(Debug, Clone)]
pub struct Typed<T> {
    pub text: String,
    pub value: T,
}

impl<T> Serialize for Typed<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.text.serialize(serializer)
    }
}

type Parsed<T> = Result<T, String>;

pub fn typed<T>(parse: fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Typed<T>> + Clone {
    move |text| Ok(Typed { text: text.into(), value: parse(text)? })
}

pub fn target(path: PathBuf) -> PathBuf {
    match TargetKind::modelled(&path) {
        Some(_) => path.as_os_str().to_ascii_lowercase().into(),
        None => path,
    }
}

pub fn room(text: &str) -> Parsed<Room> {
    if !text.trim().ends_with('%') {
        return parse_size(text).map(Room::Bytes);
    }
    let share = parse_share(text)?;
    if share > 0.0 { Ok(Room::OfFootprint(share)) } else { Err("it must be above 0%".into()) }
}

pub fn positive_duration(text: &str) -> Parsed<u64> {
    Some(parse_duration_ns(text)?)
        .filter(|ns| *ns > 0)
        .ok_or_else(|| "it must be above zero".into())
}

pub fn interval(text: &str) -> Parsed<Option<u64>> {
    if text.eq_ignore_ascii_case("never") {
        return Ok(None);
    }
    positive_duration(text).map(Some).map_err(|cause| cause + ", or `never`")
}

pub fn threshold(text: &str) -> Parsed<f64> {
    let share = parse_share(text)?;
    if share > 0.0 && share <= 1.0 {
        Ok(share)
    } else {
        Err("it must be above 0% and at most 100%".into())
    }
}

pub fn speed(text: &str) -> Parsed<f64> {
    let speed = text.parse().ok().filter(|speed| (1e-6..=1e12).contains(speed));
    speed.ok_or_else(|| "it must be a number above zero, such as 0.5 or 10".into())
}

pub fn warmup(text: &str) -> Parsed<Warmup> {
    (text.parse().map(Warmup::Requests).ok())
        .or_else(|| parse_share(text).map(Warmup::Share).ok())
        .or_else(|| parse_duration_ns(text).map(Warmup::TraceNs).ok())
        .ok_or_else(|| "write a time (30s), a share (10%) or a count of requests (1000)".into())
}
