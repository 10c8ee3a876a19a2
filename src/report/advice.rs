//! The words and the table of `advise`, and its screen of text.

use super::terminal;
use crate::base::text::wrapped;
use crate::base::units::{NS_PER_S, format_duration, format_ratio, round_size};
use crate::report::Metric;
use crate::result::advice::{Advice, Outcome};

const WIDTH: usize = 80;
pub const HEADER: [&str; 9] =
    ["option", "size", "speed", "range", "p99.9", "life", "energy", "full at", "then"];
pub const LEGEND: &str = "Each size is the least that gives 95% of that option's best speed. Life is the drive's, \
    at equal work. The last column is the speed after the added part is full.";

fn seconds(seconds: f64) -> String {
    format_duration(seconds * NS_PER_S)
}

fn range([low, high]: [f64; 2]) -> String {
    [low, high].map(|end| format_ratio(end).replace('×', "")).join("-")
}

pub fn setting(advice: &Advice) -> String {
    let unit = if advice.trace.file_ops.is_some() { "operations" } else { "requests" };
    format!(
        "{} has {} {unit}. Simulated on {} with {} of DRAM, they take {}. Persistent memory is {}.",
        advice.trace.name,
        advice.trace.operation_count(),
        advice.drive,
        round_size(advice.ram_bytes),
        seconds(advice.time.elapsed_s),
        advice.memory
    )
}

pub fn where_time_goes(advice: &Advice) -> String {
    let time = advice.time;
    let is_told = |part_s: &f64| *part_s >= 0.005 * time.elapsed_s;
    let parts = [
        ("the program's own work", time.own_work_s),
        ("system calls", time.system_calls_s),
        ("waiting for syncs", Some(time.sync_waits_s)),
        ("waiting for reads", Some(time.read_waits_s)),
        ("other waits", Some(time.other_waits_s).filter(is_told)),
        ("writing back after the end", Some(time.drain_s).filter(is_told)),
    ];
    let told = |(name, part_s): (&str, Option<f64>)| {
        Some(format!("{name} {:.0}%", 100.0 * part_s? / time.elapsed_s.max(1e-9)))
    };
    let limit = match advice.speedup_limit.zip(advice.speedup_limit_range) {
        Some((limit, ends)) => format!(
            "No storage could make it more than {} as fast ({}).",
            format_ratio(limit),
            range(ends)
        ),
        None => {
            "The trace shows no work of the program's own, so it sets no limit to a gain.".into()
        }
    };
    let parts = Vec::from_iter(parts.into_iter().filter_map(told));
    format!("Where the time goes: {}. {limit}", parts.join(", "))
}

/// Each group of options, with its title. The present system has none.
pub fn groups(advice: &Advice) -> [(&'static str, Vec<&Outcome>); 3] {
    let (research, today) = advice.options[1..].iter().partition(|it| it.is_research);
    [("", vec![&advice.options[0]]), ("can be had today", today), ("research designs", research)]
}

/// As `HEADER` names them.
pub fn cells(outcome: &Outcome, is_present: bool) -> Vec<String> {
    let ratio = |it: Option<f64>| it.map(format_ratio);
    let never_full = (outcome.persistent_bytes > 0).then(|| "never".to_string());
    let joules = outcome.total_energy_j.filter(|_| outcome.energy_ratio.is_some());
    let cells = [
        Some(outcome.name.into()),
        Some(outcome.size_bytes()).filter(|it| *it > 0).map(round_size),
        ratio(Some(outcome.speedup)),
        (!is_present).then(|| range(outcome.speedup_range)),
        outcome.p999_ns.map(|ns| format_duration(ns as f64)),
        ratio(outcome.life_ratio),
        joules.map(|it| Metric::at("total_energy_j").format(it)),
        outcome.filled_s.map(seconds).or(never_full),
        ratio(outcome.speedup_after_fill),
    ];
    cells.into_iter().map(|cell| cell.unwrap_or("-".into())).collect()
}

fn table(advice: &Advice) -> String {
    let groups = groups(advice);
    let rows =
        groups.iter().flat_map(|(title, all)| all.iter().map(|it| cells(it, title.is_empty())));
    let text = terminal::table([HEADER.map(String::from).into()].into_iter().chain(rows), 1);
    let mut lines = text.lines().map(String::from);
    let mut out = Vec::from_iter(lines.next());
    for (title, all) in &groups {
        out.extend((!title.is_empty()).then(|| format!("-- {title}")));
        out.extend(lines.by_ref().take(all.len()));
    }
    out.join("\n")
}

/// The flags that every command has stand once. So do those of the present drive, if they are many.
fn commands(advice: &Advice) -> String {
    let flags_of =
        |outcome: &Outcome| Vec::from_iter(outcome.command.split(" --").map(String::from));
    let all = Vec::from_iter(advice.options.iter().map(flags_of));
    let has_many_keys = all[0].iter().any(|flag| flag.starts_with("set "));
    let is_shared = |flag: &String| {
        let is_of_drive = flag.starts_with("set ") || flag.starts_with("profile ");
        has_many_keys && is_of_drive || all.iter().all(|flags| flags.contains(flag))
    };
    let shared = Vec::from_iter(all[0].iter().filter(|it| is_shared(it)).cloned());
    let mut lines = vec!["To repeat a run, add its flags to this command:".to_string()];
    lines.push(format!("  {}", shared.join(" --")));
    for (outcome, flags) in advice.options.iter().zip(&all) {
        let own = flags.iter().filter(|flag| !shared.contains(flag));
        let text = match shared.iter().all(|flag| flags.contains(flag)) {
            true => String::from_iter(own.map(|flag| format!(" --{flag}"))),
            false => format!(" by itself: {}", outcome.command),
        };
        lines.push(format!("  {:14}{text}", outcome.name));
    }
    lines.join("\n")
}

/// The decision comes last, where a small terminal keeps it in view.
pub fn screen(advice: &Advice) -> String {
    let paragraph = |text: &str| wrapped(text, WIDTH, 0);
    let warnings = advice.warnings.iter().map(|warning| {
        wrapped(&format!("warning [{}]: {}", warning.code, warning.message), WIDTH, 2)
    });
    let parts = [
        paragraph(&setting(advice)) + "\n" + &paragraph(&where_time_goes(advice)),
        table(advice) + "\n" + &paragraph(LEGEND),
        commands(advice),
        Vec::from_iter(warnings).join("\n"),
        paragraph(&advice.recommendation),
    ];
    Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty())).join("\n\n")
}
