//! Checks the direction of imports. A module may import only from lower layers, as listed in
//! docs/architecture.md. The modules in a folder must not form an import cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// The source files at or below `path`.
fn files(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => {
            Vec::from_iter(path.extension().filter(|kind| *kind == "rs").map(|_| path.into()))
        }
    }
}

/// Returns the names that follow `prefix` in `code`, including the top-level names in a `{…}`
/// group.
fn names_after(prefix: &str, code: &str) -> BTreeSet<String> {
    let mut names = BTreeSet::new();
    for rest in code.split(prefix).skip(1) {
        let mut depth = 0;
        let mut starts_item = true;
        for piece in rest.split_inclusive(|char: char| !char.is_alphanumeric() && char != '_') {
            let name = piece.trim_end_matches(|char: char| !char.is_alphanumeric());
            if !name.is_empty() && std::mem::take(&mut starts_item) {
                names.insert(name.to_owned());
            }
            depth += i32::from(piece.ends_with('{')) - i32::from(piece.ends_with('}'));
            starts_item |= depth == 1 && piece.ends_with(',');
            if depth <= 0 || !rest.starts_with('{') {
                break;
            }
        }
    }
    names
}

/// Maps each module in `folder` to the sibling modules that it refers to.
fn imports(folder: &Path) -> BTreeMap<String, BTreeSet<String>> {
    let absolute = folder
        .iter()
        .skip(1)
        .fold("crate::".to_owned(), |all, name| format!("{all}{}::", name.display()));
    let mut graph = BTreeMap::new();
    for entry in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let mut named = BTreeSet::new();
        for file in files(&entry) {
            let text = std::fs::read_to_string(&file).unwrap();
            let code: String = text
                .lines()
                .filter(|line| !line.trim_start().starts_with("//"))
                .collect::<Vec<_>>()
                .join("\n");
            named.extend(names_after(&absolute, &code));
            if file == entry || file == entry.join("mod.rs") {
                named.extend(names_after("super::", &code));
            }
        }
        graph.insert(entry.file_stem().unwrap().display().to_string(), named);
    }
    graph.retain(|name, _| !["mod", "lib", "main"].contains(&&**name));
    let modules: BTreeSet<_> = graph.keys().cloned().collect();
    graph
        .iter_mut()
        .for_each(|(own, named)| named.retain(|name| name != own && modules.contains(name)));
    graph
}

#[test]
fn groups_of_imports_are_read() {
    let code = "use crate::{a, b::{x, y}, c_d}; crate::e::f(g, h)";
    assert_eq!(Vec::from_iter(names_after("crate::", code)), ["a", "b", "c_d", "e"]);
}

#[test]
fn a_module_imports_only_from_the_layers_below_its_own() {
    let page = include_str!("../docs/architecture.md");
    let rows = page
        .split("| Layer |")
        .nth(1)
        .unwrap()
        .lines()
        .skip(2)
        .take_while(|row| row.starts_with('|'));
    let mut layers = BTreeMap::new();
    for (layer, row) in rows.enumerate() {
        let names = row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2);
        layers
            .extend(names.map(|name| (name.trim_end_matches(".rs").trim_end_matches('/'), layer)));
    }
    // `dev` is exempt, because it exposes the other modules to the benchmarks and the fuzzer.
    for (module, named) in imports(Path::new("src")).iter().filter(|(name, _)| *name != "dev") {
        let layer =
            |name: &str| *layers.get(name).unwrap_or_else(|| panic!("{name} is in no layer"));
        let upward: Vec<_> = named.iter().filter(|name| layer(name) <= layer(module)).collect();
        assert!(upward.is_empty(), "{module} imports {upward:?}");
    }
}

#[test]
fn no_folder_has_a_circle() {
    let folders: BTreeSet<_> =
        files(Path::new("src")).iter().map(|file| file.parent().unwrap().to_owned()).collect();
    for folder in folders {
        let mut left = imports(&folder);
        // Repeatedly remove a module that imports no remaining module. If any modules are left,
        // there is a cycle.
        while let Some(leaf) =
            left.iter().find(|(_, named)| !named.iter().any(|name| left.contains_key(name)))
        {
            left.remove(&leaf.0.clone());
        }
        assert!(left.is_empty(), "{}: {left:?}", folder.display());
    }
}
