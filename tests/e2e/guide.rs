//! Sets up servers from the very files that docs/deployment.md and the systemd units show, so that
//! the tests fail if the guide is wrong.

use std::path::{Path, PathBuf};
use std::process::Command;

use super::{ServerProcess, free_port, locate, tool};
use crate::support::{Repo, Run, SHELL, isolated};

/// The user and password, as they appear in a URL.
pub(super) const LOGIN: &str = "alice:s3cret@";

/// [`LOGIN`] as an HTTP header line.
pub(super) const AUTHORIZATION: &str = "Authorization: Basic YWxpY2U6czNjcmV0\r\n";

/// The guide's server, in a temporary directory.
pub(super) struct GuideSite {
    /// The exported repository `project.git`.
    pub(super) server: Repo,
    /// Pairs of a text in the guide and its replacement in this test, applied in order.
    substitutions: Vec<(String, String)>,
    scheme: &'static str,
}

/// Writes `site.pem` and `site.key` for 127.0.0.1, and `ca.pem`, the authority that signed them.
pub(super) fn make_certificates(repo: &Repo) {
    let openssl = |words: String| {
        tool(
            repo,
            "openssl",
            "openssl",
            &words.split(' ').collect::<Vec<_>>(),
        )
    };
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    openssl(format!(
        "{request} -subj /CN=authority -keyout ca.key -out ca.pem -addext keyUsage=keyCertSign"
    ));
    openssl(format!(
        "{request} -subj /CN=site -keyout site.key -out site.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    ));
}

/// Runs nginx in `repo`'s home with `settings` in its `http` block.
pub(super) fn start_nginx(repo: &Repo, settings: &str, port: u16) -> ServerProcess {
    let home = repo.home().display();
    let directories = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
        .map(|name| format!("{name}_temp_path {home}/{name};"))
        .concat();
    let settings = format!(
        "daemon off; master_process off; pid {home}/pid; events {{ worker_connections 1000; }} http {{ {directories}\n{settings} }}"
    );
    let mut nginx = isolated(locate("nginx", "nginx-light"), repo.home());
    ServerProcess::start(
        nginx
            .args(["-e", "stderr", "-c"])
            .arg(repo.at_home().write("nginx.conf", settings)),
        port,
    )
}

/// Starts sshd in the home directory of `repo`, with new keys `host` and `user`. `key_line` turns
/// the user's public key into its line in `authorized_keys`, and `path` is the sessions' `PATH`.
/// Also returns an ssh command that logs in with that key.
pub(super) fn start_sshd(
    repo: &Repo,
    key_line: impl FnOnce(&str) -> String,
    settings: &str,
    path: &Path,
) -> (ServerProcess, String) {
    for key in ["host", "user"] {
        tool(
            repo,
            "ssh-keygen",
            "openssh-client",
            &["-q", "-t", "ed25519", "-N", "", "-f", key],
        );
    }
    let home = repo.home().display();
    let port = free_port();
    repo.at_home().write(
        "keys",
        key_line(&std::fs::read_to_string(repo.home().join("user.pub")).unwrap()),
    );
    let settings = format!(
        "ListenAddress 127.0.0.1:{port}\nHostKey {home}/host\nAuthorizedKeysFile {home}/keys\nPidFile none\nStrictModes no\n\
         SetEnv PATH={} HOME={home} GIT_CONFIG_NOSYSTEM=1\n{settings}",
        path.display()
    );
    let mut sshd = isolated(locate("sshd", "openssh-server"), repo.home());
    let sshd = ServerProcess::start(
        sshd.args(["-D", "-e", "-f"])
            .arg(repo.at_home().write("sshd_config", settings)),
        port,
    );
    let options = format!(
        "-F none -i {home}/user -o StrictHostKeyChecking=no -o UserKnownHostsFile={home}/hosts -o BatchMode=yes -o LogLevel=ERROR"
    );
    // The default key exchange takes a tenth of a second, so a faster one is chosen.
    (
        sshd,
        format!(
            "{} {options} -o KexAlgorithms=curve25519-sha256",
            locate("ssh", "openssh-client").display()
        ),
    )
}

impl GuideSite {
    pub(super) fn new() -> Self {
        let (source, _) = Repo::linear(5);
        let server = source.init_sibling("git/project.git", "");
        server.git("fetch ../../server.git main:main");
        server.write("git-daemon-export-ok", "");
        make_certificates(&server);
        let hash = tool(&server, "openssl", "openssl", &["passwd", "-6", "s3cret"]);
        server
            .at_home()
            .write("passwords", format!("alice:{hash}\n"));
        let home = |name: &str| server.home().join(name).display().to_string();
        let substitutions = [
            (
                "/opt/packwire/bin",
                Path::new(SHELL).parent().unwrap().display().to_string(),
            ),
            ("/srv/git", home("git")),
            ("/var/lib/git", home("")),
            ("/var/www", home("")),
            ("/etc/packwire.policy", home("policy")),
            ("/etc/ssl/git.pem", home("site.pem")),
            ("/etc/ssl/private/git.key", home("site.key")),
            ("/etc/nginx/git.passwords", home("passwords")),
        ];
        Self {
            substitutions: substitutions
                .map(|(shown, here)| (shown.to_owned(), here))
                .into(),
            server,
            scheme: "https",
        }
    }

    /// Replaces `shown` by `here` in the guide's files from now on, ahead of all earlier
    /// substitutions.
    pub(super) fn replace(&mut self, shown: &str, here: impl ToString) {
        self.substitutions
            .insert(0, (shown.to_owned(), here.to_string()));
    }

    /// Applies the substitutions to `text`.
    fn localize(&self, text: &str) -> String {
        self.substitutions
            .iter()
            .fold(text.to_owned(), |text, (shown, here)| {
                text.replace(shown, here)
            })
    }

    /// The guide's code block that has `title` as a comment line, with the substitutions applied.
    pub(super) fn file(&self, title: &str) -> String {
        let mut blocks = include_str!("../../docs/deployment.md")
            .split("```")
            .skip(1)
            .step_by(2);
        let block = blocks
            .find(|block| block.contains(&format!("\n# {title}\n")))
            .unwrap();
        self.localize(block.split_once('\n').unwrap().1)
    }

    /// Builds a command that runs the guide's block `title` as a script in the repository.
    pub(super) fn script(&self, title: &str) -> Command {
        let mut command = self.server.program("/bin/sh", "-ec");
        command.arg(self.file(title));
        command
    }

    /// Starts a unit as systemd would: on its first connection, with its socket and variables.
    pub(super) fn start_unit(&self, unit: &str) -> ServerProcess {
        let line = self.localize(
            unit.lines()
                .find_map(|line| line.strip_prefix("ExecStart="))
                .unwrap(),
        );
        let script = format!("{}\nexec {line}", self.file("/etc/default/packwire"));
        let port = free_port();
        let mut activate = isolated(
            locate("systemd-socket-activate", "systemd"),
            self.server.home(),
        );
        activate.args([
            "-E",
            "HOME",
            "-E",
            "PATH",
            "-E",
            "GIT_CONFIG_NOSYSTEM",
            "-l",
            &format!("127.0.0.1:{port}"),
            "/bin/sh",
            "-c",
            &script,
        ]);
        ServerProcess::start(
            std::os::unix::process::CommandExt::process_group(&mut activate, 0),
            port,
        )
    }

    pub(super) fn start_http(&self) -> ServerProcess {
        self.start_unit(include_str!("../../dist/systemd/packwire-http.service"))
    }

    /// Starts nginx with the guide's block `title`. Returns the repository's URL too.
    pub(super) fn start_nginx(&mut self, title: &str) -> (ServerProcess, String) {
        let port = free_port();
        self.replace("listen 443", format!("listen 127.0.0.1:{port}"));
        self.replace("HOST", format!("127.0.0.1:{port}"));
        let settings = format!(
            "access_log {};\n{}",
            self.path("access").display(),
            self.file(title)
        );
        (
            start_nginx(&self.server, &settings, port),
            format!("{}://{LOGIN}127.0.0.1:{port}/project.git", self.scheme),
        )
    }

    /// Makes nginx speak plain HTTP, for tests that write their own requests.
    pub(super) fn without_tls(mut self) -> Self {
        self.substitutions
            .push((" ssl;".to_owned(), ";".to_owned()));
        self.scheme = "http";
        self
    }

    /// Starts sshd, and writes the script `ssh`, which logs in as alice. Returns the repository's
    /// URL too.
    pub(super) fn start_sshd(&self) -> (ServerProcess, String) {
        let key_line = |key: &str| {
            self.file("/var/lib/git/.ssh/authorized_keys")
                .replace("ssh-ed25519 AAAA...\n", key)
        };
        let (sshd, ssh) = start_sshd(
            &self.server,
            key_line,
            &self.file("/etc/ssh/sshd_config.d/packwire.conf"),
            Path::new("/nonexistent"),
        );
        self.server
            .at_home()
            .write_script("ssh", &format!("exec {ssh} \"$@\""));
        let url = format!(
            "ssh://{}@127.0.0.1:{}/project.git",
            tool(&self.server, "id", "coreutils", &["-un"]),
            sshd.port
        );
        (sshd, url)
    }

    /// The path of `name` in the home directory.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.server.home().join(name)
    }

    /// Gives a client this site's ssh key and certificate authority.
    pub(super) fn trusting(&self, mut command: Command) -> Command {
        command
            .env("GIT_SSH", self.path("ssh"))
            .env("GIT_TERMINAL_PROMPT", "0");
        command
            .env("GIT_SSL_CAINFO", self.path("ca.pem"))
            .env("SSL_CERT_FILE", self.path("ca.pem"));
        command
    }

    /// Runs `git WORDS` in `directory` as a client of this site.
    #[track_caller]
    pub(super) fn git(&self, directory: &str, words: &str) -> crate::support::Finished {
        self.trusting(self.server.at(directory).git_command(words))
            .run(b"")
    }
}
