//! The revocations by which an admin or a writer refuses a master: the file `revoked` in its folder.
//!
//! The list only grows, so a master that was revoked cannot take itself off it.

use dmuss_proto::format::check_version;
use dmuss_proto::revocation::{self, LIST_FORMAT, Revocations};
use dmuss_proto::v1::{RevocationList, RevocationsRequest};
use dmuss_proto::{
    Error, Result, channel::Channel, folder::write_private, identity::Identity, lock,
};
use prost::Message;
use std::{io::ErrorKind, path::Path, sync::Mutex, time::Duration};

const FILE: &str = "revoked";

pub struct Revoked(Mutex<RevocationList>);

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
        Ok(Self(list.into()))
    }

    /// Fetches the master's list if its last reply on `channel` showed a new one. In a folder that
    /// is read-only, it lasts as long as the client.
    pub async fn follow(&self, identity: &Identity, channel: &Channel, patience: Duration) {
        if channel
            .revocations_tag()
            .is_none_or(|tag| tag == lock(&self.0).tag)
        {
            return;
        }
        let mut master = channel.admin();
        let Ok(Ok(news)) =
            tokio::time::timeout(patience, master.revocations(RevocationsRequest {})).await
        else {
            return;
        };
        let (news, path, mut list) = (news.into_inner(), identity.folder.join(FILE), lock(&self.0));
        // Another process may have added to the file.
        revocation::merge(
            &mut list.revocations,
            read(&path).unwrap_or_default().revocations,
        );
        revocation::merge(&mut list.revocations, news.revocations);
        (list.format, list.tag) = (LIST_FORMAT, news.tag);
        identity.set_revoked(Revocations::new(list.revocations.clone()));
        write_private(&path, &list.encode_to_vec()).ok();
    }
}
