//! Which ref updates get a reflog entry, and the committer and date that the entries record.

use std::cell::OnceCell;

use bstr::ByteSlice;
use nix::unistd::{User, gethostname, getuid};

use crate::config::Config;
use crate::environment::Environment;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::text;

/// `core.logAllRefUpdates`: which refs get a reflog if they have none. An existing reflog is always
/// appended to.
enum NewLogs {
    Never,
    ForBranches,
    Always,
}

/// The reflog settings of one transaction.
pub(super) struct ReflogPolicy<'r> {
    new_logs: NewLogs,
    config: &'r Config,
    environment: &'r Environment,
    message: &'r str,
    /// Made on first use, since looking up the user is slow and most bare repositories log nothing.
    entry: OnceCell<ReflogEntry>,
}

/// The fields that all reflog entries of one transaction share.
pub(crate) struct ReflogEntry {
    pub(super) name: Vec<u8>,
    pub(super) email: Vec<u8>,
    /// Seconds since the epoch.
    pub(super) time: u64,
    /// The time zone as the decimal number `hhmm`: -130 is an hour and a half west of UTC.
    pub(super) zone: i16,
    pub(super) message: String,
}

impl<'r> ReflogPolicy<'r> {
    pub(super) fn read(
        config: &'r Config,
        environment: &'r Environment,
        is_bare: bool,
        message: &'r str,
    ) -> Result<Self> {
        let new_logs = match config.last("core.logallrefupdates") {
            Some(entry)
                if entry
                    .string()
                    .is_ok_and(|value| value.eq_ignore_ascii_case(b"always")) =>
            {
                NewLogs::Always
            }
            Some(entry) if entry.boolean()? => NewLogs::ForBranches,
            None if !is_bare => NewLogs::ForBranches,
            _ => NewLogs::Never,
        };
        Ok(Self {
            new_logs,
            config,
            environment,
            message,
            entry: OnceCell::new(),
        })
    }

    /// Whether the ref `name` gets a reflog if it has none yet.
    pub(super) fn starts_log_for(&self, name: &[u8]) -> bool {
        match self.new_logs {
            NewLogs::Never => false,
            NewLogs::ForBranches => {
                name == b"HEAD"
                    || ["refs/heads/", "refs/remotes/", "refs/notes/"]
                        .iter()
                        .any(|directory| name.starts_with_str(directory))
            }
            NewLogs::Always => true,
        }
    }

    pub(super) fn entry(&self) -> &ReflogEntry {
        self.entry
            .get_or_init(|| ReflogEntry::new(self.config, self.environment, self.message))
    }
}

/// Parses git's internal date format, `SECONDS ZONE`, which may start with `@`.
fn parse_date(date: &[u8]) -> Option<(u64, i16)> {
    let date = date.strip_prefix(b"@").unwrap_or(date);
    let (seconds, zone) = date.split_once_str(" ")?;
    let seconds = text::parse_decimal(seconds)?;
    let zone = zone.to_str().ok()?.parse().ok()?;
    Some((seconds, zone))
}

/// The current time and zone, in the form that [`parse_date`] returns.
fn now() -> (u64, i16) {
    let now = jiff::ZonedDateTime::now();
    let seconds = now.timestamp().as_second().max(0) as u64;
    let minutes = now.offset().seconds() / 60;
    let zone = (minutes / 60 * 100 + minutes % 60) as i16;
    (seconds, zone)
}

impl ReflogEntry {
    /// Takes the committer from the environment, or else the config, or else the user's account.
    pub(crate) fn new(config: &Config, environment: &Environment, message: &str) -> Self {
        let configured = |variable: &str, field: &str| {
            let setting = |section| config.string(format!("{section}.{field}")).ok().flatten();
            environment
                .get(variable)
                .or_else(|| setting("committer"))
                .or_else(|| setting("user"))
                .map(<[u8]>::to_vec)
        };
        let account = || User::from_uid(getuid()).ok().flatten();
        let login = || account().map_or_else(|| "unknown".into(), |user| user.name);
        let full_name = || {
            account()
                .and_then(|user| Some(user.gecos.to_bytes().split_str(",").next()?.to_vec()))
                .filter(|name| !name.is_empty())
        };

        let name = configured("GIT_COMMITTER_NAME", "name")
            .or_else(full_name)
            .unwrap_or_else(|| login().into());
        let email = configured("GIT_COMMITTER_EMAIL", "email")
            .or_else(|| environment.get("EMAIL").map(<[u8]>::to_vec))
            .unwrap_or_else(|| {
                format!(
                    "{}@{}",
                    login(),
                    gethostname().unwrap_or_default().to_string_lossy()
                )
                .into()
            });

        let (time, zone) = environment
            .get("GIT_COMMITTER_DATE")
            .and_then(parse_date)
            .unwrap_or_else(now);

        // These bytes would end a field or a line of the reflog early.
        let clean = |text: Vec<u8>| {
            text.trim_ascii()
                .iter()
                .copied()
                .filter(|byte| !b"<>\n\0".contains(byte))
                .collect()
        };
        ReflogEntry {
            name: clean(name),
            email: clean(email),
            time,
            zone,
            message: message.into(),
        }
    }

    /// `Name <email>`.
    pub(crate) fn person(&self) -> Vec<u8> {
        [&self.name[..], b" <", &self.email, b">"].concat()
    }

    /// The entry as a line of a reflog in the files format.
    pub(super) fn line(&self, old: &ObjectId, new: &ObjectId) -> Vec<u8> {
        let end = format!("> {} {:+05}\t{}\n", self.time, self.zone, self.message);
        [
            format!("{old} {new} ").as_bytes(),
            &self.name,
            b" <",
            &self.email,
            end.as_bytes(),
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_are_in_the_internal_format() {
        for (date, expected) in [
            ("1112911993 -0700", Some((1112911993, -700))),
            ("@5 +0130", Some((5, 130))),
            ("1112911993", None),
            ("2005-04-07 22:13:13", None),
        ] {
            assert_eq!(parse_date(date.as_bytes()), expected, "{date}");
        }
    }
}
