//! A test that reads this crate's sources, and fails if a module imports from one above it.

use std::fs;
use std::path::Path;

/// The top-level modules, lowest first. Each may name itself and those before it. `op` is first
/// because it depends on no other.
const MODULES: [&str; 9] = [
    "op",
    "error",
    "source",
    "layers",
    "architecture",
    "families",
    "executor",
    "checkpoint",
    "convert",
];

/// The names that the code takes from the crate's root, by `crate::` or by enough `super::`s.
/// `depth` is the number of modules between the file and the root.
///
/// A list such as `crate::{A, B}` gives the empty name, and a re-export of `lib.rs` gives its own
/// name. Neither is a module, so both fail: they would hide where an item comes from.
fn names_from_root(source: &str, depth: usize) -> Vec<&str> {
    let mut names = Vec::new();
    let mut supers = "super::".repeat(depth);
    for line in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
        if line.starts_with("mod tests {") {
            supers.push_str("super::");
        }
        for root in ["crate::", &supers] {
            for (start, _) in line.match_indices(root) {
                let path = &line[start + root.len()..];
                names
                    .extend(path.split(|char: char| !char.is_alphanumeric() && char != '_').next());
            }
        }
    }
    names
}

/// Adds to `faults` each name from the root that is not `allowed`, in a file or a whole folder.
fn check(path: &Path, depth: usize, allowed: &[&str], faults: &mut Vec<String>) {
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let entry = entry.unwrap().path();
            let depth = if entry.ends_with("mod.rs") { depth } else { depth + 1 };
            check(&entry, depth, allowed, faults);
        }
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let source = fs::read_to_string(path).unwrap();
        for name in names_from_root(&source, depth) {
            if !allowed.contains(&name) {
                faults.push(format!("{} names `crate::{name}`", path.display()));
            }
        }
    }
}

#[test]
fn imports_point_down() {
    let mut faults = Vec::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("src")).unwrap() {
        let path = entry.unwrap().path();
        let module = path.file_stem().unwrap().to_str().unwrap();
        if ["lib", "import_order"].contains(&module) || module.starts_with('.') {
            continue;
        }
        let rank = MODULES.iter().position(|&known| known == module);
        let rank = rank.unwrap_or_else(|| panic!("`{module}` needs a place in MODULES"));
        check(&path, 1, &MODULES[..=rank], &mut faults);
    }
    assert!(faults.is_empty(), "import from a lower module, by its path:\n{}", faults.join("\n"));
}

#[test]
fn every_way_to_the_root_is_seen() {
    let source = "use crate::layers::Norm;\n\
                  use crate::{Checkpoint, op};\n\
                  // crate::comment\n\
                  use super::sibling;\n\
                  let info = super::super::ModelInfo::new();";
    assert_eq!(names_from_root(source, 2), ["layers", "", "ModelInfo"]);
}
