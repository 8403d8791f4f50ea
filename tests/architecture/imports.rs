//! Reads which files of the core crate use which, from their source text.
//!
//! This is no Rust parser. It relies on rustfmt's layout, and on a file's unit tests coming last.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use crate::support::{code_of, files_below};

/// A path from the crate's root, such as `["packgen", "cache", "entry"]`.
pub(super) type ModulePath = Vec<String>;

/// For each file, the files that define what it uses. Re-exports are followed to the definition.
pub(super) type ImportGraph = BTreeMap<ModulePath, BTreeSet<ModulePath>>;

pub(super) fn core_imports() -> ImportGraph {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("crates/core/src");
    let mut sources = BTreeMap::new();
    for file in files_below(&root) {
        let name = file.strip_prefix(&root).unwrap().with_extension("");
        let mut module: ModulePath = name.iter().map(|part| part.display().to_string()).collect();
        match module.last().unwrap().as_str() {
            "tests" | "testing" => continue,
            "mod" | "lib" => module.truncate(module.len() - 1),
            _ => {}
        }
        sources.insert(module, fs::read_to_string(file).unwrap());
    }
    import_graph(&sources)
}

pub(super) fn import_graph(sources: &BTreeMap<ModulePath, String>) -> ImportGraph {
    let mut mentions = BTreeMap::new();
    for (module, text) in sources {
        let paths = paths_in(&code_of(text));
        let within_crate = paths
            .iter()
            .filter_map(|path| from_root(module, path, sources));
        mentions.insert(module.clone(), within_crate.collect::<Vec<_>>());
    }

    let mut graph = ImportGraph::new();
    for (module, paths) in &mentions {
        let mut used: BTreeSet<_> = paths
            .iter()
            .map(|path| defining_file(path, &mentions))
            .collect();
        used.remove(module);
        graph.insert(module.clone(), used);
    }
    graph
}

/// Every path of two or more parts in `code`, with `a::{b, c}` expanded to `a::b` and `a::c`.
fn paths_in(code: &str) -> Vec<Vec<String>> {
    let mut paths = Vec::new();
    // The prefix before each `::{` that is still open.
    let mut prefixes: Vec<Vec<String>> = Vec::new();
    let mut word = String::new();
    for letter in code.chars().chain([';']) {
        if letter.is_alphanumeric() || letter == '_' || letter == ':' {
            word.push(letter);
            continue;
        }
        let mut path = prefixes.last().cloned().unwrap_or_default();
        let parts = word
            .split("::")
            .filter(|part| !part.is_empty() && *part != "self");
        path.extend(parts.map(str::to_owned));

        if letter == '{' && word.ends_with("::") {
            prefixes.push(path);
        } else if !word.is_empty() && path.len() > 1 {
            paths.push(path);
        }
        if letter == '}' {
            prefixes.pop();
        }
        word.clear();
    }
    paths
}

/// `path`, as written in `module`, from the crate's root. `None` if it leads out of the crate.
fn from_root(
    module: &ModulePath,
    path: &[String],
    sources: &BTreeMap<ModulePath, String>,
) -> Option<ModulePath> {
    if path[0] == "crate" {
        return Some(path[1..].to_vec());
    }
    let levels_up = path.iter().take_while(|part| *part == "super").count();
    let start = &module[..module.len().checked_sub(levels_up)?];
    let starts_with_child = sources.contains_key(&[start, &path[..1]].concat());
    if levels_up == 0 && !starts_with_child {
        return None;
    }
    Some([start, &path[levels_up..]].concat())
}

fn defining_file(path: &[String], mentions: &BTreeMap<ModulePath, Vec<ModulePath>>) -> ModulePath {
    let is_file = |len: &usize| mentions.contains_key(&path[..*len]);
    let len = (0..=path.len()).rfind(is_file).unwrap();
    let (file, rest) = path.split_at(len);
    let Some(item) = rest.first() else {
        return file.to_vec();
    };

    // A file that names another file's item of the same name re-exports it.
    let original = mentions[file].iter().find(|other| {
        let is_own = other.starts_with(&path[..=len]);
        let (name, home) = other.split_last().unwrap();
        name == item && !is_own && mentions.contains_key(home)
    });
    match original {
        Some(original) => defining_file(original, mentions),
        None => file.to_vec(),
    }
}

/// The files of `graph` that lie on a circle of imports, or between two circles.
pub(super) fn files_in_circles(mut graph: ImportGraph) -> Vec<String> {
    loop {
        let files: BTreeSet<_> = graph.keys().cloned().collect();
        let used: BTreeSet<_> = graph.values().flatten().cloned().collect();
        graph.retain(|file, uses| used.contains(file) && !uses.is_disjoint(&files));
        if graph.len() == files.len() {
            return files.iter().map(|file| file.join("::")).collect();
        }
    }
}
