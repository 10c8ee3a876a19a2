//! The present drive: a profile, or one that is fitted to the drive under a folder.

use std::path::Path;

use crate::base::error::{Error, Result};
use crate::base::output;
use crate::base::warning::Warning;
use crate::experiment::calibrate::timing::MeasuredTimes;
use crate::experiment::calibrate::{Draft, sync};
use crate::spec::Options;
use crate::ssd::Profile;

pub struct PresentDrive {
    pub name: String,
    pub profile: String,
    /// As `--set` takes them.
    pub changes: Vec<String>,
    /// The larger error of the fit on its held-out workloads. `None` if the drive was not measured.
    pub measured_error: Option<f64>,
    pub warnings: Vec<Warning>,
}

impl PresentDrive {
    pub fn from_profile(profile: &str, changes: &[String]) -> Result<Self> {
        Profile::load(profile, changes).map_err(|error| match Path::new(profile).is_dir() {
            true => error.then("to measure the drive under a folder, give the folder as --target"),
            false => error,
        })?;
        let (name, changes) = (profile.to_string(), changes.into());
        Ok(Self {
            profile: name.clone(),
            name,
            changes,
            measured_error: None,
            warnings: Vec::new(),
        })
    }

    /// As `calibrate` does, from the profile `base`.
    pub fn measure(folder: &Path, base: &str) -> Result<Self> {
        if !folder.is_dir() {
            return Err(Error::input(format!(
                "{}: is not a folder; give --target a folder on the drive, in which a scratch file can be made",
                folder.display()
            )));
        }
        let mut draft = Draft::new(base)?;
        let whole_path = folder.canonicalize().unwrap_or(folder.into());
        let name = format!("the drive under {}", whole_path.display());
        output::note(&format!("Measuring {name}, in a scratch file."));
        let scratch_folder = Some(folder.into());
        let options =
            Options { scratch_folder, profile: base.into(), repeat: 3, ..Options::default() };
        let times = MeasuredTimes::new(&options, |_| {})?;
        let syncs = sync::measure_syncs(&options)?;
        times.fit(&mut draft)?;
        let rows = sync::fit_measured(&mut draft, &syncs, times.drive_name())?;
        times.check(&mut draft)?;
        let of_syncs = rows.iter().filter(|it| it.is_held_out).map(|it| it.modelled / it.measured);
        let errors =
            of_syncs.map(|ratio| ratio.max(1.0 / ratio) - 1.0).chain(draft.check.rate_error);
        let mut warnings = times.warnings();
        warnings.extend(draft.check.poor_fit().map(|it| Warning::new("profile-poor-fit", it)));
        Ok(Self {
            name,
            profile: base.into(),
            changes: draft.changes(),
            measured_error: Some(errors.fold(0.0, f64::max)),
            warnings,
        })
    }
}
