//! Finds a user name and password for HTTP Basic authentication: in the URL, from credential
//! helpers, or by prompting.
//!
//! Nothing is sent until the server has answered 401. Helpers are told to store credentials that
//! the server accepts, and to erase those that it rejects. No error message shows a user name or
//! password.

use std::io::{self, BufReader, Write};
use std::process::Stdio;

use base64::Engine;
use bstr::ByteSlice;
use packwire_core::config::Entry;
use packwire_core::text::{self, Escaped};
use packwire_core::{Environment, Error, Repository, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::{Url, config_match};

const UNSAFE_IN_USER: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// The credentials for one origin. A redirect to another origin needs a new value.
pub(super) struct Credentials {
    environment: Environment,
    /// The shell command of each `credential.helper`.
    helpers: Vec<Vec<u8>>,
    askpass: Option<Vec<u8>>,
    is_interactive: bool,
    url: Url,
    use_http_path: bool,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    /// Further lines that a helper returned, such as a token's expiry. They are passed on to later
    /// calls.
    extra_attributes: Vec<u8>,
    state: AuthState,
}

#[derive(PartialEq)]
enum AuthState {
    /// The server has not asked for credentials.
    NotNeeded,
    /// Credentials are being sent, but no request has succeeded with them yet.
    Untested,
    /// A request has succeeded, and the helpers have been told.
    Accepted,
}

impl Credentials {
    pub(super) fn new(repository: &Repository, url: &Url) -> Result<Self> {
        let config = repository.config();
        let environment = repository.environment().clone();
        let setting = |name| config_match::all(config, "credential", name, url).pop();

        let mut helpers = Vec::new();
        for entry in config_match::all(config, "credential", "helper", url) {
            match entry.string()? {
                // An empty value resets the list.
                [] => helpers.clear(),
                [b'!', line @ ..] | line @ [b'/', ..] => helpers.push(line.to_vec()),
                line => helpers.push(named_helper(&environment, line)),
            }
        }

        let askpass = environment
            .get("GIT_ASKPASS")
            .or(config.string("core.askpass")?)
            .or(environment.get("SSH_ASKPASS"))
            .filter(|program| !program.is_empty())
            .map(<[u8]>::to_vec);
        let forbids_prompts = |entry: &Entry| {
            matches!(entry.string(), Ok(b"never")) || matches!(entry.boolean(), Ok(false))
        };
        let use_http_path = match setting("usehttppath") {
            Some(entry) => entry.boolean()?,
            None => false,
        };
        let configured_user = match setting("username") {
            Some(entry) => Some(entry.string()?.to_vec()),
            None => None,
        };

        Ok(Self {
            helpers,
            askpass,
            is_interactive: !setting("interactive").is_some_and(forbids_prompts),
            url: url.clone(),
            use_http_path,
            user: url.user.clone().or(configured_user),
            password: url.password.clone(),
            extra_attributes: Vec::new(),
            state: AuthState::NotNeeded,
            environment,
        })
    }

    /// The value of the `Authorization` header, once the server has asked for one.
    pub(super) fn header(&self) -> Option<String> {
        if self.state == AuthState::NotNeeded {
            return None;
        }
        let pair = [self.user.as_deref()?, b":", self.password.as_deref()?].concat();
        Some(format!(
            "Basic {}",
            base64::prelude::BASE64_STANDARD.encode(pair)
        ))
    }

    /// Handles a 401. The first time, this finds credentials for a retry. After that the server has
    /// rejected them, so this has the helpers erase them, and fails.
    pub(super) fn handle_unauthorized(&mut self) -> Result<()> {
        if self.state != AuthState::NotNeeded {
            self.tell_helpers("erase")?;
            return Err(Error::Setup(format!(
                "Authentication failed for '{}/'",
                self.url
            )));
        }

        for helper in self.helpers.clone() {
            if self.user.is_none() || self.password.is_none() {
                let answer = self.run_helper(&helper, "get")?;
                self.read_helper_output(&answer)?;
            }
        }
        if self.user.is_none() {
            self.user = Some(self.ask("Username")?);
        }
        if self.password.is_none() {
            self.password = Some(self.ask("Password")?);
        }
        self.state = AuthState::Untested;
        Ok(())
    }

    /// Handles a successful request. The first time that credentials work, the helpers store them.
    pub(super) fn approve(&mut self) -> Result<()> {
        if self.state == AuthState::Untested {
            self.state = AuthState::Accepted;
            self.tell_helpers("store")?;
        }
        Ok(())
    }

    fn tell_helpers(&self, action: &str) -> Result<()> {
        for helper in &self.helpers {
            self.run_helper(helper, action)?;
        }
        Ok(())
    }

    fn read_helper_output(&mut self, answer: &[u8]) -> Result<()> {
        for line in answer.lines().take_while(|line| !line.is_empty()) {
            match line.split_once_str("=") {
                Some((b"username", user)) => self.user = Some(user.to_vec()),
                Some((b"password", password)) => self.password = Some(password.to_vec()),
                Some((b"password_expiry_utc" | b"oauth_refresh_token", _)) => {
                    self.extra_attributes.extend([line, b"\n"].concat())
                }
                Some((b"quit", b"1" | b"true")) => {
                    return Err(Error::Setup("a credential helper told us to quit".into()));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Runs a helper and returns its output. A helper that cannot be run counts as having no
    /// answer.
    fn run_helper(&self, helper: &[u8], action: &str) -> Result<Vec<u8>> {
        let input = self.helper_input()?;
        let mut command = self.environment.shell_command(helper);
        let output = packwire_core::signing::run(command.arg(action), &input);
        Ok(output.map(|output| output.stdout).unwrap_or_default())
    }

    /// Describes the credential in the `name=value` lines of the helper protocol.
    fn helper_input(&self) -> Result<Vec<u8>> {
        let authority = self.url.authority();
        let path = if self.use_http_path {
            self.url.path.strip_prefix('/')
        } else {
            None
        };
        let attributes = [
            ("protocol", Some(self.url.scheme().as_bytes())),
            ("host", Some(authority.as_bytes())),
            ("path", path.map(str::as_bytes)),
            ("username", self.user.as_deref()),
            ("password", self.password.as_deref()),
        ];

        let mut input = Vec::new();
        for (name, value) in attributes {
            let Some(value) = value else {
                continue;
            };
            // A line break could add a `host=` line, and so fetch the password of another host.
            if value.find_byteset("\r\n\0").is_some() {
                return Err(Error::Setup(format!(
                    "credential value for {name} contains a line break"
                )));
            }
            input.extend([name.as_bytes(), b"=", value, b"\n"].concat());
        }
        input.extend(&self.extra_attributes);
        Ok(input)
    }

    /// Prompts for `what`, which is `Username` or `Password`: through the askpass program if that
    /// works, and otherwise on the terminal.
    fn ask(&self, what: &str) -> Result<Vec<u8>> {
        if self.is_interactive
            && let Some(answer) = self.run_askpass(what)
        {
            return Ok(answer);
        }

        // The question leaves out the user name, which may be a token.
        let question = format!(
            "{what} for '{}://{}'",
            self.url.scheme(),
            self.url.authority()
        );
        let fail =
            |reason: &[u8]| Error::Setup(format!("could not read {question}: {}", Escaped(reason)));
        if !self.is_interactive || self.environment.boolean("GIT_TERMINAL_PROMPT")? == Some(false) {
            return Err(fail(b"terminal prompts disabled"));
        }

        let prompt = format!("{question}: ");
        let answer = if what == "Password" {
            rpassword::prompt_password(&prompt)
        } else {
            prompt_with_echo(&prompt)
        };
        answer
            .map(String::into_bytes)
            .map_err(|error| fail(error.to_string().as_bytes()))
    }

    /// The first line that the askpass program prints. `None` if there is no program, or it fails.
    fn run_askpass(&self, what: &str) -> Option<Vec<u8>> {
        let program = self.askpass.as_deref()?;
        // This prompt does include the user name, since the program looks the password up by it.
        let user = match &self.user {
            Some(user) => format!("{}@", percent_encode(user, UNSAFE_IN_USER)),
            None => String::new(),
        };
        let prompt = format!(
            "{what} for '{}://{user}{}': ",
            self.url.scheme(),
            self.url.authority()
        );

        let output = self
            .environment
            .command(text::as_path(program))
            .arg(prompt)
            .stdin(Stdio::null())
            .stderr(Stdio::inherit())
            .output()
            .ok()?;
        if !output.status.success() {
            return None;
        }
        Some(output.stdout.lines().next().unwrap_or_default().to_vec())
    }
}

fn prompt_with_echo(prompt: &str) -> io::Result<String> {
    let mut terminal = std::fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/tty")?;
    terminal.write_all(prompt.as_bytes())?;
    io::BufRead::lines(BufReader::new(terminal))
        .next()
        .unwrap_or(Ok(String::new()))
}

/// The shell command for a helper given as `NAME [ARGUMENTS]`. It runs `git-credential-NAME` if
/// that is on `PATH`. Otherwise it runs `git credential-NAME`, which finds git's own helpers.
fn named_helper(environment: &Environment, line: &[u8]) -> Vec<u8> {
    let name = line
        .split(u8::is_ascii_whitespace)
        .next()
        .unwrap_or_default();
    let program = [b"git-credential-", name].concat();
    let is_on_path = environment
        .get("PATH")
        .unwrap_or_default()
        .split_str(":")
        .any(|directory| {
            text::as_path(directory)
                .join(text::as_path(&program))
                .is_file()
        });

    let prefix = if is_on_path {
        b"git-credential-"
    } else {
        b"git credential-"
    };
    [prefix, line].concat()
}
