//! Reading git's config: its syntax, its sources and their order, includes, and the repository
//! format.

use std::fs;

use crate::support::{Repo, Run, UploadPack};

/// The `bundle.*` settings as the server has read them. The `bundle-uri` command lists them, which
/// lets a test see the result of parsing any config.
fn bundle_settings(server: UploadPack<'_>) -> Vec<String> {
    server.call_v2("bundle-uri", "").ok().lines
}

/// Creates a repository that offers the `bundle-uri` command.
fn repo_with_bundle_uri() -> Repo {
    let repo = Repo::new();
    repo.git("config uploadpack.advertiseBundleURIs true");
    repo
}

/// Appends `text` to the repository's config file.
fn append(repo: &Repo, text: &str) {
    repo.write(
        "config",
        fs::read_to_string(repo.path.join("config")).unwrap() + text,
    );
}

#[test]
fn a_bom_crlf_quotes_and_continuations_are_parsed_as_in_git() {
    let repo = repo_with_bundle_uri();
    let text = "\u{feff}; note\r\n[BUNDLE \"Sub \\\"x\\\"\"] URI = a  b\t# note\r\n\tMode=\" q;\\t\"\\\r\n tail\r\n[Bundle.Old]\r\nempty =\r\nlast = é";
    repo.at_home().write(".gitconfig", text);
    let ours = bundle_settings(UploadPack::ours(&repo));
    assert_eq!(ours, bundle_settings(UploadPack::git(&repo)));
    assert_eq!(ours[0], "bundle.Sub \"x\".uri=a  b");
}

#[test]
fn every_source_is_read_in_gits_order() {
    let repo = repo_with_bundle_uri();
    let setting = |value: &str| format!("[bundle]\nfrom = {value}\n");
    let home = repo.at_home();
    let system = home.write("system", setting("system"));
    home.write(".config/git/config", setting("xdg"));
    home.write(
        ".gitconfig",
        setting("global") + "[include]\npath = ~/sub/outer\npath = absent\n",
    );
    home.write("sub/outer", setting("outer") + "[include]\npath = inner\n");
    home.write("sub/inner", setting("inner"));
    append(
        &repo,
        &(setting("local") + "[extensions]\nworktreeConfig = true\n"),
    );
    repo.write("config.worktree", setting("worktree"));
    let read = |server: UploadPack<'_>| {
        let server = server
            .env("GIT_CONFIG_NOSYSTEM", "0")
            .env("GIT_CONFIG_SYSTEM", &system)
            .config("bundle.from=parameter");
        bundle_settings(
            server
                .env("GIT_CONFIG_COUNT", "1")
                .env("GIT_CONFIG_KEY_0", "Bundle.From")
                .env("GIT_CONFIG_VALUE_0", "counted"),
        )
    };
    let order = [
        "system",
        "xdg",
        "global",
        "outer",
        "inner",
        "local",
        "worktree",
        "counted",
        "parameter",
    ];
    assert_eq!(
        read(UploadPack::ours(&repo))[..9],
        order.map(|value| format!("bundle.from={value}"))
    );
    assert_eq!(
        read(UploadPack::ours(&repo).env("GIT_CONFIG_GLOBAL", "/dev/null")),
        read(UploadPack::git(&repo).env("GIT_CONFIG_GLOBAL", "/dev/null"))
    );
}

#[test]
fn conditional_includes_match_as_in_git() {
    let repo = repo_with_bundle_uri();
    repo.git("config remote.origin.url https://example.com/team/project");
    let conditions = "gitdir:server.git gitdir:SERVER.git gitdir/i:SERVER.git gitdir:~/ gitdir:./s*.git gitdir:/elsewhere/ gitdir:erver.git \
        onbranch:main onbranch:ma* onbranch:main/ hasconfig:remote.*.url:https://example.com/** hasconfig:remote.*.url:https://* future:x";
    let mut global = String::new();
    for (number, condition) in conditions.split(' ').enumerate() {
        repo.at_home().write(
            format!("part-{number}"),
            format!("[bundle]\nmet = {number}\n"),
        );
        global += &format!("[includeIf \"{condition}\"]\npath = part-{number}\n");
    }
    repo.at_home().write(".gitconfig", global);
    assert_eq!(
        bundle_settings(UploadPack::ours(&repo))[..7],
        [0, 2, 3, 4, 7, 8, 10].map(|number| format!("bundle.met={number}"))
    );
    assert_eq!(
        bundle_settings(UploadPack::ours(&repo)),
        bundle_settings(UploadPack::git(&repo))
    );
}

#[test]
fn bad_settings_and_unknown_formats_stop_the_server_with_their_name() {
    for (text, message) in [
        (
            "[uploadpack]\nallowFilter = maybe\n",
            "bad boolean config value 'maybe' for 'uploadpack.allowfilter'",
        ),
        (
            "[uploadpack]\nkeepAlive = 5s\n",
            "bad numeric config value '5s' for 'uploadpack.keepalive'",
        ),
        (
            "[transfer]\nhideRefs\n",
            "missing value for 'transfer.hiderefs'",
        ),
        ("[broken\n", "bad config line 5 in file"),
        ("[include]\npath = other\n", "it is UTF-16"),
        (
            "[include]\npath = config\npath = config\n",
            "exceeded maximum include depth",
        ),
        ("[include]\npath = /dev/zero\n", "not a regular file"),
        (
            "[core]\nrepositoryFormatVersion = 2\n",
            "Expected git repo version <= 1, found 2",
        ),
        (
            "[core]\nrepositoryFormatVersion = 1\n[extensions]\nTimeTravel = yes\n",
            "unknown repository extension found:\n\ttimetravel",
        ),
        (
            "[core]\nrepositoryFormatVersion = 1\n[extensions]\nrefStorage = sql\n",
            "invalid value for 'extensions.refstorage': 'sql'",
        ),
        (
            "[extensions]\nobjectFormat = sha256\n",
            "v1-only extension found:\n\tobjectformat",
        ),
    ] {
        let repo = Repo::new();
        // One case includes this file, which is in UTF-16.
        repo.write("other", b"\xff\xfe[\0a\0]\0");
        append(&repo, text);
        UploadPack::ours(&repo)
            .into_command(0, "--advertise-refs")
            .run(b"")
            .fails_with(message);
    }
}
