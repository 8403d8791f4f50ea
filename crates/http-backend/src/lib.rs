//! git over HTTP, as a CGI program or as a server of its own. Both give a request to one handler.

mod body;
mod cgi;
mod dumb;
mod extra;
mod handler;
mod response;
mod route;
mod server;

pub use cgi::{policy_argument, serve_cgi};
pub use extra::{ExtraRoute, ExtraRoutes, Reply};
pub use server::{Options, listen};
