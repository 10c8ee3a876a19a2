//! `calibrate`: fit a profile to a drive, or to tables of measurements of one.

use std::path::PathBuf;

use clap::Args;

use super::foreign_flags::with_advice_for;
use super::output_check::check_output;
use crate::base::error::{Error, Result};
use crate::base::output;
use crate::base::text::wrapped;
use crate::base::units::{GIB, MIB, NS_PER_S, format_duration, format_number, parse_duration_ns};
use crate::base::warning::Warning;
use crate::device::EngineKind;
use crate::experiment::calibrate::points::{PowerFit, fit_points};
use crate::experiment::calibrate::steady::{fit_tails, fit_wear};
use crate::experiment::calibrate::table::read_table;
use crate::experiment::calibrate::timing::{Comparison, MeasuredTimes};
use crate::experiment::calibrate::{Compared, Draft, measure_with_meter, sync};
use crate::report::terminal;
use crate::result::Run;
use crate::spec::Options;
use crate::ssd::fit::{Point, Prediction};

const DEFAULT_HOLD_S: f64 = 5.0;
const ODD_POINT_ERROR: f64 = 0.5;

#[derive(Debug, Args)]
#[command(
    after_help = "With a target, it needs 256 MiB there and writes about 4.5 GiB. With --power-log it also
writes at full speed for five times --hold. With --points it touches no drive.

Examples:
  ubjbench calibrate --target /mnt/ssd/bench.img -o my-drive.toml
  ubjbench calibrate --target /mnt/ssd/bench.img --power-log meter.csv -o my-drive.toml
  ubjbench calibrate --points readings.tsv --profile nvme-tlc -o my-drive.toml
  ubjbench calibrate --points wear.tsv --points tails.tsv --profile p5520 -o my-drive.toml"
)]
pub struct Calibrate {
    /// A file or a block device [default: a scratch file in the current folder]
    #[arg(long, value_name = "PATH")]
    target: Option<PathBuf>,

    /// The profile to write
    #[arg(long, short, value_name = "PROFILE")]
    out: PathBuf,

    /// The profile to start from. It gives the geometry, and every key that is not fitted
    #[arg(long, value_name = "NAME", default_value = "nvme-tlc")]
    profile: String,

    /// Fit to a table of measurements. Give it again for each further table; they are fitted in order.
    /// The columns show what a table holds. Power: pattern, block_kib, queue_depth, mib_per_s, watts,
    /// and if needed power_state. Syncs: dsync_iops, fdatasync_iops. Wear: fill_percent, pattern,
    /// write_amplification, iops. Tails: offered_writes_per_s, read_p50_us, read_p99_us
    #[arg(long, value_name = "FILE", conflicts_with_all = ["target", "power_log", "overwrite_target", "engine"])]
    points: Vec<PathBuf>,

    /// With --points: the drive to fit, if the table holds several
    #[arg(long, value_name = "NAME", requires = "points")]
    drive: Option<String>,

    /// With --points: leave out the rows that cannot be read, and say how many
    #[arg(long, requires = "points")]
    skip_bad: bool,

    /// Fit power too, from this CSV of clock time and watts that a meter on the target is writing
    #[arg(long, value_name = "FILE")]
    power_log: Option<PathBuf>,

    /// Which columns of --power-log to read, as for `replay`
    #[arg(long, value_name = "LIST", requires = "power_log")]
    power_columns: Option<String>,

    /// With --power-log: how long each workload runs. The meter should log ten rows or more in
    /// this time [default: 5s]
    #[arg(long, value_name = "TIME", requires = "power_log", value_parser = hold_s)]
    hold: Option<f64>,

    /// Allow it to destroy the data on a block device, or in a file that ubjbench did not make
    #[arg(long)]
    overwrite_target: bool,

    /// How calls reach the kernel [default: uring, or sync where io_uring is blocked]
    #[arg(long, value_enum, ignore_case = true)]
    engine: Option<EngineKind>,

    /// Replace the profile if it exists
    #[arg(long)]
    force: bool,
}

fn hold_s(text: &str) -> std::result::Result<f64, String> {
    let seconds = parse_duration_ns(text)? as f64 / NS_PER_S;
    Some(seconds)
        .filter(|it| (0.1..=600.0).contains(it))
        .ok_or("it must be from 100ms to 10m".into())
}

/// What a calibration prints.
#[derive(Default)]
struct Outcome {
    tables: Vec<String>,
    warnings: Vec<Warning>,
}

impl Calibrate {
    pub fn run(self) -> Result<()> {
        let command = Self::augment_args(clap::Command::new("calibrate"));
        self.calibrate().map_err(|error| with_advice_for(&command, error))
    }

    fn calibrate(&self) -> Result<()> {
        let mut draft = Draft::new(&self.profile)?;
        let tables = self.points.iter().filter(|it| it.as_os_str() != "-");
        let mut inputs = Vec::from_iter(tables.map(|it| (it.as_path(), "the table of points")));
        inputs.extend(self.target.as_deref().map(|it| (it, "the target")));
        inputs.extend(self.power_log.as_deref().map(|it| (it, "the power log")));
        let options = self.options()?;
        check_output(&self.out, self.force, &inputs)?;
        let mut outcome = match self.points.is_empty() {
            true => self.fit_target(&mut draft, &options)?,
            false => self.fit_tables(&mut draft)?,
        };
        output::write_result(&self.out, self.force, draft.toml()?.as_bytes())?;
        let poor_fit = draft.check.poor_fit();
        outcome.warnings.extend(poor_fit.map(|message| Warning::new("profile-poor-fit", message)));
        outcome.warnings.iter().for_each(output::warn);
        outcome.tables.push(wrapped(&draft.current_check()?.to_string(), 100, 0));
        let report = outcome.tables.join("\n\n");
        if self.out.as_os_str() == "-" {
            output::note(&report);
            return Ok(());
        }
        output::print(&report)
    }

    fn options(&self) -> Result<Options> {
        let options = Options {
            target: self.target.clone(),
            profile: self.profile.clone(),
            overwrite_target: self.overwrite_target,
            engine: self.engine,
            repeat: 3,
            ..Options::default()
        };
        match options.modelled_target() {
            Some(_) => Err(Error::input(
                "calibrate measures a real drive; name a file or a block device as --target",
            )),
            None => Ok(options),
        }
    }

    fn fit_tables(&self, draft: &mut Draft) -> Result<Outcome> {
        let read =
            |path: &PathBuf| read_table(path, self.drive.as_deref(), &self.profile, self.skip_bad);
        let mut outcome = Outcome::default();
        for table in self.points.iter().map(read).collect::<Result<Vec<_>>>()? {
            table.warnings.iter().for_each(output::warn);
            outcome.tables.push(if !table.syncs.is_empty() {
                aspect_report(&sync::fit_rates(draft, &table.syncs, &table.about)?)
            } else if !table.wear.is_empty() {
                aspect_report(&fit_wear(draft, &table.wear, &table.about)?)
            } else if !table.tails.is_empty() {
                aspect_report(&fit_tails(draft, &table.tails, &table.about)?)
            } else {
                power_report(&fit_points(draft, &table.readings, &table.about)?)
            });
        }
        Ok(outcome)
    }

    fn fit_target(&self, draft: &mut Draft, options: &Options) -> Result<Outcome> {
        let say = |name: &str| output::note(&format!("Measuring {name}."));
        let metered = Options {
            power_log: self.power_log.clone(),
            power_columns: self.power_columns.clone(),
            ..options.clone()
        };
        let measure = |_| measure_with_meter(&metered, self.hold.unwrap_or(DEFAULT_HOLD_S), say);
        let readings = self.power_log.as_ref().map(measure).transpose()?;
        let times = MeasuredTimes::new(options, say)?;
        say("flushes and writes with FUA");
        let (syncs, drive) = (sync::measure_syncs(options)?, times.drive_name());
        times.fit(draft)?;
        let Some(readings) = readings else {
            let of_syncs = aspect_report(&sync::fit_measured(draft, &syncs, drive)?);
            let remark = format!(
                "The held-out rows are the ones to judge the model by.\n\
                 Currents and powers were not measured: they are {}'s. Add --power-log to fit them.",
                self.profile
            );
            let tables = vec![timing_report(&times.check(draft)?), of_syncs, remark];
            return Ok(Outcome { tables, warnings: times.warnings() });
        };
        // This fits the times again, so the syncs must come after it.
        let of_power = power_report(&fit_points(draft, &readings, &format!("a meter on {drive}"))?);
        let of_syncs = aspect_report(&sync::fit_measured(draft, &syncs, drive)?);
        // No workload of the meter's has a sync, so its check still holds.
        draft.renew_power_digest()?;
        Ok(Outcome { tables: vec![of_power, of_syncs], warnings: times.warnings() })
    }
}

/// A measured figure, the model's, and the model's error.
fn compared(measured: f64, modelled: f64, format: fn(f64) -> String) -> [String; 3] {
    [format(measured), format(modelled), format!("{:+.0}%", 100.0 * (modelled / measured - 1.0))]
}

fn timing_report(comparisons: &[Comparison]) -> String {
    let row = |comparison: &Comparison| {
        let cells = |figure: fn(&Run) -> Option<f64>, format| {
            let [measured, modelled] = [&comparison.measured, &comparison.modelled]
                .map(|run| figure(run).unwrap_or(f64::NAN));
            compared(measured, modelled, format)
        };
        let about = [comparison.name, if comparison.is_fitted { "fitted" } else { "held out" }];
        let iops = cells(|run| run.throughput.iops, format_number);
        let tail = cells(|run| Some(run.latency_ns.service.all.p99? as f64), format_duration);
        [&about.map(String::from)[..], &iops, &tail].concat()
    };
    let header = ["workload", "", "IOPS", "model", "error", "p99", "model", "error"];
    let rows = [header.map(String::from).into()].into_iter().chain(comparisons.iter().map(row));
    terminal::table(rows, 2)
}

fn aspect_report(rows: &[Compared]) -> String {
    let row = |it: &Compared| {
        let role = if it.is_held_out { "held out" } else { "fitted" };
        let figure = match it.figure {
            "read_p50" | "read_p99" => format!("{} µs", it.figure),
            "syncs_a_second" | "write_rate" => "a second".into(),
            figure => figure.into(),
        };
        let about = [it.workload.clone(), role.into(), figure.replace('_', " ")];
        [about, compared(it.measured, it.modelled, format_number)].concat()
    };
    let header = ["workload", "", "figure", "drive", "model", "error"].map(String::from).into();
    terminal::table([header].into_iter().chain(rows.iter().map(row)), 3)
}

/// One workload that is unlike all the others can make most of the mean error.
fn worst_point(fit: &PowerFit) -> Option<String> {
    let errors = fit.held_out.iter().map(|(point, it)| (point.load, it.errors(point)[1].abs()));
    let (load, worst) = errors.clone().max_by(|a, b| a.1.total_cmp(&b.1))?;
    let others = Vec::from_iter(errors.filter(|it| it.0 != load).map(|it| it.1));
    (worst > ODD_POINT_ERROR).then(|| {
        format!(
            "The largest error in joules per GiB is on {load}; measure more workloads like it. \
             The mean on the others is {:.1}%.\n",
            100.0 * others.iter().sum::<f64>() / others.len() as f64
        )
    })
}

fn power_report(fit: &PowerFit) -> String {
    let row = |(point, predicted): &(Point, Prediction)| {
        let [rate, own_rate] = [point.bytes_per_ns, predicted.bytes_per_ns].map(|it| it * NS_PER_S);
        let (mib, gib) = (MIB as f64, GIB as f64);
        let figures = [
            (rate / mib, own_rate / mib),
            (point.watts, predicted.watts_at_meters_rate),
            (point.watts / rate * gib, predicted.watts_at_own_rate / own_rate * gib),
        ];
        let cells = figures.map(|(measured, modelled)| compared(measured, modelled, format_number));
        [vec![point.load.to_string(), point.state.to_string()], cells.concat()].concat()
    };
    let header = "workload state MiB/s model error W model error J/GiB model error";
    let header = Vec::from_iter(header.split(' ').map(String::from));
    format!(
        "{}\n\n\
         Each row is held out: it comes from a fit that never saw that workload.\n\
         The model's watts are at the meter's rate. Its joules per GiB are at its own rate.\n{}{}",
        terminal::table([header].into_iter().chain(fit.held_out.iter().map(row)), 1),
        worst_point(fit).unwrap_or_default(),
        fit.limits.join("\n")
    )
}
