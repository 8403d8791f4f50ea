//! The checks that HTTP adds to admission, and the status that each refusal gets.
//!
//! A repository that is absent, one that is not exported and one that the user may not read must
//! all get the same answer. git's client asks for credentials only after a 401, so that is the
//! answer wherever logging in could help.

use hyper::StatusCode;
use packwire_access::{Admission, Refusal, RefusalKind, Service};
use packwire_core::config::Config;
use packwire_core::{Result, protocol};

use crate::handler::CgiRequest;
use crate::response::HttpRejection;
use crate::route::HttpRoute;

/// Whose pushes the front end accepts. The access policy, if there is one, applies as well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PushAccess {
    /// Nobody's, whatever `http.receivepack` says.
    Never,
    /// Those of authenticated users, unless `http.receivepack` is false.
    ByUsers,
    /// Anyone's, unless `http.receivepack` is false.
    ByAnyone,
    /// As in git's CGI program: `http.receivepack` decides, and by default authenticated users may
    /// push.
    AsConfigured,
}

impl PushAccess {
    /// `setting` is the value of `http.receivepack`.
    fn allows(self, has_user: bool, setting: Option<bool>) -> bool {
        match (self, setting) {
            (Self::Never, _) => false,
            (_, Some(false)) => false,
            (Self::ByUsers, _) => has_user,
            (Self::ByAnyone, _) => true,
            (Self::AsConfigured, Some(true)) => true,
            (Self::AsConfigured, None) => has_user,
        }
    }
}

fn ask_for_login(reason: impl ToString) -> HttpRejection {
    HttpRejection::new(StatusCode::UNAUTHORIZED, reason)
        .with("WWW-Authenticate", "Basic realm=\"git\"")
}

impl CgiRequest {
    fn exports_all(&self) -> bool {
        self.environment.get("GIT_HTTP_EXPORT_ALL").is_some()
    }

    fn could_log_in(&self) -> bool {
        self.has_logins && self.user().is_none()
    }

    /// A new repository has neither `git-daemon-export-ok` nor an `http.receivepack` of its own. So
    /// a push may create one only if it would be allowed without both.
    pub(crate) fn may_create(&self) -> bool {
        self.exports_all() && self.push_access.allows(self.user().is_some(), None)
    }

    /// The answer to a request that was not admitted.
    pub(crate) fn rejection_for(&self, refusal: Refusal) -> HttpRejection {
        match refusal.kind {
            RefusalKind::Absent | RefusalKind::Unseen => {
                let is_under_policy = refusal.kind == RefusalKind::Unseen;
                self.not_found(is_under_policy, refusal.reason)
            }
            RefusalKind::Forbidden if self.could_log_in() => ask_for_login(refusal.reason),
            RefusalKind::Forbidden => HttpRejection::public(StatusCode::FORBIDDEN, refusal.message),
            _ => {
                let reason = format!("fatal: {}", refusal.reason);
                let mut rejection = HttpRejection::new(StatusCode::INTERNAL_SERVER_ERROR, reason);
                rejection.message = Some(refusal.message);
                rejection
            }
        }
    }

    /// The one answer for a repository that is absent, is not exported, or may not be read by this
    /// user.
    fn not_found(&self, is_under_policy: bool, reason: impl ToString) -> HttpRejection {
        if is_under_policy && self.could_log_in() {
            ask_for_login(reason)
        } else {
            HttpRejection::new(StatusCode::NOT_FOUND, reason)
        }
    }

    /// Checks that the repository is exported, that its owner is trusted, and that `route` is
    /// enabled.
    pub(crate) fn check_permissions(
        &self,
        admission: &Admission,
        route: &HttpRoute<'_>,
    ) -> Result<(), HttpRejection> {
        if !self.exports_all() && !admission.is_exported() {
            let reason = format!("Repository not exported: {:?}", admission.path());
            return Err(self.not_found(admission.is_under_policy(), reason));
        }
        admission.repository().check_ownership()?;
        if !self.is_enabled(route, admission.repository().config())? {
            return Err(self.not_enabled(admission, route));
        }
        Ok(())
    }

    fn is_enabled(&self, route: &HttpRoute<'_>, config: &Config) -> Result<bool> {
        if let HttpRoute::Dumb(_) = route {
            if config.boolean("http.getanyfile")? == Some(false) {
                return Ok(false);
            }
            // The dumb protocol gives out any object, which strict wants forbid.
            return Ok(!protocol::is_strict(config)?);
        }

        let has_user = self.user().is_some();
        match route.service() {
            Service::ReceivePack => {
                let setting = config.boolean("http.receivepack")?;
                Ok(self.push_access.allows(has_user, setting))
            }
            Service::UploadArchive => match config.boolean("http.uploadarchive")? {
                Some(setting) => Ok(setting),
                None => Ok(has_user),
            },
            _ => match config.boolean("http.uploadpack")? {
                Some(setting) => Ok(setting),
                None => Ok(true),
            },
        }
    }

    /// The answer for a route that is not enabled for this client: 401 or 403.
    fn not_enabled(&self, admission: &Admission, route: &HttpRoute<'_>) -> HttpRejection {
        let service = route.service();
        if self.could_log_in() {
            if service == Service::ReceivePack && self.push_access == PushAccess::ByUsers {
                return ask_for_login("a push needs a user");
            }

            // git's CGI program answers 403 here. So does ours, unless a policy is in force.
            let answers_as_git =
                self.push_access == PushAccess::AsConfigured && !admission.is_under_policy();
            let config = admission.repository().config();
            if service == Service::UploadArchive
                && !answers_as_git
                && config.last("http.uploadarchive").is_none()
            {
                return ask_for_login("an archive needs a user");
            }
        }

        let name = match route {
            HttpRoute::Dumb(_) => "getanyfile",
            _ => service.name(),
        };
        HttpRejection::new(
            StatusCode::FORBIDDEN,
            format_args!("Service not enabled: '{name}'"),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::PushAccess;

    #[test]
    fn a_push_depends_on_the_front_end_the_user_and_the_setting() {
        // The two results are for an anonymous client and for a user.
        let cases = [
            (PushAccess::Never, None, [false, false]),
            (PushAccess::Never, Some(true), [false, false]),
            (PushAccess::Never, Some(false), [false, false]),
            (PushAccess::ByUsers, None, [false, true]),
            (PushAccess::ByUsers, Some(true), [false, true]),
            (PushAccess::ByUsers, Some(false), [false, false]),
            (PushAccess::ByAnyone, None, [true, true]),
            (PushAccess::ByAnyone, Some(true), [true, true]),
            (PushAccess::ByAnyone, Some(false), [false, false]),
            (PushAccess::AsConfigured, None, [false, true]),
            (PushAccess::AsConfigured, Some(true), [true, true]),
            (PushAccess::AsConfigured, Some(false), [false, false]),
        ];
        for (access, setting, expected) in cases {
            let allowed = [false, true].map(|has_user| access.allows(has_user, setting));
            assert_eq!(allowed, expected, "{access:?} {setting:?}");
        }
    }
}
