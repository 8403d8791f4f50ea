//! The man pages keep in step with the programs.

use std::process::Command;

use crate::support::{Run, UPLOAD_PACK};

#[test]
fn every_flag_is_in_its_man_page() {
    let help = Command::new(UPLOAD_PACK).arg("--help").run(b"").ok();
    let page = include_str!("../man/git-upload-pack.1");
    let flags: Vec<_> = help.split([' ', '\n', ']', ',']).filter_map(|word| word.strip_prefix("--")).collect();
    assert!(flags.contains(&"strict"), "{help}");
    for flag in flags {
        assert!(page.contains(&format!("Fl -{flag}")), "--{flag} is not in the man page");
    }
}
