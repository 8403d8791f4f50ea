//! Decides whether a user may do something.
//!
//! Every answer comes from the same two steps: [`PolicyUser::deciding_rule`] finds the last rule
//! that matches, and [`PolicyUser::is_allowed_by`] looks for the user in that rule's list. No rule
//! means no.

use std::fmt;
use std::path::PathBuf;

use bstr::ByteSlice;
use foldhash::HashSet;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_receive_pack::{RefChange, RefRules};

use super::{ANYONE, Action, NAMED_USERS, Policy, PolicyRule, USER_PLACEHOLDER, is_group, names};

/// The policy's answer to one question. It is displayed as a sentence that names the deciding rule.
pub struct Decision {
    /// Whether the user may go ahead.
    pub is_allowed: bool,
    pub(crate) explanation: String,
}

impl Decision {
    fn denied(explanation: String) -> Self {
        Self {
            is_allowed: false,
            explanation,
        }
    }
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.explanation)
    }
}

/// A user, with every group that they are in.
#[derive(Debug)]
struct PolicyUser {
    /// `None` for an anonymous user.
    name: Option<Vec<u8>>,
    groups: HashSet<Vec<u8>>,
}

impl PolicyUser {
    /// Whether the name of a repository or ref matches `pattern`, with this user's name for `%u`.
    fn matches(&self, pattern: &[u8], name: &[u8]) -> bool {
        if !pattern.contains_str(USER_PLACEHOLDER) {
            return text::glob_matches(pattern, name, false);
        }

        let Some(user) = &self.name else {
            return false;
        };
        // `%u` is one path component. Otherwise the user `a/b` would own part of the user `a`'s
        // names.
        if user.contains(&b'/') {
            return false;
        }
        let pattern = pattern.replace(USER_PLACEHOLDER, text::escape_glob(user));
        text::glob_matches(&pattern, name, false)
    }

    /// Whether `list` names this user, or one of their groups.
    fn is_in(&self, list: &[Vec<u8>]) -> bool {
        for word in list {
            // A user whose name starts with `@` is not thereby a member of that group.
            let is_match = if is_group(word) {
                self.groups.contains(word)
            } else {
                self.name.as_ref() == Some(word)
            };
            if is_match {
                return true;
            }
        }
        false
    }

    /// The last rule for `action` that matches the repository, and the ref if one is given.
    fn deciding_rule<'r>(
        &self,
        rules: &'r [PolicyRule],
        action: Action,
        repository: &[u8],
        ref_name: Option<&[u8]>,
    ) -> Option<&'r PolicyRule> {
        for rule in rules.iter().rev() {
            if rule.action != action {
                continue;
            }
            if let Some(ref_pattern) = &rule.ref_pattern
                && let Some(ref_name) = ref_name
                && !self.matches(ref_pattern, ref_name)
            {
                continue;
            }
            if self.matches(&rule.repository_pattern, repository) {
                return Some(rule);
            }
        }
        None
    }

    fn is_allowed_by(&self, deciding_rule: Option<&PolicyRule>) -> bool {
        match deciding_rule {
            Some(rule) => self.is_in(&rule.allowed),
            None => false,
        }
    }

    fn decide(
        &self,
        rules: &[PolicyRule],
        action: Action,
        repository: &[u8],
        ref_name: Option<&[u8]>,
    ) -> Decision {
        let rule = self.deciding_rule(rules, action, repository, ref_name);
        let is_allowed = self.is_allowed_by(rule);

        let user = match &self.name {
            Some(name) => Escaped(name).to_string(),
            None => "an anonymous user".into(),
        };
        let may = if is_allowed { "may" } else { "may not" };
        let target = Quoted(ref_name.unwrap_or(repository));
        let reason = match rule {
            Some(rule) => format!("policy line {}, {}", rule.line, rule.section_header()),
            None => "no rule of the policy allows it".into(),
        };
        Decision {
            is_allowed,
            explanation: format!("{user} {may} {} {target}: {reason}", action.key()),
        }
    }
}

impl PolicyRule {
    fn section_header(&self) -> String {
        let repositories = Escaped(&self.repository_pattern);
        match &self.ref_pattern {
            Some(refs) => format!("[ref \"{repositories}:{}\"]", Escaped(refs)),
            None => format!("[repository \"{repositories}\"]"),
        }
    }
}

impl Policy {
    /// Finds every group that the user called `name` is in, directly or through other groups.
    fn resolve_user(&self, name: Option<&[u8]>) -> PolicyUser {
        let mut user = PolicyUser {
            name: name.map(<[u8]>::to_vec),
            groups: HashSet::default(),
        };
        user.groups.insert(ANYONE.to_vec());
        if name.is_some() {
            user.groups.insert(NAMED_USERS.to_vec());
        }

        // Groups may contain groups, even in a cycle, so repeat until a pass adds none.
        loop {
            let count_before = user.groups.len();
            for (group, members) in &self.groups {
                if !user.groups.contains(group) && user.is_in(members) {
                    user.groups.insert(group.clone());
                }
            }
            if user.groups.len() == count_before {
                return user;
            }
        }
    }

    /// Decides on `action` alone, without its other [steps](Action::steps) and without looking at
    /// the disk.
    ///
    /// `user` is `None` for an anonymous user. `repository` is a name below the root, with or
    /// without `.git`. `name` is the full name of the ref, for an action on a ref.
    pub fn decide(
        &self,
        user: Option<&[u8]>,
        action: Action,
        repository: &[u8],
        name: Option<&[u8]>,
    ) -> Decision {
        self.decide_by_name(user, action, names::without_git_suffix(repository), name)
    }

    /// Like [`decide`](Self::decide), for a name from [`name_of`](Self::name_of). That name has
    /// already lost one `.git` and must not lose another, or `a.git.git` would pass for `a`.
    pub(crate) fn decide_by_name(
        &self,
        user: Option<&[u8]>,
        action: Action,
        repository: &[u8],
        ref_name: Option<&[u8]>,
    ) -> Decision {
        self.resolve_user(user)
            .decide(&self.rules, action, repository, ref_name)
    }

    /// The decisions that a server would make, in order, for a client that asks for `path`.
    ///
    /// As in a server, symbolic links are resolved, the name of a new repository must be valid, and
    /// any update of a tag counts as forced.
    pub fn explain(
        &self,
        user: Option<&[u8]>,
        mut action: Action,
        path: &[u8],
        ref_name: Option<&[u8]>,
    ) -> Vec<Decision> {
        let name = match self.find_name(path) {
            Ok(name) => name,
            Err(reason) => {
                let explanation = format!("nobody may use {}: {reason}", Quoted(path));
                return vec![Decision::denied(explanation)];
            }
        };

        let is_tag = ref_name.is_some_and(|name| name.starts_with(b"refs/tags/"));
        if is_tag && action == Action::Ref(RefChange::Update) {
            action = Action::Ref(RefChange::Force);
        }

        let mut decisions = Vec::new();
        for step in action.steps() {
            // The earlier steps are about the repository as a whole.
            let ref_name = if step == action { ref_name } else { None };
            decisions.push(self.decide_by_name(user, step, &name, ref_name));
        }
        if action == Action::Create
            && let Err(reason) = self.new_path(&name)
        {
            decisions.push(Decision::denied(reason));
        }
        decisions
    }

    /// The rules that receive-pack asks about each ref that `user` pushes to `repository`.
    pub(crate) fn ref_rules(
        &self,
        user: Option<&[u8]>,
        repository: &[u8],
    ) -> impl RefRules + use<> {
        let user = self.resolve_user(user);
        let mut rules = Vec::new();
        for rule in &self.rules {
            if rule.ref_pattern.is_some() && user.matches(&rule.repository_pattern, repository) {
                rules.push(rule.clone());
            }
        }
        PolicyRefRules {
            user,
            repository: repository.to_vec(),
            rules,
        }
    }

    /// The names of the repositories that `user` may read, each with whether they may also write to
    /// it. Only repositories that lie in every one of `roots` are listed.
    pub fn readable(&self, user: Option<&[u8]>, roots: &[PathBuf]) -> Vec<(Vec<u8>, bool)> {
        let user = self.resolve_user(user);
        let mut readable = Vec::new();
        for name in self.existing_names(roots) {
            let read_rule = user.deciding_rule(&self.rules, Action::Read, &name, None);
            if !user.is_allowed_by(read_rule) {
                continue;
            }
            let write_rule = user.deciding_rule(&self.rules, Action::Write, &name, None);
            let may_write = user.is_allowed_by(write_rule);
            readable.push((name, may_write));
        }
        readable
    }

    /// The patterns of the rules that allow `user` to create repositories, with `%u` filled in.
    pub fn creatable(&self, user: Option<&[u8]>) -> Vec<Vec<u8>> {
        let user_name = user.unwrap_or_default();
        let user = self.resolve_user(user);
        let mut patterns = Vec::new();
        for rule in &self.rules {
            if rule.action != Action::Create {
                continue;
            }
            let pattern = rule.repository_pattern.replace(USER_PLACEHOLDER, user_name);
            // A later section with the same pattern replaces an earlier one.
            patterns.retain(|earlier| *earlier != pattern);
            if user.is_in(&rule.allowed) {
                patterns.push(pattern);
            }
        }
        patterns
    }
}

/// The `[ref]` rules that apply to one user in one repository.
#[derive(Debug)]
struct PolicyRefRules {
    user: PolicyUser,
    repository: Vec<u8>,
    rules: Vec<PolicyRule>,
}

impl RefRules for PolicyRefRules {
    fn refusal(&self, change: RefChange, name: &[u8]) -> Option<String> {
        let action = Action::Ref(change);
        let decision = self
            .user
            .decide(&self.rules, action, &self.repository, Some(name));
        if decision.is_allowed {
            None
        } else {
            Some(decision.explanation)
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;

    const RULES: &str = r#"[repository "**"] read = @users
        [repository "public/*"] read = @anyone
        [repository "secret"] read = ann
        [repository "project"] write = @team
        [repository "frozen"] write = @team
        [repository "frozen"] write =
        [repository "shared"] write = ann
            write = bob, eve
        [repository "home/%u/**"] create = @users
        [ref "**:refs/heads/**"] update = @team
        [ref "**:refs/heads/main"] update = @LEADS
        [ref "project:refs/heads/%u/**"] force = @users
        [ref "**:refs/tags/**"] update = ann
        [group "team"] member = bob @leads
        [group "Leads"] member = ann @team2
        [group "team2"] member = @leads
        [group "team"] member = cat
    "#;

    fn policy() -> Policy {
        Policy::for_test(Path::new("/"), RULES)
    }

    /// An empty name stands for an anonymous user.
    fn user(name: &str) -> Option<&[u8]> {
        if name.is_empty() {
            None
        } else {
            Some(name.as_bytes())
        }
    }

    #[test]
    fn the_last_matching_rule_decides_on_a_repository() {
        use Action::{Create, Read, Write};
        let cases = [
            ("eve", Read, "project", true),
            ("", Read, "project", false),
            ("", Read, "public/a", true),
            ("", Read, "public/a/b", false),
            ("ann", Read, "secret", true),
            ("Ann", Read, "secret", false),
            ("bob", Read, "secret", false),
            ("bob", Read, "/secret.git", false),
            // Members add up over sections, and through nested and cyclic groups.
            ("bob", Write, "project", true),
            ("cat", Write, "project", true),
            ("ann", Write, "project", true),
            ("eve", Write, "project", false),
            ("@team", Write, "project", false),
            // Lines add up within a section, but a later section replaces them.
            ("ann", Write, "shared", true),
            ("eve", Write, "shared", true),
            ("bob", Write, "frozen", false),
            // No rule matches these.
            ("ann", Write, "other", false),
            ("ann", Create, "project", false),
        ];
        let policy = policy();
        for (name, action, repository, expected) in cases {
            let decision = policy.decide(user(name), action, repository.as_bytes(), None);
            assert_eq!(decision.is_allowed, expected, "{decision}");
        }
    }

    #[test]
    fn patterns_are_globs_in_which_a_user_name_is_literal() {
        let cases = [
            ("a", "ann", "a", true),
            ("a", "ann", "A", false),
            ("a", "ann", "a/b", false),
            ("*", "ann", "a", true),
            ("*", "ann", "a/b", false),
            ("**", "ann", "a/b/c", true),
            ("a/**/c", "ann", "a/b/b/c", true),
            ("a/**", "ann", "ab/c", false),
            ("v[0-9]?", "ann", "v1x", true),
            ("%u/*", "ann", "ann/a", true),
            ("%u/*", "bob", "ann/a", false),
            ("%u/*", "*", "ann/a", false),
            ("%u/*", "*", "*/a", true),
            ("%u/*", "ann/b", "ann/b/c", false),
            ("a%u", "", "a", false),
            ("%u", "", "%u", false),
        ];
        let policy = policy();
        for (pattern, user_name, name, expected) in cases {
            let user = policy.resolve_user(user(user_name));
            let is_match = user.matches(pattern.as_bytes(), name.as_bytes());
            assert_eq!(is_match, expected, "{pattern} {user_name} {name}");
        }
    }

    #[test]
    fn each_change_to_a_ref_needs_its_own_rule() {
        use RefChange::{Create, Delete, Force, Update};
        let cases = [
            ("bob", Update, "project", "refs/heads/topic", true),
            ("eve", Update, "project", "refs/heads/topic", false),
            ("bob", Update, "project", "refs/heads/main", false),
            ("ann", Update, "project", "refs/heads/main", true),
            ("ann", Force, "project", "refs/heads/main", false),
            ("ann", Create, "project", "refs/heads/topic", false),
            ("ann", Delete, "project", "refs/heads/topic", false),
            ("ann", Update, "project", "refs/notes/commits", false),
            ("eve", Force, "project", "refs/heads/eve/a", true),
            ("eve", Force, "project", "refs/heads/bob/a", false),
            ("eve", Force, "other", "refs/heads/eve/a", false),
        ];
        let policy = policy();
        for (name, change, repository, ref_name, expected) in cases {
            let repository = repository.as_bytes();
            let ref_name = ref_name.as_bytes();
            let decision =
                policy.decide(user(name), Action::Ref(change), repository, Some(ref_name));
            assert_eq!(decision.is_allowed, expected, "{decision}");

            let refusal = policy
                .ref_rules(user(name), repository)
                .refusal(change, ref_name);
            assert_eq!(refusal.is_none(), expected, "{decision}");
        }
    }

    #[test]
    fn an_explanation_names_each_step_and_its_rule() {
        let root = tempfile::tempdir().unwrap();
        let policy = Policy::for_test(root.path(), RULES);
        let update = Action::Ref(RefChange::Update);
        let explain = |name, action, ref_name: Option<&str>| -> Vec<String> {
            let ref_name = ref_name.map(str::as_bytes);
            let decisions = policy.explain(user(name), action, b"project", ref_name);
            decisions.iter().map(Decision::to_string).collect()
        };

        assert_eq!(
            explain("bob", update, Some("refs/heads/main")),
            [
                r#"bob may read 'project': policy line 2, [repository "**"]"#,
                r#"bob may write 'project': policy line 5, [repository "project"]"#,
                r#"bob may not update 'refs/heads/main': policy line 12, [ref "**:refs/heads/main"]"#,
            ]
        );
        assert_eq!(
            explain("ann", update, Some("refs/tags/v1"))[2],
            "ann may not force 'refs/tags/v1': no rule of the policy allows it"
        );
        assert_eq!(
            explain("", Action::Read, None),
            [r#"an anonymous user may not read 'project': policy line 2, [repository "**"]"#]
        );
    }

    #[test]
    fn creatable_patterns_are_shown_with_the_user_name() {
        assert_eq!(policy().creatable(user("ann")), [b"home/ann/**"]);
        assert!(policy().creatable(None).is_empty());
    }
}
