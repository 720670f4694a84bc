//! What an admin can do with stored secrets, without ever being given a value.

use crate::masters::Attempt;
use crate::{Client, Outcome, Receipt};
use dmuss_proto::{Result, v1};
use std::time::{Duration, SystemTime};

/// One version of a secret.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SecretInfo {
    /// Whose it is.
    pub user: String,
    /// Its name, in Unicode's composed form.
    pub name: String,
    /// Counts from 1.
    pub version: u64,
    /// The length of the value in bytes.
    pub size: u64,
    /// When it was stored, by the master's clock.
    pub created: SystemTime,
    /// The secret is hidden, and [`Client::undelete`] would bring it back.
    pub deleted: bool,
    /// This version was given up with its nodes.
    pub lost: bool,
}

/// The acknowledgement of a change to some secrets.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Affected {
    /// How many they were.
    pub count: u64,
    /// Nodes that missed the change. They are repaired when they return.
    pub degraded_nodes: Vec<String>,
}

impl From<v1::Receipt> for Affected {
    fn from(receipt: v1::Receipt) -> Self {
        Self {
            count: receipt.count,
            degraded_nodes: receipt.degraded_nodes,
        }
    }
}

/// Says why, if a master does not know a method.
pub(crate) fn unless_too_old(status: tonic::Status) -> tonic::Status {
    match status.code() {
        tonic::Code::Unimplemented => {
            tonic::Status::unimplemented("this master is too old for that; upgrade it")
        }
        _ => status,
    }
}

/// A *prefix* covers the secret of that name, and those named `prefix/...`. Each change is one
/// commit. A master of the first release refuses all of these as `BadInput`.
impl Client {
    /// The newest version of each secret under `prefix`, deleted ones too, by user and then by name.
    /// An empty `user` gives all users', and an empty prefix all names.
    pub async fn list(&self, user: &str, prefix: &str) -> Result<Vec<SecretInfo>> {
        self.listed(user, prefix, false).await
    }

    /// The kept versions of a secret, oldest first.
    pub async fn history(&self, user: &str, name: &str) -> Result<Vec<SecretInfo>> {
        self.listed(user, name, true).await
    }

    /// Stores the value of a kept version as a new one. A deleted secret comes back.
    pub async fn rollback(&self, user: &str, name: &str, version: u64) -> Result<Receipt> {
        let call = |mut attempt: Attempt| async move {
            let request_id = attempt.id.to_vec().into();
            let request = attempt.request(v1::RollbackRequest {
                request_id,
                user: user.into(),
                name: name.into(),
                version,
            });
            Ok(attempt
                .master
                .rollback(request)
                .await
                .map_err(unless_too_old)?
                .into_inner()
                .into())
        };
        self.masters.call(call).await
    }

    /// Stores the current value of each secret under the prefix `from` as a new version, with `to`
    /// in place of that prefix. Each is a user and a name. An empty name in `to` keeps the names,
    /// and with one that ends in a slash, a single secret keeps the last component of its own.
    pub async fn copy(&self, from: (&str, &str), to: (&str, &str)) -> Result<Affected> {
        self.copied(from, to, false).await
    }

    /// As [`Self::copy`], and [deletes](Self::delete) the originals, with which their older versions stay.
    pub async fn rename(&self, from: (&str, &str), to: (&str, &str)) -> Result<Affected> {
        self.copied(from, to, true).await
    }

    /// [Deletes](Self::delete) every secret under a prefix, which must not be empty. With
    /// `if_count`, it fails as `Conflict` unless they are just so many.
    pub async fn delete_prefix(
        &self,
        user: &str,
        prefix: &str,
        if_count: Option<u64>,
    ) -> Result<Affected> {
        let call = |mut attempt: Attempt| async move {
            let request = prefix_request(&attempt, user, prefix, if_count);
            Ok(attempt
                .master
                .delete_prefix(request)
                .await
                .map_err(unless_too_old)?
                .into_inner()
                .into())
        };
        self.masters.call(call).await
    }

    /// Brings back every deleted secret under a prefix. The rest is as for [`Self::delete_prefix`].
    pub async fn undelete_prefix(
        &self,
        user: &str,
        prefix: &str,
        if_count: Option<u64>,
    ) -> Result<Affected> {
        let call = |mut attempt: Attempt| async move {
            let request = prefix_request(&attempt, user, prefix, if_count);
            Ok(attempt
                .master
                .undelete_prefix(request)
                .await
                .map_err(unless_too_old)?
                .into_inner()
                .into())
        };
        self.masters.call(call).await
    }

    /// [Destroys](Self::destroy) every secret under a prefix, deleted ones too. The rest is as for
    /// [`Self::delete_prefix`].
    pub async fn destroy_prefix(
        &self,
        user: &str,
        prefix: &str,
        if_count: Option<u64>,
    ) -> Result<Outcome> {
        let call = |mut attempt: Attempt| async move {
            let request = prefix_request(&attempt, user, prefix, if_count);
            Ok(attempt
                .master
                .destroy_prefix(request)
                .await
                .map_err(unless_too_old)?
                .into_inner()
                .into())
        };
        self.masters.call(call).await
    }

    async fn copied(&self, from: (&str, &str), to: (&str, &str), delete: bool) -> Result<Affected> {
        let call = |mut attempt: Attempt| async move {
            let request = attempt.request(v1::CopyRequest {
                request_id: attempt.id.to_vec().into(),
                from_user: from.0.into(),
                from: from.1.into(),
                to_user: to.0.into(),
                to: to.1.into(),
                delete,
            });
            Ok(attempt
                .master
                .copy(request)
                .await
                .map_err(unless_too_old)?
                .into_inner()
                .into())
        };
        self.masters.call(call).await
    }

    async fn listed(&self, user: &str, prefix: &str, history: bool) -> Result<Vec<SecretInfo>> {
        let call = |mut attempt: Attempt| async move {
            let request = attempt.request(v1::ListRequest {
                user: user.into(),
                prefix: prefix.into(),
                history,
            });
            let mut pages = attempt
                .master
                .list(request)
                .await
                .map_err(unless_too_old)?
                .into_inner();
            let mut all = Vec::new();
            while let Some(page) = pages.message().await? {
                all.extend(page.secrets.into_iter().map(|secret| SecretInfo {
                    user: secret.user,
                    name: secret.name,
                    version: secret.version,
                    size: secret.size,
                    created: SystemTime::UNIX_EPOCH + Duration::from_nanos(secret.created),
                    deleted: secret.deleted,
                    lost: secret.lost,
                }));
            }
            Ok(all)
        };
        self.masters.call(call).await
    }
}

fn prefix_request(
    attempt: &Attempt,
    user: &str,
    prefix: &str,
    count: Option<u64>,
) -> tonic::Request<v1::PrefixRequest> {
    attempt.request(v1::PrefixRequest {
        request_id: attempt.id.to_vec().into(),
        user: user.into(),
        prefix: prefix.into(),
        count,
    })
}
