//! A user name and password: from the URL, from credential helpers, or by asking.

use std::io::{self, BufReader, Write};
use std::path::Path;
use std::process::Stdio;

use base64::Engine;
use bstr::ByteSlice;
use packwire_core::config::Entry;
use packwire_core::text::{self, Escaped};
use packwire_core::{Environment, Error, Repository, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

use super::Url;

const UNSAFE_IN_USER: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// For one origin only.
pub(super) struct Credentials {
    environment: Environment,
    /// Shell lines.
    helpers: Vec<Vec<u8>>,
    ask_program: Option<Vec<u8>>,
    may_ask: bool,
    url: Url,
    tells_path: bool,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    /// What a helper said besides, which it wants back to store.
    extras: Vec<u8>,
    state: State,
}

#[derive(PartialEq)]
enum State {
    NotNeeded,
    Untested,
    Accepted,
}

impl Credentials {
    pub(super) fn new(repository: &Repository, url: &Url) -> Result<Self> {
        let config = repository.config();
        let environment = repository.environment().clone();
        let last = |name| url.settings(config, "credential", name).pop();
        let mut helpers = Vec::new();
        for entry in url.settings(config, "credential", "helper") {
            match entry.string()? {
                [] => helpers.clear(),
                [b'!', line @ ..] | line @ [b'/', ..] => helpers.push(line.to_vec()),
                line => helpers.push(named_helper(&environment, line)),
            }
        }
        let ask_program = environment
            .get("GIT_ASKPASS")
            .or(config.string("core.askpass")?)
            .or(environment.get("SSH_ASKPASS"));
        let never_asks = |entry: &Entry| {
            entry.string().is_ok_and(|word| word == b"never") || entry.boolean().is_ok_and(|on| !on)
        };
        Ok(Self {
            helpers,
            ask_program: ask_program
                .filter(|program| !program.is_empty())
                .map(<[u8]>::to_vec),
            may_ask: !last("interactive").is_some_and(never_asks),
            url: url.clone(),
            tells_path: last("usehttppath").map_or(Ok(false), Entry::boolean)?,
            user: url.user.clone().or(last("username")
                .map(Entry::string)
                .transpose()?
                .map(<[u8]>::to_vec)),
            password: url.password.clone(),
            extras: Vec::new(),
            state: State::NotNeeded,
            environment,
        })
    }

    /// The `Authorization` header, once the server has asked for one.
    pub(super) fn header(&self) -> Option<String> {
        let pair = [self.user.as_deref()?, b":", self.password.as_deref()?].concat();
        (self.state != State::NotNeeded)
            .then(|| format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair)))
    }

    /// After a 401. Succeeds if there is something new to try.
    pub(super) fn note_refusal(&mut self) -> Result<()> {
        if self.state != State::NotNeeded {
            self.tell_helpers("erase")?;
            return Err(Error::Setup(format!(
                "Authentication failed for '{}/'",
                self.url
            )));
        }
        for helper in self.helpers.clone() {
            if self.user.is_none() || self.password.is_none() {
                let answer = self.run(&helper, "get")?;
                self.take_answer(&answer)?;
            }
        }
        if self.user.is_none() {
            self.user = Some(self.ask("Username")?);
        }
        if self.password.is_none() {
            self.password = Some(self.ask("Password")?);
        }
        self.state = State::Untested;
        Ok(())
    }

    pub(super) fn note_success(&mut self) -> Result<()> {
        if self.state == State::Untested {
            self.state = State::Accepted;
            self.tell_helpers("store")?;
        }
        Ok(())
    }

    fn tell_helpers(&self, action: &str) -> Result<()> {
        self.helpers
            .iter()
            .try_for_each(|helper| self.run(helper, action).map(drop))
    }

    fn take_answer(&mut self, answer: &[u8]) -> Result<()> {
        for line in answer.lines().take_while(|line| !line.is_empty()) {
            match line.split_once_str("=") {
                Some((b"username", user)) => self.user = Some(user.to_vec()),
                Some((b"password", password)) => self.password = Some(password.to_vec()),
                Some((b"password_expiry_utc" | b"oauth_refresh_token", _)) => {
                    self.extras.extend([line, b"\n"].concat())
                }
                Some((b"quit", b"1" | b"true")) => {
                    return Err(Error::Setup("a credential helper told us to quit".into()));
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// A helper that fails has said why on standard error, and has nothing to offer.
    fn run(&self, helper: &[u8], action: &str) -> Result<Vec<u8>> {
        let authority = self.url.authority();
        let fields = [
            ("protocol", Some(self.url.scheme().as_bytes())),
            ("host", Some(authority.as_bytes())),
            (
                "path",
                self.url
                    .path
                    .strip_prefix('/')
                    .filter(|_| self.tells_path)
                    .map(str::as_bytes),
            ),
            ("username", self.user.as_deref()),
            ("password", self.password.as_deref()),
        ];
        let mut input = Vec::new();
        for (name, value) in fields
            .into_iter()
            .filter_map(|(name, value)| Some((name, value?)))
        {
            // A second line could ask the helper about another host.
            if value.find_byteset("\r\n\0").is_some() {
                return Err(Error::Setup(format!(
                    "credential value for {name} contains a line break"
                )));
            }
            input.extend([name.as_bytes(), b"=", value, b"\n"].concat());
        }
        input.extend(&self.extras);
        let mut command = self.environment.shell_command(helper);
        let output = packwire_core::signing::run(command.arg(action), &input);
        Ok(output.map(|output| output.stdout).unwrap_or_default())
    }

    fn ask(&self, what: &str) -> Result<Vec<u8>> {
        // Messages leave the user name out, since it may be a token. A program needs it to find the password.
        let question = format!(
            "{what} for '{}://{}'",
            self.url.scheme(),
            self.url.authority()
        );
        let prompt = format!("{question}: ");
        let fail =
            |reason: &[u8]| Error::Setup(format!("could not read {question}: {}", Escaped(reason)));
        if let Some(program) = self.ask_program.as_deref().filter(|_| self.may_ask) {
            let mut command = self.environment.command(text::as_path(program));
            let user = self
                .user
                .as_ref()
                .map(|user| format!("{}@", percent_encode(user, UNSAFE_IN_USER)));
            let prompt = prompt.replacen("://", &format!("://{}", user.unwrap_or_default()), 1);
            let output = command
                .arg(prompt)
                .stdin(Stdio::null())
                .stderr(Stdio::inherit())
                .output();
            if let Some(output) = output.ok().filter(|output| output.status.success()) {
                return Ok(output.stdout.lines().next().unwrap_or_default().to_vec());
            }
        }
        if !self.may_ask || self.environment.boolean("GIT_TERMINAL_PROMPT")? == Some(false) {
            return Err(fail(b"terminal prompts disabled"));
        }
        let answer = if what == "Password" {
            rpassword::prompt_password(&prompt)
        } else {
            ask_aloud(&prompt)
        };
        answer
            .map(String::into_bytes)
            .map_err(|error| fail(error.to_string().as_bytes()))
    }
}

fn ask_aloud(prompt: &str) -> io::Result<String> {
    let mut terminal = std::fs::File::options()
        .read(true)
        .write(true)
        .open("/dev/tty")?;
    terminal.write_all(prompt.as_bytes())?;
    io::BufRead::lines(BufReader::new(terminal))
        .next()
        .unwrap_or(Ok(String::new()))
}

/// `git-credential-NAME` if that is on `PATH`. Otherwise it is one of the helpers inside git.
fn named_helper(environment: &Environment, line: &[u8]) -> Vec<u8> {
    let program = [
        b"git-credential-",
        line.split(u8::is_ascii_whitespace)
            .next()
            .unwrap_or_default(),
    ]
    .concat();
    let mut directories = environment
        .get("PATH")
        .unwrap_or_default()
        .split_str(":")
        .map(text::as_path);
    let is_on_path =
        directories.any(|directory: &Path| directory.join(text::as_path(&program)).is_file());
    [
        if is_on_path {
            b"git-credential-"
        } else {
            b"git credential-"
        },
        line,
    ]
    .concat()
}
