//! `calibrate`: fit a profile to a drive, or to a meter's readings of one.

use std::path::{Path, PathBuf};

use clap::Args;

use super::output_check::check_output;
use crate::base::error::{Error, Result};
use crate::base::output;
use crate::base::units::{GIB, MIB, NS_PER_S, format_duration, format_number, parse_duration_ns};
use crate::base::warning::Warning;
use crate::device::EngineKind;
use crate::experiment::calibrate::points::{Base, PowerFit, fit_points};
use crate::experiment::calibrate::table::read_table;
use crate::experiment::calibrate::timing::{Comparison, fit_timing};
use crate::experiment::calibrate::{measure_with_meter, with_advice_for};
use crate::report::terminal;
use crate::result::Run;
use crate::spec::Options;
use crate::ssd::fit::{Point, Prediction};
use crate::ssd::{Profile, ProfileCheck};

const DEFAULT_HOLD_S: f64 = 5.0;
const ODD_POINT_ERROR: f64 = 0.5;

#[derive(Debug, Args)]
#[command(
    after_help = "With a target, it needs 256 MiB there and writes about 4 GiB. With --power-log it also
writes at full speed for five times --hold. With --points it touches no drive.

Examples:
  ubjbench calibrate --target /mnt/ssd/bench.img -o my-drive.toml
  ubjbench calibrate --target /mnt/ssd/bench.img --power-log meter.csv -o my-drive.toml
  ubjbench calibrate --points readings.tsv --profile nvme-tlc -o my-drive.toml"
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

    /// Fit timing and power to a table of readings, with the columns pattern, block_kib,
    /// queue_depth, mib_per_s and watts, and if needed power_state and drive
    #[arg(long, value_name = "FILE", conflicts_with_all = ["target", "power_log", "overwrite_target", "engine"])]
    points: Option<PathBuf>,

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

/// What a calibration writes and prints.
struct Outcome {
    profile_text: String,
    report: String,
    warnings: Vec<Warning>,
}

impl Calibrate {
    pub fn run(self) -> Result<()> {
        let command = Self::augment_args(clap::Command::new("calibrate"));
        let flags =
            Vec::from_iter(command.get_arguments().flat_map(|it| it.get_long()).map(String::from));
        self.calibrate().map_err(|error| with_advice_for(&flags, error))
    }

    fn calibrate(&self) -> Result<()> {
        Profile::load(&self.profile, &[])?;
        let inputs = [
            (self.target.as_deref(), "the target"),
            (self.points.as_deref().filter(|it| it.as_os_str() != "-"), "the table of points"),
            (self.power_log.as_deref(), "the power log"),
        ];
        let inputs = inputs.into_iter().filter_map(|(path, role)| Some((path?, role)));
        let options = self.options()?;
        check_output(&self.out, self.force, &Vec::from_iter(inputs))?;
        let outcome = match &self.points {
            Some(path) => self.fit_table(path)?,
            None => self.fit_target(&options)?,
        };
        output::write_result(&self.out, self.force, outcome.profile_text.as_bytes())?;
        outcome.warnings.iter().for_each(output::warn);
        if self.out.as_os_str() == "-" {
            output::note(&outcome.report);
            return Ok(());
        }
        output::print(&outcome.report)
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

    fn fit_table(&self, path: &Path) -> Result<Outcome> {
        let table = read_table(path, self.drive.as_deref(), &self.profile, self.skip_bad)?;
        table.warnings.iter().for_each(output::warn);
        let base = Base { name: &self.profile, changes: Vec::new() };
        let fit = fit_points(&base, &table.readings, &table.about)?;
        let (report, warnings) = (power_report(&fit), Vec::from_iter(poor_fit(&fit.check)));
        Ok(Outcome { profile_text: fit.text, report, warnings })
    }

    fn fit_target(&self, options: &Options) -> Result<Outcome> {
        let say = |name: &str| output::note(&format!("Measuring {name}."));
        let metered = Options {
            power_log: self.power_log.clone(),
            power_columns: self.power_columns.clone(),
            ..options.clone()
        };
        let measure = |_| measure_with_meter(&metered, self.hold.unwrap_or(DEFAULT_HOLD_S), say);
        let readings = self.power_log.as_ref().map(measure).transpose()?;
        let timing = fit_timing(options, say)?;
        let (mut warnings, report) = (timing.warnings, timing_report(&timing.comparisons));
        let Some(readings) = readings else {
            warnings.extend(poor_fit(&timing.check));
            let report = format!(
                "{report}\nCurrents and powers were not measured: they are {}'s. Add --power-log to fit them.",
                self.profile
            );
            return Ok(Outcome { profile_text: timing.text, report, warnings });
        };
        let against = format!("a meter on {}", timing.check.against.unwrap_or_default());
        // This fits the times again, so the first fit's errors are not those of the profile.
        let fit = fit_points(&timing.base, &readings, &against)?;
        warnings.extend(poor_fit(&fit.check));
        Ok(Outcome { report: power_report(&fit), profile_text: fit.text, warnings })
    }
}

fn poor_fit(check: &ProfileCheck) -> Option<Warning> {
    check.poor_fit().map(|message| Warning::new("profile-poor-fit", message))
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
    format!("{}\n\nThe held-out row is the one to judge the model by.", terminal::table(rows, 2))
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
         The model's watts are at the meter's rate. Its joules per GiB are at its own rate.\n\
         The profile is {}.\n{}{}",
        terminal::table([header].into_iter().chain(fit.held_out.iter().map(row)), 1),
        fit.check,
        worst_point(fit).unwrap_or_default(),
        fit.limits.join("\n")
    )
}
