//! Finds the settings that apply to a URL: `<section>.<name>` and `<section>.<url>.<name>`.
//!
//! These settings hold tokens and choose credential helpers, so a pattern must never match another
//! scheme, host or port than those that it names.

use bstr::ByteSlice;
use packwire_core::config::{Config, Entry};

use super::Url;

/// How specific a matching pattern is. The fields are compared in this order. The default is that
/// of a setting without a URL.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct UrlSpecificity {
    host_len: usize,
    path_len: usize,
    has_user: bool,
}

/// Every setting of this name that applies to `url`, in the order read. This is the rule for
/// `credential.*`.
pub(super) fn all<'c>(config: &'c Config, section: &str, name: &str, url: &Url) -> Vec<&'c Entry> {
    let matches = matching_entries(config, section, name, url);
    matches.into_iter().map(|(_, entry)| entry).collect()
}

/// As [`all`], but skips a setting that comes after a more specific one, so the last one returned
/// is the best match. This is the rule for `http.*`.
pub(super) fn most_specific<'c>(
    config: &'c Config,
    section: &str,
    name: &str,
    url: &Url,
) -> Vec<&'c Entry> {
    let mut entries = Vec::new();
    let mut best = UrlSpecificity::default();
    for (specificity, entry) in matching_entries(config, section, name, url) {
        if specificity >= best {
            best = specificity;
            entries.push(entry);
        }
    }
    entries
}

fn matching_entries<'c>(
    config: &'c Config,
    section: &str,
    name: &str,
    url: &Url,
) -> Vec<(UrlSpecificity, &'c Entry)> {
    let key_without_url = format!("{section}.{name}");
    let mut matches = Vec::new();
    for entry in config.entries() {
        if entry.key() == key_without_url.as_bytes() {
            matches.push((UrlSpecificity::default(), entry));
        } else if let Some((pattern, entry_name)) = entry.within(section)
            && entry_name == name.as_bytes()
            && let Some(specificity) = match_pattern(pattern, url)
        {
            matches.push((specificity, entry));
        }
    }
    matches
}

/// Returns `None` if `pattern` does not match `url`. A pattern without a scheme matches either
/// scheme.
fn match_pattern(pattern: &[u8], url: &Url) -> Option<UrlSpecificity> {
    if pattern.is_empty() {
        return Some(UrlSpecificity::default());
    }
    let pattern = if pattern.contains_str("://") {
        Url::try_parse(pattern)?
    } else {
        Url::try_parse(&[url.scheme().as_bytes(), b"://", pattern].concat())?
    };

    let is_match = pattern.is_secure == url.is_secure
        && pattern.port == url.port
        && host_matches(&pattern.host, &url.host)
        && path_matches(&pattern.path, &url.path)
        && (pattern.user.is_none() || pattern.user == url.user);
    if !is_match {
        return None;
    }

    Some(UrlSpecificity {
        host_len: pattern.host.len(),
        path_len: pattern.path.len(),
        has_user: pattern.user.is_some(),
    })
}

/// A `*` in `pattern` stands for exactly one label of the host name.
fn host_matches(pattern: &str, host: &str) -> bool {
    let pattern_labels = pattern.split('.');
    let host_labels = host.split('.');
    pattern_labels.clone().count() == host_labels.clone().count()
        && pattern_labels
            .zip(host_labels)
            .all(|(wanted, label)| wanted == "*" || wanted == label)
}

/// `pattern` must be a prefix of `path` that ends where a path component ends.
fn path_matches(pattern: &str, path: &str) -> bool {
    path.strip_prefix(pattern)
        .is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::settings;

    const URL: &[u8] = b"https://me@git.example.com/team/repo.git";

    #[test]
    fn patterns_match_by_scheme_host_port_path_and_user() {
        let url = Url::parse(URL).unwrap();
        for (pattern, expected) in [
            ("https://git.example.com", true),
            ("HTTPS://GIT.example.com:443/", true),
            ("git.example.com", true),
            ("http://git.example.com", false),
            ("http://git.example.com:443", false),
            ("https://git.example.com:8443", false),
            ("https://*.example.com", true),
            ("https://*.com", false),
            ("https://g*.example.com", false),
            ("https://example.com", false),
            ("https://git.example", false),
            ("https://git.example.com/team", true),
            ("https://git.example.com/team/repo.git", true),
            ("https://git.example.com/team/repo", false),
            ("https://git.example.com/Team", false),
            ("https://me@git.example.com", true),
            ("https://you@git.example.com", false),
        ] {
            assert_eq!(
                match_pattern(pattern.as_bytes(), &url).is_some(),
                expected,
                "{pattern}"
            );
        }
    }

    #[test]
    fn the_most_specific_setting_wins_in_either_order() {
        let url = Url::parse(URL).unwrap();
        let least_specific_first = [
            "http.proxy=any",
            "http.https://*.example.com/team/repo.git.proxy=wildcard",
            "http.https://git.example.com.proxy=host",
            "http.https://me@git.example.com.proxy=user",
            "http.https://git.example.com/team.proxy=path",
        ];
        for pair in least_specific_first.windows(2) {
            let (_, expected) = pair[1].split_once('=').unwrap();
            for items in [[pair[0], pair[1]], [pair[1], pair[0]]] {
                let (config, _) = settings(&items);
                let winner = most_specific(&config, "http", "proxy", &url).pop().unwrap();
                assert_eq!(winner.string().unwrap().as_bstr(), expected, "{items:?}");
            }
        }
    }

    #[test]
    fn credential_settings_all_count_in_order() {
        let (config, _) = settings(&[
            "credential.https://git.example.com.helper=first",
            "credential.https://other.example.com.helper=other",
            "credential.username=me",
            "credential.helper=second",
        ]);
        let entries = all(&config, "credential", "helper", &Url::parse(URL).unwrap());
        let values = Vec::from_iter(
            entries
                .iter()
                .map(|entry| entry.string().unwrap().as_bstr()),
        );
        assert_eq!(values, ["first", "second"]);
    }
}
