//! Whether a service talks over one connection, or by stateless RPC as it does over HTTP.

/// Which part of a conversation one call of a service serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The whole conversation, over one connection.
    Stateful,
    /// Only the advertisement, as with git's `--advertise-refs`.
    Advertise,
    /// One request and its response, with no advertisement, as with git's `--stateless-rpc`.
    Stateless,
}
