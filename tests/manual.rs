//! The man pages must describe exactly the flags and settings that the programs have.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::{Run, UPLOAD_PACK, code_of, files_below};

/// The word that follows each `mark` in `text`, in lower case.
fn words_after(text: &str, mark: &str) -> BTreeSet<String> {
    let word = |rest: &str| {
        rest.split(|letter: char| !letter.is_alphanumeric() && letter != '-')
            .next()
            .unwrap()
            .to_lowercase()
    };
    text.split(mark)
        .skip(1)
        .map(word)
        .filter(|word| !word.is_empty())
        .collect()
}

#[test]
fn every_program_has_a_page_with_exactly_its_flags() {
    let mains = files_below("crates/bin")
        .into_iter()
        .filter(|path| path.parent().unwrap().ends_with("bin"));
    for name in mains.map(|path| path.file_stem().unwrap().to_str().unwrap().to_owned()) {
        let page =
            fs::read_to_string(format!("{}/man/{name}.1", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let run = |flags: &[&str]| {
            Command::new(Path::new(UPLOAD_PACK).with_file_name(&name))
                .args(flags)
                .run(b"")
        };
        assert_eq!(
            run(&["--version"]).ok(),
            format!("{name} (packwire) {}", env!("CARGO_PKG_VERSION"))
        );
        let shown = words_after(&run(&["--help"]).ok(), " --");
        let items: String = page
            .lines()
            .filter(|line| line.starts_with(".It Fl"))
            .collect::<Vec<_>>()
            .join("\n");
        let described = words_after(&items, "Fl -");
        assert_eq!(
            shown.difference(&described).next(),
            None,
            "it is not in the page of {name}"
        );
        for hidden in described.difference(&shown) {
            assert!(
                !run(&[&format!("--{hidden}"), "--help"])
                    .stderr
                    .contains("unexpected argument"),
                "{name} has no --{hidden}"
            );
        }
    }
}

#[test]
fn every_setting_of_ours_is_in_its_page() {
    let code: String = files_below("crates")
        .iter()
        .filter(|path| !path.ends_with("tests.rs"))
        .map(|path| code_of(&fs::read_to_string(path).unwrap()))
        .collect();
    let read = words_after(&code, "\"packwire.");
    assert_eq!(
        read,
        words_after(include_str!("../man/packwire-config.5"), " Cm packwire.")
    );
}
