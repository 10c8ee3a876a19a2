//! Filebench workload files. Each expected figure is worked out from the file's text.

use serde_json::{Value, json};

use super::helpers::*;

const SETS: &str = "define fileset name=old,entries=40,size=10k,dirwidth=8,prealloc\n\
                    define fileset name=new,entries=30,size=4k\n\
                    define file name=big,size=1m,prealloc\n";

/// A workload over `SETS`. Each thread is a count of instances, and flowops between semicolons.
pub fn workload(before: &str, threads: &[(u32, &str)]) -> String {
    let thread = |(instances, flowops): &(u32, &str)| {
        let lines = String::from_iter(flowops.split("; ").map(|text| format!("flowop {text}\n")));
        format!("thread name=t,instances={instances} {{\n{lines}}}\n")
    };
    format!(
        "{SETS}{before}\ndefine process name=p {{\n{}}}\n",
        String::from_iter(threads.iter().map(thread))
    )
}

/// Runs `check` with the name of the workload as a generator.
pub fn as_generator<T>(text: &str, keys: &str, check: impl FnOnce(&str) -> T) -> T {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), text).unwrap();
    check(&format!("gen:filebench,file={},{keys}", file.path().display()))
}

pub fn with_keys(text: &str, keys: &str) -> Value {
    as_generator(text, keys, |name| inspect_named(name, &[]))
}

pub fn total(trace: &Value, key: &str) -> u64 {
    trace["file_level"][key].as_u64().unwrap()
}

const COPY: &str = "openfile filesetname=old,fd=1; createfile filesetname=new,fd=2; \
                    readwholefile fd=1,iosize=4k; writewholefile fd=2,srcfd=1; fsync fd=2; \
                    closefile fd=1; closefile fd=2";

#[test]
fn a_copy_ends_when_its_set_is_full_and_counts_a_whole_file_as_one_operation() {
    let trace = inspect(workload("set mode quit alldone", &[(3, COPY)]), &[]);
    let expected = json!({"reads": 90, "writes": 30, "read_bytes": 307_200, "write_bytes": 307_200, "fsyncs": 30, "creates": 30, "deletes": 0});
    assert_eq!((&trace["file_level"], &trace["warnings"]), (&expected, &json!([])));
    // Each thread opens one more file before it finds that none is left to create.
    assert_eq!(trace["file_ops"]["count"], 30 * 7 + 3);
    assert_eq!(trace["file_ops"]["threads"], 3);
}

#[test]
fn variables_formulas_and_composites_take_the_values_that_are_given() {
    let before = "set $unit=1k\nset $size=$unit * 3\nset $rate=2\n\
                  define flowop name=twice, $bytes {\n\
                  flowop appendfile filename=big,\n  iosize=$bytes,iters=2 # a comment\n}";
    let text = workload(before, &[(1, "twice iters=$rate,$bytes=$size; finishoncount value=1")]);
    assert_eq!(total(&inspect(&text, &[]), "write_bytes"), 4 * 3072);
    assert_eq!(total(&with_keys(&text, "unit=2k,$rate=5"), "write_bytes"), 10 * 6144);
    as_generator(&text, "unti=1", |name| refuses(&["inspect", name], "", &["$unti", "unit"]));
}

#[test]
fn each_way_to_end_a_run_gives_its_count() {
    let write = "write name=w,filename=big,iosize=2k,random";
    for (threads, ending, after, writes) in [
        (1, "finishoncount value=70", "", 70),
        (1, "finishonbytes value=100k", "", 50),
        (3, "finishoncount value=20,target=w", "", 60),
        (1, "delay value=2", "run 9", 5),
        (1, "delay value=0.25", "psrun -1 2", 8),
        (1, "delay value=7", "psrun 5", 9),
        (1, "hog value=500000000", "run 2\nset $later=1", 4),
    ] {
        let trace = inspect(workload("", &[(threads, &format!("{write}; {ending}"))]) + after, &[]);
        assert_eq!((total(&trace, "writes"), &trace["warnings"]), (writes, &json!([])), "{ending}");
    }
    let endless = workload("", &[(4, write)]) + "run 1";
    assert_eq!(total(&inspect(&endless, &[]), "writes"), 5000);
    assert_eq!(total(&with_keys(&endless, "rate=300"), "writes"), 300);
    assert_eq!(total(&with_keys(&endless, "ops=7000"), "writes"), 7000);
    let deletes = [(1, "deletefile filesetname=old"), (1, write)];
    let trace = inspect(workload("set mode quit firstdone", &deletes), &[]);
    assert!(total(&trace, "deletes") == 40 && total(&trace, "writes") < 200);
}

#[test]
fn a_run_that_ends_in_another_way_than_was_asked_says_so() {
    let read = "read filename=big,iosize=4k";
    let finishing = workload("", &[(1, &format!("{read}; finishoncount value=6000"))]);
    for (trace, part) in [
        (inspect(finishing.clone() + "run 1", &[]), "after 5000 operations, before the workload"),
        (with_keys(&finishing, "ops=9000"), "after 6000 operations, before ops=9000"),
        (inspect(workload("", &[(1, COPY)]), &[]), "line 8: a thread found no file"),
        (inspect(workload("", &[(1, "fsync fd=4"), (1, read)]) + "run 1", &[]), "line 7"),
        (inspect(workload("", &[(1, &format!("{read}; block"))]), &[]), "waits for a post"),
    ] {
        warns(&trace, "filebench-ended-early", part);
    }
}

#[test]
fn each_rate_limit_spends_one_event_on_its_own_unit_of_work() {
    for (limit, loops) in [
        ("eventlimit", 600),
        // With no target, each of the two threads pays for the work of both.
        ("opslimit", 100),
        ("iopslimit", 150),
        ("iopslimit target=r", 600),
        ("bwlimit target=r", 4800),
    ] {
        let flowops = format!(
            "read name=r,filename=big,iosize=128k,random; write filename=big,iosize=1,random; \
             statfile filename=big; {limit}"
        );
        let trace = inspect(workload("eventgen rate=20", &[(2, &flowops)]) + "run 30", &[]);
        assert!(total(&trace, "writes").abs_diff(loops) <= 2, "{limit}: {}", trace["file_level"]);
    }
}

#[test]
fn posts_keep_threads_in_step() {
    let reader = "read filename=big,iosize=4k; sempost value=1,target=work,blocking";
    let writer = "semblock name=work,value=10,highwater=20; write filename=big,iosize=4k,iters=30";
    let trace = with_keys(&workload("", &[(20, reader), (2, writer)]), "ops=14000");
    // Each writer makes three writes for each read, though the readers have most of the turns.
    assert!(total(&trace, "reads").abs_diff(2000) < 60, "{}", trace["file_level"]);
    let maker = "makedir filesetname=dirs,iters=5; wakeup target=full; block name=empty";
    let remover = "block name=full; removedir filesetname=dirs,iters=5; wakeup target=empty";
    let text = workload("define fileset name=dirs,leafdirs=5", &[(1, maker), (1, remover)]);
    let trace = with_keys(&text, "ops=100");
    assert_eq!((&trace["file_ops"]["count"], &trace["warnings"]), (&100.into(), &json!([])));
}

#[test]
fn random_variables_have_their_stated_means_and_follow_the_seed() {
    for (definition, mean_bytes) in [
        ("define randvar name=$size,type=gamma,min=3k,mean=4k,gamma=1500", 4096.0),
        ("set $size=randvar(type=tabular,min=1k,randtable={{75,1k,1k},\n{25,4k,6k}})", 2048.0),
        ("set $size=cvar(type=cvar-uniform,parameters=lower:1000;upper:3000)", 2000.0),
        ("set $size=cvar(type=cvar-gamma,parameters=mean:5000;gamma:1.5)", 5000.0),
    ] {
        let text = workload(definition, &[(1, "appendfile filename=big,iosize=$size")]);
        let bytes = |keys| total(&with_keys(&text, keys), "write_bytes") as f64;
        assert!((bytes("ops=10k") / 1e4 / mean_bytes - 1.0).abs() < 0.03, "{definition}");
        assert!(bytes("ops=9") == bytes("ops=9,seed=1") && bytes("ops=9") != bytes("ops=9,seed=2"));
    }
}

#[test]
fn a_workload_runs_no_command_and_touches_no_path() {
    let folder = tempfile::tempdir().unwrap();
    let place = folder.path().display();
    let before = format!(
        "set mode quit alldone\nsystem \"touch {place}/ran\"\n\
         define file name=real,path={place},size=4k,prealloc\ncreate files"
    );
    let text = workload(&before, &[(4, COPY)]) + "run\nrun 5\n";
    warns(&inspect(&text, &[]), "filebench-ignored", "line 5: `system` is left out");
    let compare = ["compare", "-", "--target", "sim", "--schemes", "all", "--verify"];
    succeed(&compare, &text);
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}

#[test]
fn what_is_not_supported_is_named_with_its_line() {
    for (before, flowop, parts) in [
        ("load varmail", "fsync", ["line 4", "`load`"]),
        ("define posset name=x", "fsync", ["line 4", "`define posset`"]),
        ("set mode quit soon", "fsync", ["line 4", "`soon`"]),
        ("set $a=$a", "delay value=$a", ["line 7", "defined by itself"]),
        ("set $a=cvar(type=cvar-zipf)", "delay value=$a", ["line 4", "`cvar-zipf`"]),
        ("set $a=randvar(maen=1)", "delay value=$a", ["line 4", "`mean`"]),
        ("set $a=cvar(type=cvar-normal,parameters=sd:1)", "delay value=$a", ["line 4", "`sd`"]),
        ("define flowop name=again { flowop again }", "again", ["line 4", "nested too deeply"]),
        ("", "raed filename=big", ["line 7", "`read`"]),
        ("", "read filename=big,iosize=1,posset=x", ["line 7", "`posset`"]),
        ("", "read filename=big,iosize=$size", ["line 7", "$size has no value"]),
        ("", "read filename=small,iosize=1", ["line 7", "`small`"]),
        ("", "read filename=big", ["line 7", "`iosize`"]),
        ("", "wakeup target=nobody", ["line 7", "`block`"]),
        ("", "finishoncount value=1,target=nobody", ["line 7", "of this thread"]),
    ] {
        refuses(&["inspect", "-"], workload(before, &[(1, flowop)]), &parts);
    }
    refuses(&["inspect", "-"], workload("", &[(5000, "fsync")]), &["line 6", "4096 threads"]);
}

#[test]
fn a_file_that_is_cut_anywhere_is_run_or_refused() {
    let text = workload("set $s=randvar(type=tabular,randtable={{1,2,3}})", &[(2, COPY)]);
    for end in (SETS.len()..text.len()).step_by(7) {
        let status = run(&["inspect", "-"], &text[..end]).status.code();
        assert!(matches!(status, Some(0 | 2)), "{}", &text[..end]);
    }
}
