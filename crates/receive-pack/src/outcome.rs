//! The outcome of each command as a type, for a program that runs the service itself and must not
//! depend on the wording of the report.

use packwire_core::Error;
use packwire_core::refs::FailureKind;

use crate::command::RefCommand;

/// What became of one command of a push. Each string is the reason that the report gives, before
/// it is escaped. If the pack was not accepted, that is the reason on the `unpack` line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommandOutcome {
    /// The command was carried out.
    Accepted,
    /// The server had no job slot for the pack. The same push may succeed later.
    Busy(String),
    /// The ref transaction failed, for example because of a held lock or a stale old value.
    UpdateFailed(FailureKind, String),
    /// The command failed in any other way. Usually a check, a rule or a hook has refused it.
    Refused(String),
}

impl CommandOutcome {
    /// `unpack_error` is why the pack was not accepted, if it was not.
    pub(crate) fn of(command: &RefCommand, unpack_error: Option<&Error>) -> Self {
        match unpack_error {
            Some(error @ Error::Busy(_)) => return Self::Busy(error.for_peer()),
            Some(error) => return Self::Refused(error.for_peer()),
            None => {}
        }
        match (command.refusal.clone(), command.failure_kind) {
            (None, _) => Self::Accepted,
            (Some(reason), Some(kind)) => Self::UpdateFailed(kind, reason),
            (Some(reason), None) => Self::Refused(reason),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_outcome_follows_the_cause_and_not_the_words() {
        let mut command = RefCommand::for_test(1, 2, "refs/heads/main");
        assert_eq!(CommandOutcome::of(&command, None), CommandOutcome::Accepted);

        command.refuse("reference already exists");
        assert_eq!(
            CommandOutcome::of(&command, None),
            CommandOutcome::Refused("reference already exists".into())
        );
        for (error, expected) in [
            (
                Error::Busy("later".into()),
                CommandOutcome::Busy("later".into()),
            ),
            (
                Error::Request("busy".into()),
                CommandOutcome::Refused("busy".into()),
            ),
        ] {
            assert_eq!(CommandOutcome::of(&command, Some(&error)), expected);
        }

        let mut command = RefCommand::for_test(1, 2, "refs/heads/main");
        command.fail(FailureKind::Locked, "first");
        command.fail(FailureKind::Other, "second");
        assert_eq!(
            CommandOutcome::of(&command, None),
            CommandOutcome::UpdateFailed(FailureKind::Locked, "first".into())
        );
    }
}
