//! Builds the command line of the user's ssh program.
//!
//! Different programs spell their options differently. As in git, the variant comes from
//! `ssh.variant`, or else from the program's name, or else from a trial run with `-G`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::process::{Command, Stdio};

use bstr::ByteSlice;
use packwire_core::config::Config;
use packwire_core::{Environment, Error, Result, text};

use crate::address::Address;

/// Which options an ssh program understands: the values of `ssh.variant`.
#[derive(Clone, Copy, PartialEq)]
enum SshVariant {
    /// No options at all.
    Simple,
    OpenSsh,
    Plink,
    TortoisePlink,
}

impl SshVariant {
    /// The arguments that come before the remote command.
    fn arguments<'a>(
        self,
        environment: &Environment,
        host: &'a [u8],
        port: Option<&'a [u8]>,
    ) -> Vec<&'a OsStr> {
        let mut arguments = Vec::new();
        if self == Self::OpenSsh && environment.get("GIT_PROTOCOL").is_some() {
            arguments.extend(["-o", "SendEnv=GIT_PROTOCOL"].map(OsStr::new));
        }
        if self == Self::TortoisePlink {
            arguments.push(OsStr::new("-batch"));
        }
        if let Some(port) = port {
            let flag = if self == Self::OpenSsh { "-p" } else { "-P" };
            arguments.extend([OsStr::new(flag), OsStr::from_bytes(port)]);
        }
        arguments.push(OsStr::from_bytes(host));
        arguments
    }
}

enum SshProgram<'a> {
    /// `GIT_SSH_COMMAND` or `core.sshCommand`, which a shell interprets.
    ShellLine(&'a [u8]),
    /// `GIT_SSH`, or plain `ssh`.
    Path(&'a [u8]),
}

impl SshProgram<'_> {
    fn to_command(&self, environment: &Environment) -> Command {
        match *self {
            Self::ShellLine(line) => environment.shell_command(line),
            Self::Path(path) => environment.command(text::as_path(path)),
        }
    }

    /// Runs the program with `-G`, for which OpenSSH prints its settings and connects to nothing.
    /// A program that fails is assumed to take no options.
    fn variant_by_probe(
        &self,
        environment: &Environment,
        host: &[u8],
        port: Option<&[u8]>,
    ) -> SshVariant {
        let status = self
            .to_command(environment)
            .arg("-G")
            .args(SshVariant::OpenSsh.arguments(environment, host, port))
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .status();
        if status.is_ok_and(|status| status.success()) {
            SshVariant::OpenSsh
        } else {
            SshVariant::Simple
        }
    }

    /// Recognizes a program by its file name, which in a shell line is in the first word.
    fn variant_by_name(&self) -> Option<SshVariant> {
        let path = match *self {
            Self::ShellLine(line) => match line.trim_ascii_start() {
                [quote @ (b'"' | b'\''), rest @ ..] => rest.split(|byte| byte == quote).next()?,
                line => line.split(u8::is_ascii_whitespace).next()?,
            },
            Self::Path(path) => path,
        };
        let name = path.rsplit_str("/").next()?.to_ascii_lowercase();
        match name.strip_suffix(b".exe").unwrap_or(&name) {
            b"ssh" => Some(SshVariant::OpenSsh),
            b"plink" => Some(SshVariant::Plink),
            b"tortoiseplink" => Some(SshVariant::TortoisePlink),
            _ => None,
        }
    }
}

/// The command that runs `remote_program` for the repository at `address`.
///
/// `environment` is what ssh will run with. It holds `GIT_PROTOCOL` if a version is asked for.
pub(crate) fn command(
    config: &Config,
    environment: &Environment,
    address: &Address,
    remote_program: &[u8],
) -> Result<Command> {
    let configured_line = config.string("core.sshcommand")?;
    let program = match environment.get("GIT_SSH_COMMAND").or(configured_line) {
        Some(line) => SshProgram::ShellLine(line),
        None => SshProgram::Path(environment.get("GIT_SSH").unwrap_or(b"ssh")),
    };
    let (host, port) = address.host_and_port();

    let configured_variant = config.string("ssh.variant")?;
    let variant = match environment.get("GIT_SSH_VARIANT").or(configured_variant) {
        None | Some(b"auto") => match program.variant_by_name() {
            Some(variant) => variant,
            None => program.variant_by_probe(environment, &host, port),
        },
        Some(b"simple") => SshVariant::Simple,
        Some(b"plink" | b"putty") => SshVariant::Plink,
        Some(b"tortoiseplink") => SshVariant::TortoisePlink,
        Some(_) => SshVariant::OpenSsh,
    };
    if variant == SshVariant::Simple && port.is_some() {
        return Err(Error::Setup(
            "ssh variant 'simple' does not support setting port".into(),
        ));
    }

    let mut command = program.to_command(environment);
    command
        .args(variant.arguments(environment, &host, port))
        .arg(OsStr::from_bytes(&address.command_line(remote_program)));
    Ok(command)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::settings;

    /// Builds the command without running it, and returns its words up to the remote command.
    fn words(items: &[&str], url: &str) -> Result<String> {
        let (config, environment) = settings(items);
        let command = command(
            &config,
            &environment,
            &Address::parse(url.as_bytes())?,
            b"serve",
        )?;
        let mut words = vec![command.get_program()];
        words.extend(command.get_args());
        assert_eq!(words.pop().unwrap(), "serve '/repo'");
        Ok(words.join(OsStr::new(" ")).into_string().unwrap())
    }

    #[test]
    fn each_variant_gets_its_own_options() {
        let cases: [(&[&str], &str); 12] = [
            (&[], "ssh -p 22 host"),
            (&["ssh.variant=auto"], "ssh -p 22 host"),
            (
                &["GIT_PROTOCOL=version=2"],
                "ssh -o SendEnv=GIT_PROTOCOL -p 22 host",
            ),
            (&["GIT_SSH=/opt/plink"], "/opt/plink -P 22 host"),
            (
                &["GIT_SSH=plink", "GIT_PROTOCOL=version=2"],
                "plink -P 22 host",
            ),
            (
                &["GIT_SSH=TortoisePlink.EXE"],
                "TortoisePlink.EXE -batch -P 22 host",
            ),
            (&["ssh.variant=putty"], "ssh -P 22 host"),
            (&["ssh.variant=tortoiseplink"], "ssh -batch -P 22 host"),
            (&["GIT_SSH=plink", "ssh.variant=ssh"], "plink -p 22 host"),
            (
                &["GIT_SSH=plink", "ssh.variant=unknown"],
                "plink -p 22 host",
            ),
            (
                &["ssh.variant=simple", "GIT_SSH_VARIANT=plink"],
                "ssh -P 22 host",
            ),
            // `true` stands in for a program of unknown name that accepts `-G`.
            (&["GIT_SSH=true"], "true -p 22 host"),
        ];
        for (items, expected) in cases {
            assert_eq!(
                words(items, "ssh://host:22/repo").unwrap(),
                expected,
                "{items:?}"
            );
        }
    }

    #[test]
    fn the_simple_variant_takes_no_options() {
        // `false` stands in for a program of unknown name that rejects `-G`.
        for (item, expected) in [
            ("ssh.variant=simple", "ssh host"),
            ("GIT_SSH=false", "false host"),
        ] {
            let items = [item, "GIT_PROTOCOL=version=2"];
            assert_eq!(words(&items, "host:/repo").unwrap(), expected);
            assert!(words(&items, "ssh://host:22/repo").is_err(), "{item}");
        }
    }

    #[test]
    fn a_shell_line_wins_over_a_path_and_gives_the_variant() {
        let cases: [(&[&str], &str); 4] = [
            (
                &["core.sshCommand=ssh -v", "GIT_SSH=plink"],
                "ssh -v -p 22 host",
            ),
            (
                &["core.sshCommand=ssh", "GIT_SSH_COMMAND=plink -v"],
                "plink -v -P 22 host",
            ),
            (
                &["GIT_SSH_COMMAND='/a b/plink.exe' -v"],
                "'/a b/plink.exe' -v -P 22 host",
            ),
            (
                &["GIT_SSH_COMMAND= \"/a b/ssh\""],
                "\"/a b/ssh\" -p 22 host",
            ),
        ];
        for (items, end) in cases {
            let found = words(items, "ssh://host:22/repo").unwrap();
            assert!(
                found.starts_with("/bin/sh -c ") && found.ends_with(end),
                "{found}"
            );
        }
    }
}
