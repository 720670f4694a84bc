//! The one check behind every guarantee, and the type that only it can make.

mod faults;
mod privacy;

use std::fmt;
use std::sync::{Arc, OnceLock};

use crate::encoder::Encoder;
use crate::generator::Generator;
use crate::limits::MAX_FAILURE_SETS;
use crate::observer::{TooManyCoalitions, all_views, distinct_views, in_words, widest};
use crate::outage::Outage;
use crate::{Access, Code, Policy};

/// With fewer views there is little to gain by sifting them, and with more it may cost more than it saves.
const SIFTED_VIEWS: std::ops::Range<usize> = 32..2048;

impl Code {
    /// Proves that this code keeps every promise of `policy`, whatever its matrices are:
    ///
    /// - each part lies on its user's own nodes;
    /// - any messages can be encoded;
    /// - no observer learns anything that the policy's kind of privacy forbids, which under
    ///   [`Privacy::Cipher`](crate::Privacy::Cipher) is left to the cipher;
    /// - each user decodes while any `down_nodes` of its nodes, or any `down_sites` sites, are
    ///   missing;
    /// - all messages survive the loss of any `lost_nodes` nodes, or of any `down_sites` sites.
    pub fn check(&self, access: &Access, policy: &Policy) -> Result<CheckedCode, Violation> {
        self.check_placement(access)?;
        let policy = &policy.for_codes();
        let parity = self.parity_rows();
        let generator = Generator::new(&self.message_rows(), &parity)
            .map_err(|symbols| Violation::NotEncodable { symbols })?;

        let owners: Vec<usize> = self.parts().iter().map(|part| part.user()).collect();
        let mut views = distinct_views(access, policy, &self.nodes().0, &owners)?;
        if owners.len() == 1 && SIFTED_VIEWS.contains(&views.len()) {
            views = widest(views);
        }
        if let Some(exposure) =
            privacy::exposures(self, &generator, access, policy.privacy, views).next()
        {
            return Err(Violation::Exposed(exposure));
        }
        faults::check_readable(self, access, Outage::down(access, policy))?;
        faults::check_rebuildable(self, &parity, access, Outage::lost(access, policy))?;
        Ok(CheckedCode(Arc::new(Checked {
            code: self.clone(),
            encoder: OnceLock::new(),
        })))
    }

    /// Everything that some observer of `policy` learns and should not. Empty for a private code.
    ///
    /// What cannot be examined is never reported as private: if the messages constrain each other,
    /// or the policy has too many coalitions, the one exposure says so and names every user.
    pub fn exposures(&self, access: &Access, policy: &Policy) -> Vec<Exposure> {
        let of_everyone = |observer: &str, symbols| {
            let users = self
                .parts()
                .iter()
                .map(|part| access.user_name(part.user()))
                .collect();
            vec![Exposure {
                observer: observer.to_owned(),
                users,
                symbols,
            }]
        };
        let messages = self.message_rows();
        match (
            Generator::new(&messages, &self.parity_rows()),
            all_views(access, &policy.for_codes(), &self.nodes().0),
        ) {
            (Ok(generator), Ok(views)) => {
                privacy::exposures(self, &generator, access, policy.privacy, views).collect()
            }
            (Err(symbols), _) => of_everyone("anyone", symbols),
            (_, Err(_)) => of_everyone("one of too many coalitions to check", messages.height()),
        }
    }

    fn check_placement(&self, access: &Access) -> Result<(), Violation> {
        if let Some(&node) = self
            .columns()
            .iter()
            .find(|&&node| node >= access.nodes().len())
        {
            return Err(Violation::UnknownNode { node });
        }
        for part in self.parts() {
            let user = part.user();
            if user >= access.users().len() {
                return Err(Violation::UnknownUser { user });
            }
            let mut nodes = part.columns().iter().map(|&column| self.columns()[column]);
            if let Some(node) = nodes.find(|node| access.set(user).binary_search(node).is_err()) {
                return Err(Violation::OutsideAccessSet {
                    user: access.user_name(user),
                    node: access.node_name(node),
                });
            }
        }
        Ok(())
    }
}

/// A code that has passed [`Code::check`]. Nothing else can encode. Clones are cheap.
#[derive(Clone)]
pub struct CheckedCode(Arc<Checked>);

struct Checked {
    code: Code,
    /// Prepared on first use: many codes are only audited or shown.
    encoder: OnceLock<Encoder>,
}

impl CheckedCode {
    /// The matrices.
    pub fn code(&self) -> &Code {
        &self.0.code
    }

    /// Overwrites `columns` with a uniformly random encoding of `messages`, which are the rows of
    /// all parts in order.
    ///
    /// `random` must fill its argument from a cryptographic generator. Under
    /// [`Privacy::Pairwise`](crate::Privacy::Pairwise) the messages must be uniform too, and a
    /// plan under [`Privacy::Cipher`](crate::Privacy::Cipher) hides nothing: for both, encipher
    /// them first. No secret byte is copied anywhere but into `columns`.
    ///
    /// # Panics
    ///
    /// If the number of messages or columns is not the code's, or the slices differ in length.
    pub fn encode(
        &self,
        messages: &[&[u8]],
        columns: &mut [&mut [u8]],
        random: &mut dyn FnMut(&mut [u8]),
    ) {
        self.0
            .encoder
            .get_or_init(|| Encoder::new(self.code()))
            .encode(messages, columns, random);
    }
}

impl fmt::Debug for CheckedCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("CheckedCode").field(self.code()).finish()
    }
}

/// Something that an observer learns and should not.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Exposure {
    /// Who learns it, such as `user alice`, `node n1` or `site paris`.
    pub observer: String,
    /// The users whose messages it is about.
    pub users: Vec<String>,
    /// How many independent symbols are learned, per byte of the stripe's width.
    pub symbols: usize,
}

impl fmt::Display for Exposure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let plural = if self.symbols == 1 { "" } else { "s" };
        write!(
            f,
            "{} can learn {} symbol{plural} of the data of {}",
            self.observer,
            self.symbols,
            in_words(&self.users)
        )
    }
}

/// The promise that a [`Code`] breaks.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Violation {
    #[error("the code uses node number {node}, which the topology lacks")]
    UnknownNode { node: usize },
    #[error("the code holds data of user number {user}, whom the topology lacks")]
    UnknownUser { user: usize },
    #[error("{user}'s data lies on {node}, which is outside {user}'s access set")]
    OutsideAccessSet { user: String, node: String },
    #[error(
        "the code cannot hold all messages: {symbols} of its message rows depend on the other rows"
    )]
    NotEncodable { symbols: usize },
    #[error("{0}")]
    Exposed(Exposure),
    #[error("{user} cannot read without {}", in_words(down))]
    Unreadable { user: String, down: Vec<String> },
    #[error("the loss of {} could not be repaired", in_words(lost))]
    NotRebuildable { lost: Vec<String> },
    #[error(transparent)]
    TooManyCoalitions(#[from] TooManyCoalitions),
    #[error(
        "there are too many ways for {failures} of {node_count} nodes to fail to check them all: the limit is {MAX_FAILURE_SETS}"
    )]
    TooManyFailureSets { failures: usize, node_count: usize },
}
