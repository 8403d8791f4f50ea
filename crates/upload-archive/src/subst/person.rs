//! The placeholders for an author or committer (`%an`, `%ce`, `%ad` and so on), with the mailmap.

use bstr::ByteSlice;
use packwire_core::{Kind, Repository, Result, text};

/// The parts of an `author` or `committer` header.
pub(super) struct Person<'a> {
    name: &'a [u8],
    email: &'a [u8],
    /// The seconds since the epoch, and the time zone as `+HHMM`.
    date: &'a [u8],
}

/// Splits `Name <email> rest` into those three parts.
fn take_person(line: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (name, rest) = line.split_once_str("<")?;
    let (email, rest) = rest.split_once_str(">")?;
    Some((name.trim_ascii(), email, rest))
}

impl<'a> Person<'a> {
    pub(super) fn parse(line: &'a [u8]) -> Option<Self> {
        take_person(line).map(|(name, email, date)| Self { name, email, date })
    }

    /// The value of `%a<letter>` or `%c<letter>`. `N`, `E` and `L` apply the mailmap.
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

    /// The name and email after applying `mailmap`. A line that matches both the name and the email
    /// takes precedence over lines that match only the email.
    fn mapped<'m>(&'m self, mailmap: &'m [u8]) -> (&'m [u8], &'m [u8]) {
        let mut by_email = (self.name, self.email);
        let mut by_name_and_email = None;
        for line in mailmap.lines().filter(|line| !line.starts_with(b"#")) {
            let Some((new_name, first_email, rest)) = take_person(line) else {
                continue;
            };
            // A line with a single email matches that email, and replaces only the name.
            let (old_name, old_email, new_email) = match take_person(rest) {
                Some((old_name, old_email, _)) => (old_name, old_email, Some(first_email)),
                None => (&b""[..], first_email, None),
            };
            if !old_email.eq_ignore_ascii_case(self.email) {
                continue;
            }

            let replace = |(name, email): (&'m [u8], &'m [u8])| {
                let name = if new_name.is_empty() { name } else { new_name };
                (name, new_email.unwrap_or(email))
            };
            if old_name.is_empty() {
                by_email = replace(by_email);
            } else if old_name.eq_ignore_ascii_case(self.name) {
                by_name_and_email = Some(replace((self.name, self.email)));
            }
        }
        by_name_and_email.unwrap_or(by_email)
    }

    /// The date in the person's own time zone, in the format that `letter` selects. Returns `None`
    /// if the date is malformed.
    fn date(&self, letter: u8) -> Option<String> {
        let (seconds, zone) = self.date.trim_ascii().split_once_str(" ")?;
        let seconds = i64::try_from(text::parse_decimal(seconds)?).ok()?;
        let zone = match zone.to_str().ok()?.parse::<i128>().ok()? {
            zone if zone > i32::MIN.into() && zone < i32::MAX.into() => zone as i32,
            // git shows a zone that is out of range as UTC.
            _ => 0,
        };
        let offset_minutes = zone / 100 * 60 + zone % 100;
        let local_seconds = seconds.checked_add(i64::from(offset_minutes) * 60)?;
        let local = jiff::Timestamp::from_second(local_seconds).ok()?;
        let show = |format| local.strftime(format).to_string();
        Some(match letter {
            b't' => seconds.to_string(),
            b's' => show("%Y-%m-%d"),
            b'd' => format!("{} {zone:+05}", show("%a %b %-d %H:%M:%S %Y")),
            b'D' => format!("{} {zone:+05}", show("%a, %-d %b %Y %H:%M:%S")),
            b'i' => format!("{} {zone:+05}", show("%Y-%m-%d %H:%M:%S")),
            // `I`, strict ISO 8601.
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

/// The blob that `mailmap.blob` names, by default `HEAD:.mailmap`. Empty if it is missing or
/// unreadable.
fn read_mailmap(repository: &Repository) -> Result<Vec<u8>> {
    let store = repository.objects()?;
    let name = repository
        .config()
        .string("mailmap.blob")?
        .unwrap_or(b"HEAD:.mailmap");
    let blob = repository
        .resolve_revision(name)?
        .and_then(|id| store.find_quickly(&id));
    Ok(blob
        .and_then(|blob| store.reader().read_as(blob, Kind::Blob).ok())
        .map(|blob| blob.to_vec())
        .unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &[u8] = b"Ann <ann@old> 1112911993 -0730";

    #[test]
    fn dates_are_shown_in_the_persons_zone() {
        let person = Person::parse(LINE).unwrap();
        for (letter, expected) in [
            (b't', "1112911993"),
            (b's', "2005-04-07"),
            (b'd', "Thu Apr 7 14:43:13 2005 -0730"),
            (b'D', "Thu, 7 Apr 2005 14:43:13 -0730"),
            (b'i', "2005-04-07 14:43:13 -0730"),
            (b'I', "2005-04-07T14:43:13-07:30"),
        ] {
            assert_eq!(person.date(letter).unwrap(), expected);
        }
    }

    #[test]
    fn a_zone_out_of_range_is_utc() {
        for zone in ["-2147483648", "+2147483647", "+99999999999"] {
            let line = format!("Ann <ann@old> 1112911993 {zone}");
            let person = Person::parse(line.as_bytes()).unwrap();
            assert_eq!(person.date(b'I').unwrap(), "2005-04-07T22:13:13Z", "{zone}");
        }
    }

    #[test]
    fn the_mailmap_replaces_names_and_emails() {
        let person = Person::parse(LINE).unwrap();
        for (mailmap, name, email) in [
            ("# Anna <ann@old>", "Ann", "ann@old"),
            ("Anna <ANN@old>", "Anna", "ann@old"),
            ("<ann@new> <ann@old>", "Ann", "ann@new"),
            ("Anna <ann@old>\n<ann@new> <ann@old>", "Anna", "ann@new"),
            ("Anna <ann@new> Bob <ann@old>", "Ann", "ann@old"),
            ("A <a@new> ann <ann@old>\nB <b@new> <ann@old>", "A", "a@new"),
        ] {
            let expected = (name.as_bytes(), email.as_bytes());
            assert_eq!(person.mapped(mailmap.as_bytes()), expected, "{mailmap}");
        }
    }
}
