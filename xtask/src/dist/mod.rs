//! `cargo xtask dist`: a tarball and a Debian package, both for `/opt/packwire`.

mod completions;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::workspace;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Package the programs in this directory [default: build them]
    #[arg(long, value_name = "DIRECTORY")]
    programs: Option<PathBuf>,
    /// Write the packages here
    #[arg(long, value_name = "DIRECTORY", default_value = "target/dist")]
    out: PathBuf,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let programs = match &options.programs {
        Some(programs) => programs.clone(),
        None => crate::build(crate::Profile::Dist)?,
    };
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    let stage = tempfile::tempdir()?;
    let root = stage.path().join("root");
    let home = root.join("opt/packwire");
    fs::create_dir_all(&options.out)?;
    lay_out(&programs, &home)?;

    let tarball = options.out.join(format!(
        "packwire-{VERSION}-{}-linux.tar.gz",
        std::env::consts::ARCH
    ));
    output(
        Command::new("tar")
            .args(["--owner=0", "--group=0", "--sort=name", "-czf"])
            .arg(&tarball)
            .arg("-C")
            .arg(root.join("opt"))
            .arg("packwire"),
    )?;
    println!("{}", tarball.display());

    fs::create_dir(root.join("usr"))?;
    fs::rename(home.join("lib"), root.join("usr/lib"))?;
    println!("{}", make_deb(&root, &options.out)?.display());
    Ok(())
}

fn output(command: &mut Command) -> Result<String> {
    let output = command
        .output()
        .with_context(|| format!("cannot run {:?}: install it", command.get_program()))?;
    ensure!(
        output.status.success(),
        "{command:?} failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
}

fn files_in(directory: &str) -> Result<Vec<PathBuf>> {
    fs::read_dir(workspace().join(directory))?
        .map(|entry| Ok(entry?.path()))
        .collect()
}

/// Copies `file` into `directory`, and returns the path of the copy.
fn install(file: &Path, directory: &Path, mode: u32) -> Result<PathBuf> {
    let copy = directory.join(file.file_name().context("a file has no name")?);
    fs::create_dir_all(directory)?;
    fs::copy(file, &copy).with_context(|| format!("cannot copy {}", file.display()))?;
    fs::set_permissions(&copy, fs::Permissions::from_mode(mode))?;
    Ok(copy)
}

fn lay_out(programs: &Path, home: &Path) -> Result<()> {
    for page in files_in("man")? {
        let (name, section) = page
            .file_stem()
            .zip(page.extension())
            .context("a man page has no section")?;
        install(
            &page,
            &home.join(format!("share/man/man{}", section.display())),
            0o644,
        )?;
        if section == "1" {
            let program = install(&programs.join(name), &home.join("bin"), 0o755)?;
            output(Command::new("strip").arg(&program))?;
            completions::write(
                name.display().to_string(),
                output(Command::new(&program).arg("--help"))?,
                &home.join("share"),
            )?;
        }
    }
    // git finds a remote helper by the URL's scheme, and cargo cannot build a program of that name.
    std::os::unix::fs::symlink("git-remote-greet", home.join("bin/git-remote-git+greet"))?;
    let texts = ["README.md", "LICENSE-APACHE", "LICENSE-MIT"].map(|name| workspace().join(name));
    for (files, directory) in [
        (
            [files_in("docs")?, texts.into()].concat(),
            "share/doc/packwire",
        ),
        (files_in("dist/systemd")?, "lib/systemd/system"),
    ] {
        for file in files {
            install(&file, &home.join(directory), 0o644)?;
        }
    }
    Ok(())
}

fn make_deb(root: &Path, out: &Path) -> Result<PathBuf> {
    let architecture = output(Command::new("dpkg").arg("--print-architecture"))?;
    let libc = output(Command::new("getconf").arg("GNU_LIBC_VERSION"))?.replace("glibc ", "");
    for script in files_in("dist/debian")? {
        install(&script, &root.join("DEBIAN"), 0o755)?;
    }
    let control = format!(
        "Package: packwire\nVersion: {VERSION}\nArchitecture: {architecture}\nMaintainer: packwire developers\n\
         Section: vcs\nPriority: optional\nDepends: libc6 (>= {libc})\nSuggests: git\n\
         Description: git's transport programs in Rust\n \
         Drop-in servers and clients for ssh, git:// and HTTP, installed in /opt/packwire.\n"
    );
    fs::write(root.join("DEBIAN/control"), control)?;
    let deb = out.join(format!("packwire_{VERSION}_{architecture}.deb"));
    output(
        Command::new("dpkg-deb")
            .args(["--root-owner-group", "-Zgzip", "-z6", "--build"])
            .arg(root)
            .arg(&deb),
    )?;
    Ok(deb)
}
