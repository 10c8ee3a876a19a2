//! What the input files of a sweep's case held. A run counts only if it was made from the same.

use std::collections::BTreeMap;

use crate::bench::Plan;
use crate::result::Run;
use crate::spec::config_keys_of;

type Keys = BTreeMap<String, String>;

pub struct Inputs {
    operations_fingerprint: Option<String>,
    profile: Keys,
    memory: Keys,
    call_costs: Keys,
    /// The keys of `config` that nothing uses. An earlier release recorded them all the same.
    unused_keys: Vec<String>,
}

impl Inputs {
    pub fn of(plan: &Plan) -> Self {
        Self {
            operations_fingerprint: plan.trace.summary().operations_fingerprint().cloned(),
            profile: plan.spec.drive.resolved.clone(),
            memory: plan.spec.memory.resolved.clone(),
            call_costs: plan.spec.call_cost_keys(),
            unused_keys: Vec::from_iter(
                plan.spec.as_written.unused_flags.iter().flat_map(|it| config_keys_of(it)),
            ),
        }
    }

    /// Names an input that held something else for `run`.
    pub fn differing_in(&self, run: &Run) -> Option<&'static str> {
        // The first release recorded no file operations.
        let operations = run.trace.operations_fingerprint();
        let differs = |key: &str, theirs: &Keys, ours: &Keys| {
            theirs != ours && !self.unused_keys.iter().any(|it| it == key)
        };
        if operations.is_some() && operations != self.operations_fingerprint.as_ref() {
            Some("the trace")
        } else if differs("profile_keys", &run.config.profile_keys, &self.profile) {
            Some("the SSD profile")
        } else if differs("memory_keys", &run.config.memory_keys, &self.memory) {
            Some("the memory profile")
        } else if differs("call_cost_keys", &run.config.call_cost_keys, &self.call_costs) {
            Some("the profile of call costs")
        } else {
            None
        }
    }
}
