//! `--power-log`: a meter's CSV of time and watts, integrated over a run.

mod columns;
mod rows;
mod runs;

pub use runs::add_power_log;

use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use columns::Choice;
use rows::{Reading, fault};

use crate::base::error::{Error, Result};
use crate::base::warning::Warning;
use crate::result::Metered;

/// A time of more seconds than this is since 1970, and not since the run began.
const EPOCH_FROM_S: f64 = 1e9;

/// A meter's offset can put an idle reading below zero, by this share of its highest reading.
const NOISE_SHARE: f64 = 0.02;
/// No meter logs this seldom, so a step of this many units is in a smaller unit.
const LONGEST_STEP_S: f64 = 100.0;
/// Above this, a reading with no unit could well be milliwatts.
const HIGHEST_LIKELY_W: f64 = 500.0;
/// A gap of this many usual steps is a meter that dropped out.
const GAP_STEPS: f64 = 20.0;

pub struct PowerLog {
    /// Seconds and watts, in order.
    samples: Vec<(f64, f64)>,
    /// Readings that had to be assumed.
    pub warnings: Vec<Warning>,
}

/// The usual distance between two different times.
fn median_step(times: impl Iterator<Item = f64>) -> f64 {
    let times = Vec::from_iter(times);
    let mut steps =
        Vec::from_iter(times.windows(2).map(|pair| pair[1] - pair[0]).filter(|step| *step > 0.0));
    steps.sort_by(f64::total_cmp);
    steps.get(steps.len().saturating_sub(1) / 2).copied().unwrap_or(0.0)
}

/// Seconds in one unit of times that have none, and the unit's name if it is only a guess.
fn guess_time_unit(readings: &[Reading]) -> (f64, Option<&'static str>) {
    const UNITS: [(f64, &str); 4] =
        [(1.0, "seconds"), (1e-3, "milliseconds"), (1e-6, "microseconds"), (1e-9, "nanoseconds")];
    let is_recent_date =
        |unit_s: f64| (EPOCH_FROM_S..4.0 * EPOCH_FROM_S).contains(&(readings[0].time * unit_s));
    if let Some((unit_s, _)) = UNITS.into_iter().find(|(unit_s, _)| is_recent_date(*unit_s)) {
        return (unit_s, None);
    }
    // Two rows are more likely the ends of a long steady stretch than a meter's samples.
    let step =
        if readings.len() > 2 { median_step(readings.iter().map(|it| it.time)) } else { 0.0 };
    let (unit_s, name) =
        UNITS.into_iter().find(|(unit_s, _)| step * unit_s < LONGEST_STEP_S).unwrap_or(UNITS[3]);
    (unit_s, Some(name))
}

impl PowerLog {
    /// `columns` is the value of `--power-columns`.
    pub fn load(path: &Path, columns: Option<&str>) -> Result<Self> {
        let choice = Choice::parse(columns.unwrap_or_default()).map_err(Error::input)?;
        let has_two_times = |(_, readings): &(_, Vec<Reading>)| {
            readings.first().map(|it| it.time) != readings.last().map(|it| it.time)
        };
        let Some((columns, readings)) = rows::read(path, &choice)?.filter(has_two_times) else {
            return Err(Error::input(format!(
                "{}: needs rows of time and watts for two times at least",
                path.display()
            )));
        };
        let highest = readings.iter().map(|it| it.watts).fold(0.0, f64::max);
        if let Some(negative) = readings.iter().find(|it| it.watts < -NOISE_SHARE * highest) {
            let message =
                "the power is too far below zero to be noise; check the meter's leads and its zero";
            return Err(fault(path, negative.line, message));
        }
        let (unit_s, guessed) = match columns.time.scale {
            _ if readings[0].is_date => (1.0, None),
            Some(unit_s) => (unit_s, None),
            None => guess_time_unit(&readings),
        };
        let mut assumed = Vec::from_iter(guessed.map(|name| format!("times are read as {name}")));
        if columns.power.lacks_unit() && (columns.is_named || highest > HIGHEST_LIKELY_W) {
            assumed.push("power is read as watts".into());
        }
        let samples = readings.iter().map(|it| (it.time * unit_s, it.watts.max(0.0))).collect();
        let mut log = Self { samples, warnings: Vec::new() };
        log.warnings.extend((!assumed.is_empty()).then(|| {
            let message = format!(
                "{}: the file gives no unit, so {}; name the units in a header, as in time_ms,power_w",
                path.display(),
                assumed.join(" and ")
            );
            Warning::new("power-log-unit-assumed", message)
        }));
        log.warnings.extend(log.gap_warning(path, &readings));
        Ok(log)
    }

    fn gap_warning(&self, path: &Path, readings: &[Reading]) -> Option<Warning> {
        let longest_s = (GAP_STEPS * median_step(self.samples.iter().map(|it| it.0))).max(1.0);
        let before = self.samples.windows(2).position(|pair| pair[1].0 - pair[0].0 > longest_s)?;
        let message = format!(
            "{}:{}: comes {:.1} s after the row before, far later than is usual in this log, and the power \
             between them is taken as a straight line; check that the meter did not stop",
            path.display(),
            readings[before + 1].line,
            self.samples[before + 1].0 - self.samples[before].0
        );
        Some(Warning::new("power-log-gap", message))
    }

    pub fn has_clock_times(&self) -> bool {
        self.samples[0].0 > EPOCH_FROM_S
    }

    /// Power is linear between samples.
    fn joules(&self, from_s: f64, to_s: f64) -> f64 {
        let between = |pair: &[(f64, f64)]| {
            let ((start_s, start_w), (end_s, end_w)) = (pair[0], pair[1]);
            let (from_s, to_s) = (from_s.max(start_s), to_s.min(end_s));
            let middle_w = start_w
                + (end_w - start_w) * ((from_s - start_s) + (to_s - start_s))
                    / 2.0
                    / (end_s - start_s);
            if from_s < to_s { middle_w * (to_s - from_s) } else { 0.0 }
        };
        self.samples.windows(2).map(between).sum()
    }

    pub fn meter(&self, started: SystemTime, elapsed_s: f64) -> Metered {
        let (first_s, last_s) = (self.samples[0].0, self.samples[self.samples.len() - 1].0);
        let since_epoch = started.duration_since(UNIX_EPOCH).unwrap_or_default();
        let start_s = if self.has_clock_times() { since_epoch.as_secs_f64() } else { 0.0 };
        let is_covered = first_s <= start_s && start_s + elapsed_s <= last_s;
        let energy_j = is_covered.then(|| self.joules(start_s, start_s + elapsed_s));
        let mean_w = energy_j.filter(|_| elapsed_s > 0.0).map(|joules| joules / elapsed_s);
        Metered {
            energy_j,
            mean_w,
            whole_log_j: self.joules(first_s, last_s),
            whole_log_s: last_s - first_s,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn load(text: &str) -> Result<PowerLog> {
        load_with(text, "")
    }

    fn load_with(text: &str, columns: &str) -> Result<PowerLog> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), text).unwrap();
        PowerLog::load(file.path(), Some(columns))
    }

    const RAILS: &str = "Time nS,Status,12V voltage mV,12V current uA,3.3V power uW,+12V power uW";

    #[test]
    fn the_header_or_the_flag_chooses_among_a_meters_columns() {
        let with_total = format!("{RAILS},Tot power uW,throughput MB/s,Annotation Text");
        let extremes = "Time (s),Main Avg Power (mW),Main Min Current (mA),Main Min Power (mW)";
        for (header, cells, flag, watts) in [
            (with_total.as_str(), "0,12000,400000,330000,4800000,5130000,90,", "", 5.13),
            (extremes, "2400,300,1500", "", 2.4),
            (extremes, "2400,300,1500", "power=main min power (mW)", 1.5),
            ("Time S,Avg Power (M W)", "2400", "", 2.4),
            ("time_s,latency_ms,power_w,power min", "3,2,1", "", 2.0),
            (RAILS, "0,12000,400000,330000,4800000", "power=5+6", 5.13),
            (RAILS, "0,12000,400000,330000,4800000", "power=+12V power uW", 4.8),
            (RAILS, "0,12000,400000,330000,4800000", "current=4,voltage=3", 4.8),
            ("# time,JS220-000001.i", "0.75", "time=1:s,current=2:A,voltage=12V", 9.0),
            ("", "7,2500", "time=1:ms,power=3:mW", 2.5),
        ] {
            let log =
                load_with(&format!("{header}\n0,{cells}\n{header}\n9,{cells}\n"), flag).unwrap();
            let metered = log.meter(UNIX_EPOCH, 0.0);
            let found = metered.whole_log_j / metered.whole_log_s;
            assert!((found - watts).abs() < 1e-9 && log.warnings.is_empty(), "{header} {flag}");
        }
    }

    #[test]
    fn a_current_is_never_read_as_watts() {
        for header in [
            "# time,JS220-000001.i",
            "time,JS220-000001.i",
            "# t,I (A)",
            "# time current",
            "Supply in mA",
            "time,mA power",
        ] {
            let said = load(&format!("{header}\n0,1\n1,1\n")).err().unwrap().to_string();
            assert!(said.contains(":1: ") && said.contains("voltage=12V"), "{said}");
        }
    }

    #[test]
    fn a_wrong_choice_of_columns_is_refused() {
        for (flag, message) in [
            ("watts=2", "write time=, power="),
            ("power=2,power=2", "twice"),
            ("power=3", "the file has 1 to 2 (`time_s`, `I`)"),
            ("power=2:A", "use one of the units"),
            ("power=I", "`I` is a current"),
            ("current=2:A", "both current= and voltage="),
            ("current=2,voltage=5V", "as in 2:A"),
        ] {
            let said = load_with("time_s,I\n0,1\n1,1\n", flag).err().unwrap().to_string();
            assert!(said.contains(message), "{said}");
        }
    }

    #[test]
    fn logs_as_people_save_them_give_the_same_joules() {
        let texts = [
            "0,2\n1.5,2\n3.5,6\n",
            "A meter\nmillis,power factor,milliwatts\n0,1,2000\n1500,1,2000\n3500,1,6000\n",
            "\u{feff}Bench meter; run 1\r\n\r\nTIME (S);POWER (W)\r\n0;2\r\n;\r\n1,5;2\r\n3,5;6",
            "volts,power_mw,time_ms\n12,2000,0\n12,2000,1500\n12,6000,3500\n12,",
            "\"t\",\"watts\"\n\"0\",\"2\"\n\"1,5\",\"2\"\n\"3,5\",\"6\"\n",
            "2026-01-01T00:00:00Z\t2\n2026-01-01 00:00:01.5\t2\n2026-01-01T00:00:03.5Z\t6\n",
            "1767225600   2\n1767225601.5 2\n1767225603.5 6\n",
        ];
        for text in texts {
            let metered =
                load(text).unwrap().meter(UNIX_EPOCH + Duration::from_secs(1_767_225_600), 2.5);
            assert_eq!((metered.energy_j, metered.whole_log_j), (Some(6.0), 11.0), "{text}");
        }
    }

    #[test]
    fn times_that_are_not_a_clocks_count_from_the_start_of_the_run() {
        let joules = |text| load(text).unwrap().meter(UNIX_EPOCH, 2.0).energy_j;
        assert_eq!(joules("-10,1\n0,9\n10,9\n"), Some(18.0));
        assert_eq!(joules("50,1\n60,1\n"), None);
    }

    #[test]
    fn a_unit_that_is_not_given_is_guessed_and_the_guess_is_told() {
        for (text, seconds, told) in [
            ("time,watts\n0,5\n1000,5\n2000,50\n3000,50\n", 3.0, "times are read as milliseconds"),
            ("0,5\n500000,5\n1000000,5\n", 1.0, "times are read as microseconds"),
            ("t,w\n0,5\n1,5\n2,5\n", 2.0, "times are read as seconds"),
            ("0,5\n600,5\n", 600.0, "times are read as seconds"),
            ("time_s,power\n0,5\n2,5\n", 2.0, "power is read as watts"),
            ("1767225600000,5200\n1767225602000,5200\n", 2.0, "power is read as watts"),
            ("time_s,w\n0,5\n1,5\n2,5\n90,5\n", 90.0, ":5: comes 88.0 s after"),
            ("1767225600000,5\n1767225602000,5\n", 2.0, ""),
            ("# timeMs,mW power\n0,5\n20,5\n^C\n", 0.02, ""),
        ] {
            let log = load(text).unwrap();
            let said = String::from_iter(log.warnings.iter().map(|it| it.message.as_str()));
            assert!(said.contains(told) && said.is_empty() == told.is_empty(), "{text}: {said}");
            assert_eq!(log.meter(UNIX_EPOCH, 0.0).whole_log_s, seconds, "{text}");
        }
        let in_ms = load("time,watts\n0,5\n1000,5\n2000,50\n3000,50\n").unwrap();
        assert_eq!(in_ms.meter(UNIX_EPOCH, 2.0).energy_j, Some(32.5));
    }

    #[test]
    fn a_reading_just_below_zero_is_zero() {
        let log = load("time_s,power_w\n0,5\n0.5,-0.001\n1,5\n3,5\n").unwrap();
        assert_eq!(log.meter(UNIX_EPOCH, 3.0).energy_j, Some(12.5));
    }

    #[test]
    fn doubtful_logs_are_refused_by_line() {
        for (text, message) in [
            ("0,2\n1,5,2\n", ":2: more cells"),
            ("2,2\n\n1,2\n", ":3: the time steps back"),
            ("0,5\n1,-2\n", ":2: the power is too far below zero"),
            ("time_s;mW\n0;2.400\n0,5;2.400\n", ":3: the numbers have both"),
            ("0,1\n1,x\n", ":2: expected"),
            ("time,current_mA\n0,1\n1,1\n", ":1: the header needs exactly one column of power"),
            ("time,Watt-hours\n0,1\n1,1\n", "one column of power"),
            ("time,5V (W),12V (W)\n0,1,1\n1,1,1\n", "one column of power"),
            ("ticks,watts\n0,1\n1,1\n", "one column of time"),
        ] {
            assert!(load(text).err().unwrap().to_string().contains(message), "{text}");
        }
        assert_eq!(load("0,2\n1,2\n").unwrap().meter(UNIX_EPOCH, 5.0).energy_j, None);
    }
}
