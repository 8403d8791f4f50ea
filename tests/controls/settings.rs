//! A setting that is unreadable, invalid or misspelt must never turn a control off silently.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use super::policy::{add_rules, git_as, site};
use crate::fronts::{start_daemon, through_shell};
use crate::support::{
    HTTP_BACKEND, HttpServer, POLICY, ParsedResponse, Repo, Run, SHELL, UPLOAD_PACK, UploadPack,
    isolated,
};

/// Builds a command for `program` that is subject to file permissions. If the tests run as root,
/// the command drops the capabilities that let root read every file.
pub(super) fn without_permission_override(client: &Repo, program: &str) -> Command {
    if !nix::unistd::geteuid().is_root() {
        return client.program(program, "");
    }
    let mut command = isolated("setpriv", client.home());
    command.args([
        "--bounding-set=-dac_override,-dac_read_search",
        "--inh-caps=-all",
        program,
    ]);
    command.current_dir(client.home());
    command
}

#[test]
fn a_config_file_that_cannot_be_read_refuses_the_request() {
    let (client, _) = Repo::linear(1);
    client
        .at_home()
        .write_script("git-shell-commands/hello", "echo hello");
    let shell = |line: &str| {
        without_permission_override(&client, SHELL)
            .args(["-c", line])
            .run(b"0000")
    };
    let fetch = format!("git-upload-pack '{}'", client.path.display());
    let assert_refused = |reason: &str| {
        for line in [&fetch[..], "hello"] {
            let refused = shell(line);
            assert!(
                refused.stdout.is_empty() && !refused.stderr.contains("config"),
                "{}",
                refused.stderr
            );
            refused.fails_with("the server's settings cannot be read");
        }
        without_permission_override(&client, POLICY)
            .run(b"")
            .fails_with(reason);
    };
    shell(&fetch).ok();

    let directory = client
        .at_home()
        .write(".config/git/config", "")
        .parent()
        .unwrap()
        .to_owned();
    for path in [
        client.home().join(".gitconfig"),
        directory.join("config"),
        directory.clone(),
    ] {
        fs::set_permissions(&path, Permissions::from_mode(0o000)).unwrap();
        assert_refused("Permission denied");
        fs::set_permissions(&path, Permissions::from_mode(0o700)).unwrap();
    }
    let file = client.home().join(".gitconfig");
    client
        .at_home()
        .write(".gitconfig", "# A note\r[packwire]\rpolicy = /a\r");
    assert_refused("its lines end with CR alone");
    client
        .at_home()
        .write(".gitconfig", "[include]\npath = mounted/controls\n");
    shell(&fetch).ok();
    std::os::unix::fs::symlink("unmounted", client.home().join("mounted")).unwrap();
    assert_refused("a link to a file that does not exist");
    fs::create_dir_all(client.home().join("unmounted/controls")).unwrap();
    assert_refused("it is a directory");
    fs::remove_dir_all(client.home().join("unmounted")).unwrap();
    fs::remove_file(&file).unwrap();
    std::os::unix::fs::symlink("unmounted/gitconfig", &file).unwrap();
    assert_refused("a link to a file that does not exist");
    fs::remove_file(&file).unwrap();
    fs::create_dir(&file).unwrap();
    assert_refused("it is a directory");

    // An unreadable `HOME` is not an error, because a server that has dropped its privileges often
    // keeps root's.
    let closed = client.home().join("closed");
    fs::create_dir(&closed).unwrap();
    fs::set_permissions(&closed, Permissions::from_mode(0o000)).unwrap();
    without_permission_override(&client, SHELL)
        .env("HOME", &closed)
        .args(["-c", &fetch])
        .run(b"0000")
        .ok();
    fs::set_permissions(&closed, Permissions::from_mode(0o700)).unwrap();
}

#[test]
fn a_key_that_has_no_effect_gets_a_warning() {
    let (repo, _) = Repo::linear(1);
    let warnings = |settings: &str| UploadPack::ours(&repo).config(settings).advertise(2).stderr;
    assert_eq!(
        warnings("packwire.polcy=/a"),
        "warning: unknown setting 'packwire.polcy'; did you mean packwire.policy?\n"
    );
    assert!(warnings("pakwire.strictWants=true").contains("did you mean packwire.strictWants?"));
    assert!(warnings("packwire.a.maxJobs=1").contains("did you mean packwire.maxJobs?"));
    assert!(warnings("receive.policy=/a").contains("did you mean packwire.policy?"));
    assert!(warnings("packwire.cacheAge=10m").contains("not minutes"));
    assert_eq!(warnings("pack.window=5 packwire.STRICTWANTS=true"), "");

    let page = include_str!("../../man/packwire-config.5");
    for name in page
        .split(" Cm packwire.")
        .skip(1)
        .map(|rest| rest.split_whitespace().next().unwrap())
    {
        assert!(
            !warnings(&format!("packwire.{name}=")).contains("unknown setting"),
            "{name}"
        );
    }
    repo.git("config packwire.policy /a");
    assert_eq!(
        warnings(""),
        "warning: packwire.policy is ignored in a repository's own config\n"
    );
}

#[test]
fn the_policy_flag_applies_whatever_the_settings_say() {
    let client = site();
    client.git("config --global --unset packwire.policy");
    let flag = format!("--policy {}/policy", client.home().display());
    let over_ssh = |flags: &str| through_shell(&client, flags, "ls-remote host:secret").run(b"");
    over_ssh("--user bob").ok();
    over_ssh(&format!("--user ann {flag}")).ok();
    over_ssh("--user bob --policy policy").fails_with("denied");
    over_ssh("--user ann --policy absent").fails_with("the access policy cannot be read");

    let daemon = start_daemon(&client, &format!("--export-all {flag}"));
    let over_git = |name: &str| {
        client
            .git_command(&format!(
                "ls-remote git://127.0.0.1:{}/root/{name}",
                daemon.port
            ))
            .run(b"")
    };
    over_git("public").ok();
    over_git("secret").fails_with("access denied");

    let http = HttpServer::start(&client, &format!("--root root --export-all {flag}"));
    assert_eq!(
        [
            http.get("/public/HEAD").status,
            http.get("/secret/HEAD").status
        ],
        [200, 404]
    );

    let as_cgi = |arguments: &str, query: &str, name: &str| {
        let mut program = client.program(HTTP_BACKEND, arguments);
        program
            .env("REQUEST_METHOD", "GET")
            .env("QUERY_STRING", query)
            .env("GIT_HTTP_EXPORT_ALL", "1");
        program.env(
            "PATH_TRANSLATED",
            client.home().join(format!("root/{name}/HEAD")),
        );
        ParsedResponse::parse(&program.run(b"").stdout).status
    };
    assert_eq!(
        [as_cgi(&flag, "", "public"), as_cgi(&flag, "", "secret")],
        [200, 401]
    );
    // The flag is refused when the web server may have taken the arguments from the query string.
    assert_eq!(as_cgi(&flag, "--p%6flicy+FILE", "public"), 500);
}

#[test]
fn the_checker_fails_on_each_setting_that_stops_the_server() {
    let client = site();
    let path = client.home().join(".gitconfig");
    let valid = fs::read_to_string(&path).unwrap();
    let home = client.home().display();
    client
        .at_home()
        .write("limits", "[packwire]\nmaxJobs = eight\n");
    for (settings, fault) in [
        (
            "[packwire]\nidleTimeout = 10min".to_owned(),
            "'10min' for 'packwire.idletimeout'",
        ),
        (
            "[packwire]\nstrictWants = ture".into(),
            "'ture' for 'packwire.strictwants'",
        ),
        (
            "[packwire]\nsandbox = maybe".into(),
            "'maybe' for 'packwire.sandbox'",
        ),
        ("[packwire]\nshellOnly = pull".into(), "'fetch' or 'push'"),
        ("[packwire]\ncacheDir = cache".into(), "bad absolute path"),
        ("[packwire]\nmaxJobs = 8".into(), "needs packwire.slotFile"),
        (
            format!("[packwire]\nmaxJobsPerUser = 1\nslotFile = {home}"),
            "cannot use packwire.slotFile",
        ),
        (
            format!("[packwire]\nlogFile = {home}/absent/log"),
            "cannot use packwire.logFile",
        ),
        (
            format!("[packwire]\nlogToSyslog\nsyslogSocket = {home}/absent"),
            "cannot open the audit log",
        ),
        (
            format!("[packwire]\nshellRoot = {home}/absent"),
            "cannot use packwire.shellRoot",
        ),
        (
            format!("[packwire]\nshellRoot = {home}/server.git"),
            "nothing in it is below the policy's root",
        ),
        (
            "[uploadpack]\nallowFilter = ture".into(),
            "'uploadpack.allowfilter'",
        ),
        ("[pack]\nwindow = many".into(), "'pack.window'"),
        (
            "[uploadpack]\npackObjectsHook = /absent/hook".into(),
            "cannot use uploadpack.packObjectsHook",
        ),
        (
            format!("[includeIf \"gitdir:{home}/root/\"]\npath = limits"),
            "'eight' for 'packwire.maxjobs'",
        ),
    ] {
        fs::write(&path, format!("{valid}{settings}\n")).unwrap();
        assert_ne!(
            git_as(&client, "ann", "clone --bare host:project ../copy.git").code,
            Some(0),
            "{settings}"
        );
        client.program(POLICY, "").run(b"").fails_with(fault);
    }

    for (settings, fault) in [
        (
            "[packwire]\nlogFile = /dev/full",
            "cannot use packwire.logFile",
        ),
        (
            "[hook \"a\"]\nevent = pre-receive",
            "'hook.a.command' must be configured",
        ),
        (
            "[receive]\nfsckObjects\n[receive \"fsck\"]\nskipList = /absent",
            "cannot use receive.fsck.skipList",
        ),
    ] {
        fs::write(&path, format!("{valid}{settings}\n")).unwrap();
        assert_ne!(
            git_as(&client, "ann", "push host:project main:new").code,
            Some(0),
            "{settings}"
        );
        client.program(POLICY, "").run(b"").fails_with(fault);
    }

    let settings =
        "[packwire]\nlogFile = ~/log\nmaxJobs = 1\nslotFile = ~/slots\ncacheDir = ~/cache\n";
    fs::write(&path, format!("{valid}{settings}")).unwrap();
    assert_eq!(
        client.program(POLICY, "").run(b"").ok(),
        "The policy is valid."
    );
    assert!(
        ["log", "slots", "cache"]
            .iter()
            .all(|name| !client.home().join(name).exists())
    );
}

#[test]
fn a_syntax_error_is_named_in_the_log_and_not_to_peers() {
    const NEUTRAL: &str = "the server's settings cannot be read";
    let client = site();
    let log = client.enable_audit_log();
    let daemon = start_daemon(&client, "--export-all");
    let http = HttpServer::start(&client, "--root root --export-all");
    let path = client.home().join(".gitconfig");
    let valid = fs::read_to_string(&path).unwrap();
    fs::write(&path, format!("{valid}[broken\n")).unwrap();
    let line = valid.lines().count() + 1;
    let reason = format!("bad config line {line} in file {}", path.display());

    let list = |url: String| {
        let mut git = isolated("git", client.home());
        git.env("GIT_CONFIG_GLOBAL", "/dev/null");
        git.current_dir(client.home());
        git.args(["ls-remote", &url]).run(b"")
    };
    let mut shell = client.program(SHELL, "");
    for refused in [
        list(format!("git://127.0.0.1:{}/root/public", daemon.port)),
        shell.args(["-c", "git-upload-pack 'public'"]).run(b""),
    ] {
        assert!(!refused.stderr.contains(".gitconfig"), "{}", refused.stderr);
        refused.fails_with(NEUTRAL);
    }
    let response = http.get("/public/info/refs?service=git-upload-pack");
    assert_eq!(response.status, 500);
    assert_eq!(
        String::from_utf8_lossy(&response.body),
        format!("{NEUTRAL}; packwire-policy tells its operator why\n")
    );

    let records = log();
    for transport in ["git", "local", "http"] {
        let is_logged = records
            .iter()
            .any(|record| record["transport"] == transport && record["reason"] == reason);
        assert!(is_logged, "{transport}: {records:?}");
    }
    client
        .program(UPLOAD_PACK, ".")
        .run(b"")
        .fails_with(&reason);
}

#[test]
fn the_shell_does_not_name_its_root() {
    let client = site();
    for has_policy in [true, false] {
        if !has_policy {
            client.git("config --global --unset packwire.policy");
        }
        let mut shell = client.program(SHELL, "--user bob");
        let refused = shell.args(["-c", "git-upload-pack 'absent'"]).run(b"");
        assert_eq!(
            refused.stderr,
            "fatal: 'absent' does not appear to be a git repository, or access to it is denied\n"
        );
    }
}

#[test]
fn the_checker_fails_on_settings_that_stop_all_creation() {
    for (key, value, fault) in [
        ("init.templateDir", "/absent", "cannot use init.templateDir"),
        ("init.defaultBranch", "a..b", "invalid init.defaultBranch"),
    ] {
        let client = site();
        client.set_global_config(key, value);
        assert_eq!(
            git_as(&client, "ann", "push host:users/ann/new main").code,
            Some(128)
        );
        client.program(POLICY, "").run(b"").fails_with(fault);

        add_rules(&client, "[repository \"**\"]\ncreate =");
        client.program(POLICY, "").run(b"").ok();
    }
}

#[test]
fn the_checker_warns_of_likely_mistakes() {
    let client = site();
    let warnings = || {
        let finished = client.program(POLICY, "").run(b"");
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        finished.stderr
    };
    client.set_global_config("packwire.slotFile", "~/slots");
    client.set_global_config("packwire.maxJobs", "4095");
    client.set_global_config("packwire.cacheDir", "~/not/yet");
    client.set_global_config("init.defaultObjectFormat", "sha256");
    assert_eq!(warnings(), "");

    client.init_sibling("root/project", "");
    add_rules(
        &client,
        "[repository \"project\"]\nwrite = @team !bob\n[group \"team\"]\nmember = -eve",
    );
    client.set_global_config("packwire.maxJobs", "4096");
    client.set_global_config("packwire.cacheDir", "~/policy");
    client.set_global_config("init.defaultObjectFormat", "sha265");
    let warnings = warnings();
    for expected in [
        "'!bob' is taken for one user's name: a list cannot leave anyone out",
        "in '@team', '-eve' is taken for one user's name",
        "'project' names more than one repository",
        "packwire.maxJobs is 4096, which counts as 4095",
        "packwire.cacheDir has no effect",
        "unknown init.defaultObjectFormat 'sha265'",
    ] {
        assert!(warnings.contains(expected), "{expected}: {warnings}");
    }
}

#[test]
fn the_checker_agrees_with_the_server_on_a_repositorys_own_config() {
    let client = site();
    let path = client.home().join("root/project.git/config");
    let valid = fs::read_to_string(&path).unwrap();
    for (number, (line, may_fetch, may_push)) in [
        ("strictWants = ture", false, false),
        ("idleTimeout = soon", false, false),
        ("[broken", false, false),
        ("sandbox = maybe", false, true),
        ("maxObjectSize = big", true, false),
        ("maxRefsPerPush = -1", true, false),
        ("maxJobs = eight", true, true),
        ("stallTimeout = soon", true, true),
    ]
    .into_iter()
    .enumerate()
    {
        fs::write(&path, format!("{valid}[packwire]\n{line}\n")).unwrap();
        for (action, words, works) in [
            (
                "read",
                format!("clone --bare host:project ../copy{number}.git"),
                may_fetch,
            ),
            (
                "write",
                format!("push host:project main:new{number}"),
                may_push,
            ),
        ] {
            let served = git_as(&client, "bob", &words);
            assert_eq!(served.code == Some(0), works, "{line}: {words}");
            let checked = client
                .program(POLICY, &format!("bob {action} project"))
                .run(b"");
            let code = if works { 0 } else { 128 };
            assert_eq!(checked.code, Some(code), "{line}: {action}");
        }
    }
}

#[test]
fn zero_limits_pattern_spellings_and_the_ref_format_are_as_documented() {
    let client = site();
    for key in [
        "maxJobs",
        "maxJobsPerUser",
        "maxObjectSize",
        "maxRefsPerPush",
    ] {
        client.set_global_config(&format!("packwire.{key}"), "0");
    }
    client.set_global_config("init.defaultRefFormat", "reftable");
    add_rules(
        &client,
        "[repository \"/new.git\"]\ncreate = bob\n[ref \"/new.git:refs/heads/no\"]\ncreate =",
    );
    git_as(&client, "bob", "push host:new main main:other").ok();
    assert!(
        client
            .home()
            .join("root/new.git/refs/heads/other")
            .is_file()
    );
    git_as(&client, "bob", "push host:new main:no").fails_with("bob may not create");

    client.set_global_config("packwire.slotFile", "~/slots");
    client.set_global_config("packwire.maxJobs", "5000");
    git_as(&client, "bob", "clone --bare host:new ../copy.git").ok();
}
