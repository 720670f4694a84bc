//! The dmuss protocol: gRPC services, signed and stored formats, identities and TLS.
//!
//! The stable interface of this crate is its `.proto` files, [`Error`] and [`ErrorKind`]. The
//! hidden modules are shared by the other dmuss crates and change with them.

mod dial;
mod error;

pub use error::{Error, ErrorKind};

#[doc(hidden)]
pub mod bulk;
#[doc(hidden)]
pub mod certificate;
#[doc(hidden)]
pub mod channel;
#[doc(hidden)]
pub mod codec;
#[doc(hidden)]
pub mod config;
#[doc(hidden)]
pub mod folder;
#[doc(hidden)]
pub mod format;
#[doc(hidden)]
pub mod identity;
#[doc(hidden)]
pub mod node_data;
#[doc(hidden)]
pub mod peer_text;
#[doc(hidden)]
pub mod revocation;
#[doc(hidden)]
pub mod secrecy;
#[doc(hidden)]
pub mod socket;
#[doc(hidden)]
pub mod timing;
#[doc(hidden)]
pub mod tls;
#[doc(hidden)]
pub mod tolerance;

#[doc(hidden)]
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/dmuss.v1.rs"));

    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

    // These carry plaintext or its digest, which must not reach a log.
    impl std::fmt::Debug for Change {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.debug_struct("Change").finish_non_exhaustive()
        }
    }

    impl std::fmt::Debug for Candidate {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.debug_struct("Candidate").finish_non_exhaustive()
        }
    }

    impl std::fmt::Debug for UploadRequest {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.debug_struct("UploadRequest").finish_non_exhaustive()
        }
    }
}

#[doc(hidden)]
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Locks a mutex whose data stays valid even if another holder panicked.
#[doc(hidden)]
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Runs disk or arithmetic work off the async threads. Cancelling does not stop the work.
#[doc(hidden)]
pub fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> + Send {
    let task = tokio::task::spawn_blocking(work);
    async move {
        match task.await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down, and drops this task next.
            Err(_) => std::future::pending().await,
        }
    }
}
