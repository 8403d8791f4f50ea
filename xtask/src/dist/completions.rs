//! Shell completions, made from a program's own `--help` so that they cannot fall behind it.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use clap::{Arg, ArgAction, Command, ValueHint};
use clap_complete::Shell;

/// One line of the help, such as `-q, --quiet  Report no progress`.
fn flag(line: &'static str) -> Option<Arg> {
    let (names, text) = line.trim().split_once("  ").unwrap_or((line.trim(), ""));
    let words = || {
        names
            .split([' ', ',', '[', '='])
            .filter(|word| !word.is_empty())
    };
    if !names.starts_with('-') {
        return None;
    }
    let long = words().find_map(|word| word.strip_prefix("--"))?;
    let short = words()
        .next()
        .and_then(|word| word.strip_prefix('-')?.parse::<char>().ok());
    let flag = Arg::new(long)
        .long(long)
        .short(short)
        .help(text.trim().to_owned());
    let takes_value = words().any(|word| word.starts_with('<'));
    Some(if takes_value {
        flag.value_hint(ValueHint::AnyPath)
    } else {
        flag.action(ArgAction::SetTrue)
    })
}

pub(super) fn write(program: String, help: String, share: &Path) -> Result<()> {
    // clap takes only `&'static str` as a name.
    let program: &str = program.leak();
    let help: &str = help.leak();
    let flags: Vec<_> = help.lines().filter_map(flag).collect();
    ensure!(!flags.is_empty(), "the help of {program} shows no flags");
    let paths = Arg::new("path")
        .num_args(0..)
        .value_hint(ValueHint::AnyPath);
    let mut command = Command::new(program)
        .disable_help_flag(true)
        .args(flags)
        .arg(paths);
    for (shell, directory, name) in [
        (
            Shell::Bash,
            "bash-completion/completions",
            program.to_owned(),
        ),
        (Shell::Zsh, "zsh/site-functions", format!("_{program}")),
        (
            Shell::Fish,
            "fish/vendor_completions.d",
            format!("{program}.fish"),
        ),
    ] {
        fs::create_dir_all(share.join(directory))?;
        clap_complete::generate(
            shell,
            &mut command,
            program,
            &mut fs::File::create(share.join(directory).join(name))?,
        );
    }
    Ok(())
}
