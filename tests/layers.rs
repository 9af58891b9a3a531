//! The source keeps the order of layers that docs/architecture.md gives, and has no circles.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The names in the first column of the page's table of layers.
fn layers() -> Vec<String> {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/architecture.md")).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| Layer")).skip(1);
    let cells = table.map_while(|row| row.split('|').nth(1));
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(String::from).collect()
}

/// Each file of a layer, without its tests.
fn modules(layer: &str) -> BTreeMap<String, String> {
    let entries = Path::new(ROOT).join("src").join(layer).read_dir().unwrap();
    let files = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
    let read = |path: std::path::PathBuf| {
        let text = std::fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap().to_owned();
        (path.file_stem().unwrap().to_string_lossy().into_owned(), code)
    };
    files.map(read).filter(|(name, _)| name != "tests").collect()
}

/// The word after each `prefix`.
fn named_after<'a>(code: &'a str, prefix: &str) -> BTreeSet<&'a str> {
    let word = |rest: &'a str| rest.split(|c: char| !c.is_alphanumeric() && c != '_').next();
    code.split(prefix).skip(1).filter_map(word).collect()
}

#[test]
fn a_layer_uses_only_those_above_it() {
    let layers = layers();
    let folders = Path::new(ROOT).join("src").read_dir().unwrap().map(Result::unwrap);
    assert_eq!(folders.filter(|entry| entry.path().is_dir()).count(), layers.len());
    for (rank, layer) in layers.iter().enumerate() {
        for (name, code) in modules(layer) {
            let used = named_after(&code, "crate::");
            let below = layers[rank + 1..].iter().find(|other| used.contains(other.as_str()));
            assert_eq!(below, None, "used by {layer}/{name}.rs");
        }
    }
}

#[test]
fn no_files_of_a_layer_use_each_other_in_a_circle() {
    for layer in layers() {
        let (mut left, path) = (modules(&layer), format!("crate::{layer}::"));
        left.remove("mod");
        let uses = |code: &str, other: &str| {
            ["super::", &path].iter().any(|prefix| named_after(code, prefix).contains(other))
        };
        while let Some((leaf, _)) =
            left.iter().find(|(_, code)| !left.keys().any(|other| uses(code, other)))
        {
            left.remove(&leaf.clone());
        }
        assert!(left.is_empty(), "in {layer}: {:?}", left.keys());
    }
}
