//! The flags that choose how the table is shown and exported. They are the same in every command.

use std::path::{Path, PathBuf};

use crate::base::error::{Error, Result};
use crate::base::output;
use crate::report::{self, Case, latex, markdown, terminal};
use crate::result::Run;
use crate::scheme::Kind;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Table")]
pub struct TableFlags {
    /// The scheme that the others are compared with [default: journal, or else the first]
    #[arg(long, value_name = "SCHEME")]
    baseline: Option<String>,

    /// Print every figure, after the short table
    #[arg(long)]
    all_figures: bool,

    /// Write the table as Markdown. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    markdown: Option<PathBuf>,

    /// Write the table as LaTeX. With -, print only that on standard output
    #[arg(long, value_name = "FILE")]
    latex: Option<PathBuf>,
}

impl TableFlags {
    pub fn baseline(&self, schemes: &[Kind]) -> Result<Option<Kind>> {
        let Some(name) = &self.baseline else { return Ok(None) };
        schemes
            .iter()
            .find(|kind| kind.name().eq_ignore_ascii_case(name))
            .copied()
            .map(Some)
            .ok_or_else(|| {
                let names =
                    std::collections::BTreeSet::from_iter(schemes.iter().map(|kind| kind.name()));
                Error::input(format!(
                    "--baseline {name} is not one of the schemes here; choose from {}",
                    Vec::from_iter(names).join(", ")
                ))
            })
    }

    pub fn cases<'a>(&self, runs: &'a [Run]) -> Vec<Case<'a>> {
        let chosen_baseline =
            self.baseline(&Vec::from_iter(runs.iter().map(|run| run.scheme))).unwrap_or_default();
        report::cases(runs).into_iter().map(|case| Case { chosen_baseline, ..case }).collect()
    }

    pub fn paths(&self) -> impl Iterator<Item = &PathBuf> {
        self.markdown.iter().chain(&self.latex)
    }

    pub fn exports(&self, cases: &[Case]) -> Vec<(PathBuf, String)> {
        let markdown = self.markdown.clone().map(|path| (path, markdown::markdown(cases)));
        markdown
            .into_iter()
            .chain(self.latex.clone().map(|path| (path, latex::latex(cases))))
            .collect()
    }

    /// It prints nothing if an export takes standard output.
    pub fn print(&self, cases: &[Case]) -> Result<()> {
        match self.paths().any(|path| path == Path::new("-")) {
            true => Ok(()),
            false => output::print(&terminal::summary(cases, self.all_figures)),
        }
    }
}
