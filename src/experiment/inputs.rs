//! What the input files of a sweep's case held. A run counts only if it was made from the same.

use std::collections::BTreeMap;

use crate::bench::Plan;
use crate::result::Run;

type Keys = BTreeMap<String, String>;

pub struct Inputs {
    operations_fingerprint: Option<String>,
    profile: Keys,
    memory: Keys,
    call_costs: Keys,
}

impl Inputs {
    pub fn of(plan: &Plan) -> Self {
        let operations = plan.trace.summary().file_ops.as_ref();
        Self {
            operations_fingerprint: operations.map(|it| it.fingerprint.clone()),
            profile: plan.profile.resolved.clone(),
            memory: plan.memory.resolved.clone(),
            call_costs: plan.call_costs.as_ref().map(|it| it.keys()).unwrap_or_default(),
        }
    }

    /// Names an input that held something else for `run`.
    pub fn differing_in(&self, run: &Run) -> Option<&'static str> {
        // The first release recorded no file operations.
        let operations = run.trace.file_ops.as_ref().map(|it| &it.fingerprint);
        if operations.is_some() && operations != self.operations_fingerprint.as_ref() {
            Some("the trace")
        } else if run.config.profile_keys != self.profile {
            Some("the SSD profile")
        } else if run.config.memory_keys != self.memory {
            Some("the memory profile")
        } else if run.config.call_cost_keys != self.call_costs {
            Some("the profile of call costs")
        } else {
            None
        }
    }
}
