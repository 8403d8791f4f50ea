//! An author or committer: name, address and date.

use bstr::ByteSlice;
use packwire_core::{Kind, Repository, Result, text};

pub(super) struct Person<'a> {
    name: &'a [u8],
    email: &'a [u8],
    date: &'a [u8],
}

/// Takes `Name <email>` off the start of a line, and returns the rest too.
fn take_person(line: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (name, rest) = line.split_once_str("<")?;
    let (email, rest) = rest.split_once_str(">")?;
    Some((name.trim_ascii(), email, rest))
}

impl<'a> Person<'a> {
    pub(super) fn parse(line: &'a [u8]) -> Option<Self> {
        take_person(line).map(|(name, email, date)| Self { name, email, date })
    }

    /// What `%a` and `letter` stands for.
    pub(super) fn part(&self, repository: &Repository, letter: u8) -> Result<Vec<u8>> {
        let mailmap = if b"NEL".contains(&letter) {
            read_mailmap(repository)?
        } else {
            Vec::new()
        };
        let (name, email) = self.mapped(&mailmap);
        Ok(match letter.to_ascii_lowercase() {
            b'n' => name.to_vec(),
            b'e' => email.to_vec(),
            b'l' => email.split_str("@").next().unwrap_or_default().to_vec(),
            _ => self.date(letter).unwrap_or_default().into_bytes(),
        })
    }

    /// A line that names the person too comes before those that give only the address.
    fn mapped<'m>(&'m self, mailmap: &'m [u8]) -> (&'m [u8], &'m [u8]) {
        let mut by_email = (self.name, self.email);
        let mut by_both = None;
        for (name, email, rest) in mailmap
            .lines()
            .filter(|line| !line.starts_with(b"#"))
            .filter_map(take_person)
        {
            let (old_name, old_email, _) = take_person(rest).unwrap_or((b"", email, b""));
            let has_email = take_person(rest).is_some();
            let over = |old: (&'m [u8], &'m [u8])| {
                (
                    if name.is_empty() { old.0 } else { name },
                    if has_email { email } else { old.1 },
                )
            };
            match old_name {
                _ if !old_email.eq_ignore_ascii_case(self.email) => {}
                b"" => by_email = over(by_email),
                _ if old_name.eq_ignore_ascii_case(self.name) => {
                    by_both = Some(over((self.name, self.email)))
                }
                _ => {}
            }
        }
        by_both.unwrap_or(by_email)
    }

    fn date(&self, letter: u8) -> Option<String> {
        let (seconds, zone) = self.date.trim_ascii().split_once_str(" ")?;
        let seconds = i64::try_from(text::parse_decimal(seconds)?).ok()?;
        let zone = zone.to_str().ok()?.parse::<i32>().ok()?;
        let local = jiff::Timestamp::from_second(
            seconds.checked_add(i64::from(zone / 100 * 60 + zone % 100) * 60)?,
        )
        .ok()?;
        let show = |format| local.strftime(format).to_string();
        Some(match letter {
            b't' => seconds.to_string(),
            b's' => show("%Y-%m-%d"),
            b'd' => format!("{} {zone:+05}", show("%a %b %-d %H:%M:%S %Y")),
            b'D' => format!("{} {zone:+05}", show("%a, %-d %b %Y %H:%M:%S")),
            b'i' => format!("{} {zone:+05}", show("%Y-%m-%d %H:%M:%S")),
            _ if zone == 0 => show("%Y-%m-%dT%H:%M:%SZ"),
            _ => format!(
                "{}{}{:02}:{:02}",
                show("%Y-%m-%dT%H:%M:%S"),
                if zone < 0 { '-' } else { '+' },
                zone.abs() / 100,
                zone.abs() % 100
            ),
        })
    }
}

fn read_mailmap(repository: &Repository) -> Result<Vec<u8>> {
    let store = repository.objects()?;
    let name = repository
        .config()
        .string("mailmap.blob")?
        .unwrap_or(b"HEAD:.mailmap");
    let slot = repository
        .resolve_revision(name)?
        .and_then(|id| store.find_quickly(&id));
    Ok(slot
        .and_then(|slot| store.reader().read_as(slot, Kind::Blob).ok())
        .map(|blob| blob.to_vec())
        .unwrap_or_default())
}
