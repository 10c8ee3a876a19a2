//! The table on the terminal, and its exports.

use crate::support::Sandbox;

const RUN: &str = "compare gen:varmail,ops=2000 --target sim --cache-size 50%";

#[test]
fn it_leads_with_a_row_for_each_scheme_and_fits_80_columns() {
    let sandbox = Sandbox::new();
    let short = sandbox.run(&format!("{RUN} --schemes all")).passed().out;
    let full = sandbox.run(&format!("{RUN} --schemes all --all-figures")).passed().out;
    let first = Vec::from_iter(short.split("\n\n").next().unwrap().lines());
    assert!(
        first.len() == 15 && first[0].contains("total energy") && first[9].starts_with("ubj "),
        "{short}"
    );
    assert!(
        short.contains("sync p99.9") && !short.contains("hit ratio") && full.contains("hit ratio")
    );
    assert!(full.lines().all(|line| line.chars().count() <= 80), "{full}");
}

#[test]
fn ratios_follow_the_baseline_into_every_export() {
    let sandbox = Sandbox::new();
    let flags =
        "--scheme ordered,journal,ubj --baseline ordered --markdown t.md --latex t.tex -o out";
    assert!(sandbox.run(&format!("{RUN} {flags}")).passed().out.contains("Ratios are to ordered"));
    let (markdown, latex) = (sandbox.read("t.md"), sandbox.read("t.tex"));
    let has_ratio =
        |start: &str| markdown.lines().find(|line| line.starts_with(start)).unwrap().contains('×');
    assert!(!has_ratio("| ordered") && has_ratio("| journal"), "{markdown}");
    assert!(latex.is_ascii() && latex.contains("\\begin{tabular}{lrrrrrrrrrr}"), "{latex}");
    assert_eq!(sandbox.run("report out --baseline ordered --markdown -").passed().out, markdown);
    sandbox.run(&format!("{RUN} --baseline ordered")).refused(2, "not one of the schemes");
    sandbox.run("compare varmail").refused(2, "gen:varmail");
}
