//! A directory that git's test scripts take for an installed git.
//!
//! The scripts reach a program in three ways, and each must lead to ours: by its dashed name, as
//! a subcommand of `git`, and through `test-tool serve-v2`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use anyhow::{Context, Result};

/// The commands of git that we have a drop-in for.
const DROP_INS: [&str; 8] = [
    "daemon",
    "fetch-pack",
    "http-backend",
    "receive-pack",
    "send-pack",
    "shell",
    "upload-archive",
    "upload-pack",
];

/// Makes an installation that is git's alone.
pub(super) fn install_git(directory: &Path, git_tree: &Path) -> Result<()> {
    start(directory)?;
    link_the_rest(directory, git_tree)
}

/// Makes an installation with the drop-ins of `programs` in place of git's own.
pub(super) fn install_packwire(directory: &Path, git_tree: &Path, programs: &Path) -> Result<()> {
    start(directory)?;
    for command in DROP_INS {
        // A copy, because the account that runs the scripts may be unable to enter `programs`.
        let original = programs.join(format!("git-{command}"));
        let copy = directory.join(format!("git-{command}"));
        fs::copy(&original, &copy)
            .with_context(|| format!("cannot copy {}", original.display()))?;
        write_script(
            &directory.join(format!("git-packwire-{command}")),
            &format!("exec {} \"$@\"", quoted(&copy)),
        )?;
    }
    write_script(&directory.join("git"), &git_wrapper(directory, git_tree))?;
    write_script(&directory.join("test-tool"), &test_tool_wrapper(git_tree))?;
    link_the_rest(directory, git_tree)
}

fn start(directory: &Path) -> Result<()> {
    if directory.exists() {
        fs::remove_dir_all(directory)?;
    }
    Ok(fs::create_dir_all(directory)?)
}

/// Links each of git's programs that `directory` does not have yet.
fn link_the_rest(directory: &Path, git_tree: &Path) -> Result<()> {
    for entry in fs::read_dir(git_tree)? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let is_installed =
            name.starts_with("git-") || ["git", "scalar", "mergetools"].contains(&name.as_str());
        if is_installed && !directory.join(&name).exists() {
            symlink(entry.path(), directory.join(&name))?;
        }
    }
    Ok(())
}

/// git never looks on PATH for a built-in command. So this turns `git upload-pack` into
/// `git packwire-upload-pack`, which git runs as an external command after its own options.
fn git_wrapper(directory: &Path, git_tree: &Path) -> String {
    let drop_ins = DROP_INS.join("|");
    let directory = quoted(directory);
    let git = quoted(&git_tree.join("git"));
    format!(
        r#"[ -n "$GIT_EXEC_PATH" ] || export GIT_EXEC_PATH={directory}
expected=option
left=$#
while [ $left -gt 0 ]; do
	word=$1
	shift
	left=$((left - 1))
	case $expected:$word in
	argument:*) ;;
	value:*) expected=option ;;
	*:-[Cc] | *:--attr-source | *:--config-env | *:--git-dir) expected=value ;;
	*:--namespace | *:--shallow-file | *:--work-tree) expected=value ;;
	*:-*) ;;
	*)
		expected=argument
		case $word in {drop_ins}) word=packwire-$word ;; esac
		;;
	esac
	set -- "$@" "$word"
done
exec {git} "$@""#
    )
}

/// The scripts for protocol version 2 call git's server code through this test helper.
fn test_tool_wrapper(git_tree: &Path) -> String {
    let test_tool = quoted(&git_tree.join("t/helper/test-tool"));
    format!(
        r#"[ "$1" = serve-v2 ] || exec {test_tool} "$@"
case $2 in
--advertise-capabilities) flag=--advertise-refs ;;
--stateless-rpc) flag=--stateless-rpc ;;
*) exec {test_tool} "$@" ;;
esac
export GIT_PROTOCOL=version=2
exec git-upload-pack $flag ."#
    )
}

fn quoted(path: &Path) -> String {
    crate::shell_quoted(&path.to_string_lossy())
}

fn write_script(path: &Path, body: &str) -> Result<()> {
    fs::write(path, format!("#!/bin/sh\n{body}\n"))?;
    Ok(fs::set_permissions(
        path,
        fs::Permissions::from_mode(0o755),
    )?)
}
