//! A new master's claim to an epoch, with which it shuts the old one out before it reads anything.

use super::check_version;
use super::records::{check_cluster, open, seal};
use super::signing::{Kind, Signer, Verifier};
use crate::Result;
use crate::v1::{self, Signed};

const CLAIM_FORMAT: u32 = 1;

/// Its signature has been checked.
#[derive(Clone, Debug, PartialEq)]
pub struct Claim {
    pub signed: Signed,
    pub epoch: u64,
}

impl Claim {
    pub fn sign(signer: &Signer, epoch: u64) -> Self {
        let body = v1::Claim {
            format: CLAIM_FORMAT,
            cluster: signer.cluster.clone(),
            epoch,
            nonce: crate::secrecy::os_random::<16>().to_vec().into(),
            key_changes: signer.key_changes().into(),
        };
        let signed = seal(signer, Kind::Claim, &body);
        Self { signed, epoch }
    }

    pub fn verify(verifier: &Verifier, signed: &Signed) -> Result<Self> {
        verifier.learn_from(signed)?;
        let (body, signed): (v1::Claim, _) = open(verifier, Kind::Claim, signed)?;
        check_version(&"a master's claim", body.format, CLAIM_FORMAT)?;
        check_cluster(verifier, &body.cluster)?;
        let epoch = body.epoch;
        Ok(Self { signed, epoch })
    }
}
