//! Finds the flags that no scheme of a run uses.

use serde::Serialize;

use super::{Options, Spec, TargetSpec};
use crate::scheme::Kind;
use crate::scheme::design::Uses;

/// Each flag, with the reason why it has no effect.
type Unused = Vec<(String, String)>;

/// Gives each unused flag its default. `spec` is made from the flags as they were given.
pub fn reset(options: &mut Options, spec: &Spec, has_files: bool) -> Unused {
    let (default, mut unused) = (Options::default(), Unused::new());
    // A flag's name is that of its field.
    macro_rules! check {
        ($reason:expr => $($field:ident),+) => {{
            let reason: Option<String> = $reason;
            $(if let Some(reason) = &reason && differs(&options.$field, &default.$field) {
                options.$field = default.$field.clone();
                unused.push((format!("--{}", stringify!($field).replace('_', "-")), reason.clone()));
            })+
        }};
    }
    let any = |test: &dyn Fn(Kind) -> bool| spec.schemes.iter().any(|kind| test(*kind));
    let unless = |is_used: bool, reason: &str| (!is_used).then(|| reason.to_string());
    let needs = |setting: Uses| {
        let uses = |kind: Kind| {
            kind.uses(spec.cache.scm_mode, &spec.cache.plus_without, has_files).contains(setting)
        };
        let users = Vec::from_iter(Kind::all().iter().filter(|it| uses(**it)).map(|it| it.name()));
        let reason = match users.len() {
            0 => "no scheme uses it on a block trace".into(),
            _ => format!("with this trace it is only for {}", users.join(", ")),
        };
        unless(any(&uses), &reason)
    };
    check!(needs(Uses::CACHE_SIZE) => cache_size);
    check!(needs(Uses::JOURNAL_SIZE) => journal_size);
    check!(needs(Uses::SCM_SIZE) => scm_size);
    check!(needs(Uses::SCM_MODE) => scm_mode);
    check!(needs(Uses::COMMIT_INTERVAL) => commit_interval);
    check!(needs(Uses::CHECKPOINT_INTERVAL) => checkpoint_interval);
    check!(needs(Uses::CHECKPOINT_POLICY) => checkpoint_threshold, checkpoint_policy);
    check!(needs(Uses::REPLACEMENT) => replacement);
    check!(needs(Uses::PLUS_PARTS) => plus_without);
    check!(needs(Uses::DIRTY_EXPIRE) => dirty_expire);
    check!(needs(Uses::DIRTY_SHARE) => dirty_share);
    check!(needs(Uses::PERSISTENT_MEMORY) => memory, add_memory_latency);
    check!(needs(Uses::CACHE_DRIVE) => cache_target, cache_profile);

    let has_model = any(&|kind| kind.model().is_some());
    let for_models = || unless(has_model, "it is only for the models, and no scheme here is one");
    check!(for_models() => map, pmem, depth, call_costs, verify, seed, profile, set);
    let has_drive = !matches!(spec.target, TargetSpec::Null(_)) && spec.jobs() == 1;
    check!(unless(has_drive, "no SSD is modelled on `null`, or with --jobs") => profile, set, cache_profile);
    let makes_file_system = any(&|kind| kind.kernel().is_some_and(|it| it.needs_target()));
    let writes_target = spec.real_target().is_some() && (has_model || makes_file_system);
    check!(unless(writes_target, "no scheme here writes to a real target") => no_prefill, engine, io_timeout);
    let is_measured = !spec.is_simulated();
    check!(unless(is_measured, "`sim` always adds that time") => add_memory_latency);
    let has_pool =
        options.pmem.is_some() || is_measured && needs(Uses::PERSISTENT_MEMORY).is_none();
    check!(unless(has_pool, "the run has no pool") => persist);
    let no_data = "it seeds only the data that is written, and this run moves none. A generator has its own seed, as in gen:varmail,seed=2";
    check!(unless(any(&|kind| spec.moves_data(kind)), no_data) => seed);
    unused
}

fn differs<T: Serialize>(a: &T, b: &T) -> bool {
    serde_json::to_value(a).ok() != serde_json::to_value(b).ok()
}

/// The keys of a result's `config` that a flag decides.
pub fn config_keys_of(flag: &str) -> Vec<String> {
    let name = flag.trim_start_matches('-').replace('-', "_");
    let others: &[&str] = match name.as_str() {
        "checkpoint_threshold" => &["checkpoint_policy"],
        "profile" | "set" => &["profile_keys"],
        "cache_profile" => &["cache_profile_keys"],
        "memory" => &["memory_keys"],
        "call_costs" => &["call_cost_keys"],
        "no_prefill" => &["prefill"],
        _ => &[],
    };
    // A key has its unit at its end.
    let own = [name.replace("_size", "_bytes"), format!("{name}_s")];
    others.iter().map(|key| key.to_string()).chain(own).collect()
}
