//! Holds the imports of `src` to the table in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

const PROJECT: &str = env!("CARGO_MANIFEST_DIR");

/// The path of a module or an item, from the root of the crate.
type Name = Vec<String>;

/// The source of each module, without its comments and its tests.
fn read_modules(path: &Path, mut name: Name, modules: &mut BTreeMap<Name, String>) {
    let stem = path.file_stem().unwrap().to_str().unwrap();
    if !["src", "lib", "main", "mod"].contains(&stem) {
        name.push(stem.into());
    }
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            read_modules(&entry.unwrap().path(), name.clone(), modules);
        }
    } else if path.extension().is_some_and(|it| it == "rs")
        && !stem.ends_with("tests")
        && stem != "main"
    {
        let text = fs::read_to_string(path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let lines = code.lines().filter(|line| !line.trim_start().starts_with("//"));
        modules.insert(name, Vec::from_iter(lines).join("\n"));
    }
}

fn modules() -> BTreeMap<Name, String> {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(PROJECT).join("src"), Name::new(), &mut modules);
    modules
}

#[test]
fn each_folder_imports_only_from_those_below_it() {
    let page = fs::read_to_string(Path::new(PROJECT).join("docs/architecture.md")).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| folder |"));
    let rows = Vec::from_iter(table.map_while(|line| line.split('|').nth(1)));
    let row_of = |folder: &str| {
        let is_named = |row: &&str| row.replace(".rs`", "`").contains(&format!("`{folder}`"));
        rows.iter().position(is_named)
    };
    for (name, code) in modules() {
        let Some(own) = name.first() else { continue };
        let own_row = row_of(own).unwrap_or_else(|| panic!("the table lacks `{own}`"));
        for path in code.split("crate::").skip(1) {
            assert!(!path.starts_with('{'), "{name:?}: write one `use` for each folder");
            let other = path.split(|it: char| !it.is_alphanumeric() && it != '_').next().unwrap();
            // An item of the crate's root is public, and comes from the top row.
            assert!(row_of(other).unwrap_or(0) >= own_row, "{name:?} imports from `{other}`");
        }
    }
}

/// What the `use` lines of a module name. They may have one level of braces.
fn imports(module: &Name, code: &str) -> Vec<Name> {
    let mut names = Vec::new();
    for statement in code.replace("\npub use ", "\nuse ").split("\nuse ").skip(1) {
        let tree = statement.split(';').next().unwrap();
        let (start, items) = tree.split_once('{').unwrap_or(("", tree));
        for item in items.split([',', '}']).filter_map(|item| item.split_whitespace().next()) {
            let mut name = module.clone();
            for part in format!("{start}{item}").split("::") {
                match part {
                    "crate" => name.clear(),
                    "super" => drop(name.pop()),
                    "self" => {}
                    _ => name.push(part.into()),
                }
            }
            names.push(name);
        }
    }
    names
}

/// The module that defines an item, which other modules may pass on.
fn home_of(item: &[String], all: &BTreeMap<Name, Vec<Name>>) -> Name {
    let len = (0..=item.len()).rfind(|len| all.contains_key(&item[..*len])).unwrap();
    let is_source = |name: &&Name| name.last() == item.get(len) && name[..] != item[..=len];
    match all[&item[..len]].iter().find(is_source) {
        Some(source) => home_of(source, all),
        None => item[..len].into(),
    }
}

/// A module and its own parts are one whole, so they may name each other.
#[test]
fn no_files_import_each_other_in_a_cycle() {
    let all = BTreeMap::from_iter(modules().into_iter().map(|(name, code)| {
        let names = imports(&name, &format!("\n{code}"));
        (name, names)
    }));
    let needs = |module: &Name| {
        let homes = all[module].iter().map(|item| home_of(item, &all));
        Vec::from_iter(homes.filter(|home| !home.starts_with(module) && !module.starts_with(home)))
    };
    let needs = BTreeMap::from_iter(all.keys().map(|module| (module, needs(module))));
    assert!(needs.values().flatten().count() > 1000, "the imports were not understood");
    for (module, first) in &needs {
        let (mut reached, mut next) = (BTreeSet::new(), Vec::from_iter(first));
        while let Some(other) = next.pop() {
            assert!(other != *module, "{module:?} imports itself by way of other files");
            if reached.insert(other) {
                next.extend(&needs[other]);
            }
        }
    }
}
