//! Routes that a program adds to git's. They pass the same checks.

use std::io::BufRead;

use packwire_access::{Admission, Service};
use packwire_core::Result;
use packwire_core::wire::Sink;

pub trait ExtraRoute: Sync {
    /// The whole query that selects it. The URL's path is the repository's.
    fn query(&self) -> &'static str;
    /// The operator's setting that turns it on, in lower case.
    fn setting(&self) -> &'static str;
    /// Whose permissions and settings apply.
    fn service(&self) -> Service;
    /// The media type that is posted, or `None` for a GET.
    fn request_type(&self) -> Option<&'static str>;
    fn response_type(&self) -> &'static str;
    fn serve(
        &self,
        admission: Admission,
        input: &mut dyn BufRead,
        output: &mut dyn Reply,
    ) -> Result<()>;
}

pub type ExtraRoutes = &'static [&'static dyn ExtraRoute];

/// The body of a response.
pub trait Reply: Sink {
    /// It has no effect once the body has started.
    fn add_header(&mut self, name: &'static str, value: String);
}
