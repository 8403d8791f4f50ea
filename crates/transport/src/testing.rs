//! Settings for unit tests, independent of the machine's files and variables.

use packwire_core::Environment;
use packwire_core::config::Config;

/// Makes a configuration and an environment from `NAME=VALUE` items. A name with a dot is a
/// config key, and any other name is a variable.
pub(crate) fn settings(items: &[&str]) -> (Config, Environment) {
    let mut environment = Environment::default();
    environment.set("GIT_CONFIG_NOSYSTEM", "1");
    environment.set("GIT_CONFIG_GLOBAL", "/dev/null");

    let mut count = 0;
    for item in items {
        let (name, value) = item.split_once('=').unwrap();
        if name.contains('.') {
            environment.set(&format!("GIT_CONFIG_KEY_{count}"), name);
            environment.set(&format!("GIT_CONFIG_VALUE_{count}"), value);
            count += 1;
        } else {
            environment.set(name, value);
        }
    }
    environment.set("GIT_CONFIG_COUNT", count.to_string());

    (Config::of_operator(&environment).unwrap(), environment)
}
