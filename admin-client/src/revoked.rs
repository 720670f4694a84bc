//! The revocations by which an admin or a writer refuses a master: the file `revoked` in its folder.
//!
//! The list only grows, so a master that was revoked cannot take itself off it.

use dmuss_proto::format::check_version;
use dmuss_proto::revocation::{self, LIST_FORMAT, Revocations};
use dmuss_proto::v1::{Revocation, RevocationList, RevocationsRequest};
use dmuss_proto::{
    Error, Result, channel::Channel, folder::write_private, identity::Identity, lock,
};
use prost::Message;
use std::{io::ErrorKind, path::Path, sync::Mutex, time::Duration};

const FILE: &str = "revoked";

pub struct Revoked {
    list: Mutex<RevocationList>,
    /// Why the file lacks a revocation of the master's identity.
    unsaved: Mutex<Option<Error>>,
}

fn read(path: &Path) -> Result<RevocationList> {
    let bytes = match std::fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(RevocationList::default()),
        bytes => bytes.map_err(Error::file("read", path))?,
    };
    let list = RevocationList::decode(&bytes[..])
        .ok()
        .filter(|list| list.format != 0);
    let list = list.ok_or_else(|| {
        Error::format(format!(
            "{} is damaged; copy it from another admin's folder, or delete it",
            path.display()
        ))
    })?;
    check_version(&path.display(), list.format, LIST_FORMAT)?;
    Ok(list)
}

impl Revoked {
    /// Has `identity` refuse what its folder lists.
    pub fn open(identity: &Identity) -> Result<Self> {
        let list = read(&identity.folder.join(FILE))?;
        identity.set_revoked(Revocations::new(list.revocations.clone()));
        Ok(Self {
            list: list.into(),
            unsaved: Mutex::default(),
        })
    }

    pub fn warning(&self) -> Option<String> {
        lock(&self.unsaved).as_ref().map(|error| {
            format!("a master was revoked, and this folder will not remember it ({error}); copy the file `{FILE}` into it from another admin's")
        })
    }

    /// Fetches the master's list if its last reply on `channel` showed a new one. In a folder that
    /// is read-only, it lasts as long as the client.
    pub async fn follow(&self, identity: &Identity, channel: &Channel, patience: Duration) {
        if channel
            .revocations_tag()
            .is_none_or(|tag| tag == lock(&self.list).tag)
        {
            return;
        }
        let mut master = channel.admin();
        let Ok(Ok(news)) =
            tokio::time::timeout(patience, master.revocations(RevocationsRequest {})).await
        else {
            return;
        };
        let (news, path, mut list) = (
            news.into_inner(),
            identity.folder.join(FILE),
            lock(&self.list),
        );
        // Another process may have added to the file.
        revocation::merge(
            &mut list.revocations,
            read(&path).unwrap_or_default().revocations,
        );
        let is_of_master =
            |one: &Revocation| one.certificate.is_none() && !list.revocations.contains(one);
        let has_news_of_master = news.revocations.iter().any(is_of_master);
        revocation::merge(&mut list.revocations, news.revocations);
        (list.format, list.tag) = (LIST_FORMAT, news.tag);
        identity.set_revoked(Revocations::new(list.revocations.clone()));
        let saved = write_private(&path, &list.encode_to_vec());
        if saved.is_ok() || has_news_of_master {
            *lock(&self.unsaved) = saved.err();
        }
    }
}
