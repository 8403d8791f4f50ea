//! The packages, made from the programs that `cargo test --workspace` has built.

mod e2e {
    use std::path::Path;
    use std::process::Command;

    fn shell(directory: &Path, script: &str) -> String {
        let output = Command::new("bash")
            .args(["-ec", script])
            .current_dir(directory)
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "`{script}` failed (it needs dpkg and binutils): {}",
            String::from_utf8_lossy(&output.stderr)
        );
        String::from_utf8(output.stdout).unwrap()
    }

    #[test]
    fn the_deb_installs_beside_git_and_removes_cleanly() {
        let directory = tempfile::tempdir().unwrap();
        let xtask = Path::new(env!("CARGO_BIN_EXE_xtask"));
        let run = |script: &str| shell(directory.path(), script);
        run(&format!(
            "'{}' dist --programs '{}' --out .",
            xtask.display(),
            xtask.parent().unwrap().display()
        ));
        run("mkdir -p root/var/lib/dpkg && touch root/var/lib/dpkg/status");
        let dpkg = "PATH=$PATH:/usr/sbin:/sbin dpkg --root=$PWD/root --log=/dev/null --force-not-root --force-depends --force-script-chrootless";
        let installed = || run("cd root && find . -path ./var -prune -o ! -name . -print");

        run(&format!("{dpkg} -i packwire_*.deb"));
        let files = run("cd root && find opt usr ! -type d");
        let is_ours = |file: &&str| {
            file.starts_with("opt/packwire/")
                || file.starts_with("usr/lib/systemd/system/packwire-")
        };
        assert_eq!(files.lines().find(|file| !is_ours(file)), None);
        assert_eq!(files.matches("/bin/").count(), 13);
        assert_eq!(
            run("for program in root/opt/packwire/bin/*; do $program --version; done")
                .matches("(packwire)")
                .count(),
            13
        );
        assert!(files.contains("man5/packwire-config.5") && files.contains("packwire-http.socket"));
        let complete = "source root/opt/packwire/share/bash-completion/completions/git-daemon; COMP_WORDS=(git-daemon --inet); COMP_CWORD=1
            $(complete -p git-daemon | sed 's/.*-F \\([^ ]*\\).*/\\1/') git-daemon --inet git-daemon; echo $COMPREPLY";
        assert_eq!(run(complete), "--inetd\n");
        assert_eq!(
            run("tar -tzf packwire-*.tar.gz | grep -vc /$")
                .trim()
                .parse(),
            Ok(files.lines().count())
        );

        run(&format!("{dpkg} --purge packwire"));
        assert_eq!(installed(), "");
    }
}
