//! `--pace trace` on file operations: an operation starts when it is due, in place of a think time.

use crate::replay::step::{Action, Operation, Start, Step};

/// Changes the operation whose steps begin at `first`, and reach to the end.
///
/// Its first steps may be timers and write-backs that were due earlier. Those keep their own times.
pub fn put_on_schedule(steps: &mut Vec<Step>, first: usize, due_ns: u64) {
    let operation = *operation_of(&mut steps[first]);
    let begin = |ns: u64| {
        let own = Operation { start: Start::Due { ns }, ..operation };
        let earlier = Operation {
            start: own.start,
            commit_ns: own.commit_ns,
            ..Operation::unpaid(own.thread)
        };
        Step::from(Action::Begin(if ns < due_ns { earlier } else { own }))
    };
    let time_of = |step: &Step| match step.action {
        Action::Job(_) | Action::Timer(_) => Some(step.due_ns),
        Action::End => Some(due_ns),
        _ => None,
    };
    let mut part_ns = steps[first..].iter().find_map(time_of).unwrap_or(due_ns);
    steps[first] = begin(part_ns);
    let mut index = first;
    while part_ns < due_ns {
        index += 1;
        if let Some(ns) = time_of(&steps[index]).filter(|ns| *ns > part_ns) {
            steps.insert(index, begin(ns));
            part_ns = ns;
        }
    }
}

/// A warm-up keeps no schedule.
pub fn start_at_once(begin: &mut Step) {
    operation_of(begin).start = Start::AfterThinking { ns: 0 };
}

fn operation_of(begin: &mut Step) -> &mut Operation {
    match &mut begin.action {
        Action::Begin(operation) => operation,
        _ => unreachable!("the planner puts `Begin` first"),
    }
}
