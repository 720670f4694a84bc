//! What a daemon tells the server about its methods, and who may call them.

use dmuss_proto::{Result, certificate::Principal};

/// A method of a daemon's own service.
pub struct Method {
    pub name: &'static str,
    pub audit: Audit,
}

/// Which of a method's calls reach the audit log. Refusals always do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Audit {
    /// It is polled, and shows no secret.
    Never,
    Read,
    Change,
}

/// The name that a [`Gate`] is asked about for the health and reflection services.
pub const INTROSPECT: &str = "Introspect";

/// Decides who may call what. It is asked before every call.
pub trait Gate: Send + Sync + 'static {
    const SERVICE: &'static str;
    const METHODS: &'static [Method];
    /// Those of the methods whose replies go on until the caller leaves. They have a quota of their
    /// own, and end when the daemon drains.
    const WATCHES: &'static [&'static str] = &[];

    fn admit(&self, caller: &Principal, method: &str) -> Result<(), tonic::Status>;
}
