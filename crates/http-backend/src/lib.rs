//! git's smart and dumb HTTP protocols, as a CGI program ([`serve_cgi`]) or as a server
//! ([`listen`]).
//!
//! The server turns each request into CGI variables, and from there both use the same handler. So
//! their routes and access checks cannot differ.

mod body;
mod cgi;
mod dumb;
mod extra;
mod handler;
mod permissions;
mod response;
mod route;
mod server;

pub use cgi::{policy_argument, serve_cgi};
pub use extra::{ExtraRoute, ExtraRoutes, Reply};
pub use server::{Options, listen};
