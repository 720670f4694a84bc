//! Which key the copies are verified with. Every signature is checked here.

use crate::folders::{Found, NodeCopy, Slot};
use crate::words::listed;
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::records::{Commit, Roster};
use dmuss_proto::format::share::{Seal, VerifiedSeal};
use dmuss_proto::format::signing::{Kind, Verifier};
use dmuss_proto::v1::{self, Signed};
use dmuss_proto::{Error, Result};
use prost::Message;
use std::collections::BTreeSet;
use std::fmt;

const WHERE_THE_KEY_IS: &str = "`master_key` in the config.toml of any of its identity folders";

pub struct Trust {
    verifier: Verifier,
    /// Where the key is from, for people.
    source: String,
}

impl Trust {
    /// The key that was `given`, or else the one on which all identity folders agree.
    pub fn choose(found: &Found, given: Option<&str>) -> Result<Self> {
        match given {
            Some(key) => Self::given(found, key),
            None => Self::agreed(found),
        }
    }

    fn given(found: &Found, key: &str) -> Result<Self> {
        let named = |cluster: &str| {
            let verifier = Verifier::new(cluster, key).map_err(|_| {
                Error::bad_input(format!(
                    "--master-key takes the cluster's 64 hex digits, which are {WHERE_THE_KEY_IS}"
                ))
            })?;
            let (verifier, source) = (verifier.keeping_first_key(), "--master-key".into());
            follow_key_changes(found, &verifier)?;
            Ok::<_, Error>(Self { verifier, source })
        };
        // Seals are signed under the cluster's name, which any record with this key's signature has.
        let nameless = named("")?;
        let slots = found.copies.iter().flat_map(|copy| &copy.slots);
        let recorded = slots.filter(|slot| nameless.signed(slot).is_some());
        let configured = found.keys.iter().map(|(_, verifier)| verifier);
        let configured = configured.map(|verifier| verifier.cluster.clone());
        let cluster = recorded
            .filter_map(claimed_cluster)
            .chain(configured)
            .next();
        named(&cluster.unwrap_or_default())
    }

    fn agreed(found: &Found) -> Result<Self> {
        let Some((folder, verifier)) = found.keys.first() else {
            return Err(Error::bad_input(format!(
                "nothing can be verified without the master's public key, and data/ folders do not \
                 hold it; add any identity folder of the cluster, such as a user's, or pass \
                 --master-key with the {WHERE_THE_KEY_IS}"
            )));
        };
        (found.keys.iter()).try_for_each(|(_, verifier)| follow_key_changes(found, verifier))?;
        let trust = Self {
            verifier: verifier.clone(),
            source: folder.join("config.toml").display().to_string(),
        };
        let mut sides = Vec::new();
        let mut keys: Vec<_> = found.keys.iter().map(|(_, key)| key).collect();
        while let Some(&key) = keys.first() {
            keys.retain(|other| *other != key);
            let holders = found.keys.iter().filter(|(_, other)| other == key);
            let holders = listed(holders.map(|(folder, _)| folder.display()));
            let (cluster, key) = (&key.cluster, key.key_hex());
            sides.push(format!("cluster {cluster}, with the key {key}: {holders}"));
        }
        if sides.len() == 1 {
            sides.extend(found.copies.iter().filter_map(|copy| {
                let cluster = trust.foreign_cluster(copy)?;
                Some(format!("cluster {cluster:?}: {}", copy.path.display()))
            }));
        }
        if sides.len() == 1 {
            return Ok(trust);
        }
        Err(Error::bad_input(format!(
            "these folders belong to different clusters; give those of one, or choose it with \
             --master-key\n  {}",
            sides.join("\n  ")
        )))
    }

    /// The other cluster that a copy's records name. One record alone may just be damaged.
    fn foreign_cluster(&self, copy: &NodeCopy) -> Option<String> {
        let mut named = BTreeSet::new();
        let claims = copy.slots.iter().filter_map(claimed_cluster);
        claims
            .filter(|cluster| *cluster != self.verifier.cluster)
            .find(|cluster| !named.insert(cluster.clone()))
    }

    /// The record in a slot, if the master signed it.
    fn signed<'a>(&self, slot: &'a Slot) -> Option<&'a Signed> {
        slot.record.as_ref().ok().filter(|signed| {
            let (body, signature) = (&signed.body, &signed.signature);
            self.verifier.verify(slot.kind, body, signature).is_ok()
        })
    }

    /// `None` if the slot is damaged or another master's. An error if the master signed what this
    /// release cannot read, since going on without it might pass an older record off as the newest.
    pub fn record(&self, slot: &Slot) -> Result<Option<Record>> {
        let open = |signed| match slot.kind {
            Kind::Commit => Commit::verify(&self.verifier, signed)
                .map(Box::new)
                .map(Record::Commit),
            _ => Roster::verify(&self.verifier, signed).map(|roster| Record::Roster(roster.into())),
        };
        let record = self.signed(slot).map(open).transpose();
        record.map_err(|error| error.context(slot.path.display()))
    }

    /// `None` unless the master sealed this share for this placement and node.
    pub fn seal(&self, seal: &Seal, id: PlacementId, node: &str) -> Option<VerifiedSeal> {
        seal.clone().verify(&self.verifier, id, node).ok()
    }

    pub fn signs_nothing(&self) -> Error {
        Error::bad_input(format!(
            "no commit and no share in these copies is signed with {self}; they are empty, or \
             another cluster's"
        ))
    }
}

/// Has a verifier learn every change of key that the copies' rosters show.
fn follow_key_changes(found: &Found, verifier: &Verifier) -> Result<()> {
    let slots = found.copies.iter().flat_map(|copy| &copy.slots);
    let rosters = slots.filter(|slot| matches!(slot.kind, Kind::Roster));
    let first = verifier.apart();
    for roster in rosters.filter_map(|slot| slot.record.as_ref().ok()) {
        let alone = first.apart();
        alone.learn_from(roster)?;
        verifier.learn_from(roster)?;
        // The thief of a key can name a successor too.
        if !verifier.knows(&alone.key_hex()) {
            return Err(Error::bad_input(format!(
                "the copies name two successors of the master's key, {} and {}; give the right one \
                 with --master-key, as `dmuss rotate-key` printed it",
                verifier.key_hex(),
                alone.key_hex()
            )));
        }
    }
    Ok(())
}

pub enum Record {
    Commit(Box<Commit>),
    Roster(Box<Roster>),
}

impl fmt::Display for Trust {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let key = self.verifier.key_hex();
        write!(f, "the master's key {key} from {}", self.source)
    }
}

/// The cluster that a record says it belongs to, unverified.
fn claimed_cluster(slot: &Slot) -> Option<String> {
    let body = slot.record.as_ref().ok()?.body.clone();
    let cluster = match slot.kind {
        Kind::Commit => v1::Commit::decode(body).ok()?.cluster,
        _ => v1::Roster::decode(body).ok()?.cluster,
    };
    Some(cluster).filter(|cluster| !cluster.is_empty())
}
