//! `calibrate` and `advise` make runs as `replay` does, but have few of its flags. So a run's error
//! may advise a flag that the user cannot give.

use crate::base::error::Error;

const GENERAL_ADVICE: &str = "check the target, or name another with --target";

/// Drops each piece of advice that names a flag that `command` lacks. A command in backquotes is
/// another program's, and keeps its flags.
pub fn with_advice_for(command: &clap::Command, error: Error) -> Error {
    let names_other_flag = |clause: &str| {
        let words = clause.split('`').step_by(2).flat_map(|text| text.split([' ', '(', ')', ',']));
        words.filter_map(|word| word.strip_prefix("--")).any(|flag| {
            !flag.is_empty()
                && !flag.contains(['/', ':'])
                && !command.get_arguments().any(|known| known.get_long() == Some(flag))
        })
    };
    let message = error.to_string();
    let Some((cause, advice)) = message.split_once("; ").filter(|it| names_other_flag(it.1)) else {
        return error;
    };
    let clauses = advice.split("; ").flat_map(|part| part.split(", "));
    let kept = Vec::from_iter(clauses.filter(|clause| !names_other_flag(clause))).join(", ");
    let advice = if kept.is_empty() { GENERAL_ADVICE } else { kept.trim_start_matches("or ") };
    let message = format!("{cause}; {advice}");
    if error.exit_status() == 2 { Error::input(message) } else { Error::failed(message) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_advice_that_can_be_followed_is_kept() {
        let command = clap::Command::new("test").arg(clap::Arg::new("target").long("target"));
        let advised = |text: &str| with_advice_for(&command, Error::failed(text)).to_string();
        assert_eq!(
            advised("f: is full; free some room, lower --journal-size, or name another --target"),
            "f: is full; free some room, or name another --target"
        );
        assert_eq!(
            advised("f: too small; use --map wrap"),
            format!("f: too small; {GENERAL_ADVICE}")
        );
        let unchanged = "d: holds ext4; clear it with `wipefs --all d`";
        assert_eq!(advised(unchanged), unchanged);
    }
}
