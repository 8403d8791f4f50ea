//! The man pages keep in step with the programs.

use std::process::Command;

use crate::support::{FETCH_PACK, RECEIVE_PACK, Run, SEND_PACK, UPLOAD_PACK};

#[test]
fn every_flag_is_in_its_man_page() {
    for (program, page) in [
        (UPLOAD_PACK, include_str!("../man/git-upload-pack.1")),
        (RECEIVE_PACK, include_str!("../man/git-receive-pack.1")),
        (FETCH_PACK, include_str!("../man/git-fetch-pack.1")),
        (SEND_PACK, include_str!("../man/git-send-pack.1")),
    ] {
        let help = Command::new(program).arg("--help").run(b"").ok();
        let flags: Vec<_> =
            help.split([' ', '\n', '[', ']', ',', ':', '.']).filter_map(|word| word.strip_prefix("--")).collect();
        assert!(flags.contains(&"version"), "{help}");
        for flag in flags {
            assert!(page.contains(&format!("Fl -{flag}")), "--{flag} is not in the man page of {program}");
        }
    }
}
