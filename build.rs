//! Gives the linker `start.ld`, if a trial shows that it takes such a script. Not all do.

use std::env;
use std::path::Path;
use std::process::{Command, Stdio};

fn main() {
    let variable = |name| env::var(name).unwrap_or_default();
    let script = Path::new(&variable("CARGO_MANIFEST_DIR")).join("crates/bin/common/start.ld");
    println!("cargo::rerun-if-changed={}", script.display());
    let argument = format!("-T{}", script.display());
    let trial = Path::new(&variable("OUT_DIR")).join("trial.rs");

    let mut rustc = Command::new(variable("RUSTC"));
    rustc
        .arg(&trial)
        .args([
            "--target",
            &variable("TARGET"),
            "--out-dir",
            &variable("OUT_DIR"),
        ])
        .stderr(Stdio::null());
    rustc.args(
        variable("CARGO_ENCODED_RUSTFLAGS")
            .split('\x1f')
            .filter(|flag| !flag.is_empty()),
    );
    rustc
        .args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")))
        .arg(format!("-Clink-arg={argument}"));
    if std::fs::write(&trial, "fn main() {}")
        .and_then(|()| rustc.status())
        .is_ok_and(|status| status.success())
    {
        println!("cargo::rustc-link-arg-bin=git-upload-pack={argument}");
    }
}
