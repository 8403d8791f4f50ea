//! Routes that a program adds to those of git. They pass the same access checks as git's own.

use std::io::BufRead;

use packwire_access::{Admission, Service};
use packwire_core::Result;
use packwire_core::wire::Sink;

/// An additional route, selected by its query string. The URL's path is that of the repository.
pub trait ExtraRoute: Sync {
    /// The whole query string that selects this route. It is also the `service` in the audit log.
    fn query(&self) -> &'static str;
    /// The key, in lower case, of the operator's boolean setting that turns this route on.
    fn setting(&self) -> &'static str;
    /// The service whose permissions and settings apply to this route.
    fn service(&self) -> Service;
    /// The media type that is posted to this route, or `None` if it takes GET and HEAD.
    fn request_type(&self) -> Option<&'static str>;
    /// The media type of a successful response.
    fn response_type(&self) -> &'static str;
    /// Answers a request that has passed the access checks. If it fails before it has written
    /// anything, the client gets an error status.
    fn serve(
        &self,
        admission: Admission,
        input: &mut dyn BufRead,
        output: &mut dyn Reply,
    ) -> Result<()>;
}

/// The additional routes of a program.
pub type ExtraRoutes = &'static [&'static dyn ExtraRoute];

/// The body of a response.
pub trait Reply: Sink {
    /// Adds a header to the response. This has no effect once the body has started.
    fn add_header(&mut self, name: &'static str, value: String);
}
