//! The source keeps the rules of docs/architecture.md.

mod imports;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use imports::{ModulePath, core_imports, files_in_circles, import_graph};

use crate::support::{code_of, files_below};

const GUIDE: &str = include_str!("../../docs/architecture.md");

/// The modules whose files must not import each other in a circle.
const LAYERED_WITHIN: [&str; 5] = ["control", "fsck", "ingest", "packgen", "protocol"];

/// Each crate may have a type of these names, which plays the same role in all of them.
const ROLE_NAMES: [&str; 4] = ["Flags", "Options", "Session", "Settings"];

/// The modules of the guide's table of layers, in its order.
fn documented_layers() -> Vec<&'static str> {
    let (_, section) = GUIDE.split_once("## Layers of the core").unwrap();
    let (section, _) = section.split_once("\n## ").unwrap();
    let mut layers = Vec::new();
    for row in section.lines().filter(|line| line.starts_with("| `")) {
        let first_cell = row.split('|').nth(1).unwrap();
        layers.extend(first_cell.split('`').skip(1).step_by(2));
    }
    layers
}

#[test]
fn each_module_of_the_core_uses_only_those_before_it_in_the_table() {
    let layers = documented_layers();
    let graph = core_imports();
    let modules: BTreeSet<_> = graph
        .keys()
        .filter_map(|file| file.first())
        .map(String::as_str)
        .collect();
    assert_eq!(
        modules,
        layers.iter().copied().collect(),
        "the table must list every module"
    );

    let rank = |file: &ModulePath| layers.iter().position(|layer| *layer == file[0]);
    let mut upward = Vec::new();
    for (file, uses) in graph.iter().filter(|(file, _)| !file.is_empty()) {
        for used in uses {
            if used.is_empty() || rank(used) > rank(file) {
                upward.push(format!(
                    "{} uses crate::{}",
                    file.join("::"),
                    used.join("::")
                ));
            }
        }
    }
    assert_eq!(upward, [""; 0]);
}

#[test]
fn the_files_of_a_layered_module_form_no_circle() {
    let mut graph = core_imports();
    graph.retain(|file, _| {
        file.first()
            .is_some_and(|top| LAYERED_WITHIN.contains(&top.as_str()))
    });
    assert_eq!(files_in_circles(graph), [""; 0]);
}

#[test]
fn a_circle_is_found_through_braces_and_re_exports() {
    let circles = |reader: &str| {
        let files = [
            ("", "pub use pack::Writer;"),
            ("pack", "mod reader;\nmod writer;\npub use writer::Writer;"),
            ("pack/reader", reader),
            ("pack/writer", "use super::{reader::{self, Reader}};"),
        ];
        let mut sources = BTreeMap::new();
        for (name, text) in files {
            sources.insert(
                name.split_terminator('/').map(str::to_owned).collect(),
                text.to_owned(),
            );
        }
        files_in_circles(import_graph(&sources))
    };
    let both = ["pack::reader", "pack::writer"];
    assert_eq!(circles("use crate::Writer;"), both);
    assert_eq!(circles("fn f() { super::Writer::new() }"), both);
    assert_eq!(circles("// crate::Writer\nuse std::io::Writer;"), [""; 0]);
}

/// The name of the type or trait that `line` defines, if it does.
fn defined_type(line: &str) -> Option<&str> {
    let mut words = line
        .split_whitespace()
        .skip_while(|word| word.starts_with("pub"));
    let is_definition = match words.next()? {
        "struct" | "enum" | "trait" => true,
        // An indented one is a trait's associated type.
        "type" => !line.starts_with(' '),
        _ => false,
    };
    if !is_definition {
        return None;
    }
    words.next()?.split(['<', '(', ':', ';']).next()
}

#[test]
fn no_two_types_share_a_name() {
    let mut homes: BTreeMap<String, Vec<_>> = BTreeMap::new();
    for file in files_below("crates") {
        if file.extension().is_none_or(|end| end != "rs") || file.ends_with("tests.rs") {
            continue;
        }
        let code = code_of(&fs::read_to_string(&file).unwrap());
        let mut is_former_name = false;
        for line in code.lines() {
            if let Some(name) = defined_type(line)
                && !is_former_name
            {
                homes.entry(name.to_owned()).or_default().push(file.clone());
            }
            is_former_name = line.starts_with("#[deprecated");
        }
    }
    assert!(homes.contains_key("ObjectId"));
    homes.retain(|name, files| files.len() > 1 && !ROLE_NAMES.contains(&name.as_str()));
    assert!(homes.is_empty(), "{homes:#?}");
}
