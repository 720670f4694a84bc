//! Writing each user's values into the output folder, whole or not at all.

use crate::decode::Decoder;
use crate::holdings::{Current, Event, Holdings};
use crate::report::{Cause, Doubt, Listener, Missing, UserReport};
use crate::shares::Shares;
use crate::state::Tenancy;
use dmuss_input::output::{AtomicFile, Tree};
use dmuss_input::{SecretName, check_identifier};
use dmuss_proto::format::PlacementId;
use dmuss_proto::format::index::{Entry, Kind};
use dmuss_proto::{Error, ErrorKind, Result, folder::create_private_dir};
use std::collections::BTreeSet;
use std::{io::Write, path::PathBuf};

/// The folder, in the output folder, for values that may not be current. No user can have this
/// name, and `put --tree` leaves it out.
pub const UNSURE: &str = ".unsure";

pub struct Output<'a> {
    path: PathBuf,
    shares: &'a Shares,
    listener: &'a mut dyn Listener,
    done_bytes: u64,
}

/// A user's folder, which is made only once there is something to put in it.
struct Folder {
    path: PathBuf,
    tree: Option<Tree>,
}

/// Reads the values of some holdings. It keeps one decoder, which serves values in a row best.
struct Values<'a> {
    holdings: &'a Holdings<'a>,
    decoder: Option<(usize, Decoder<'a>)>,
}

/// What came of the secrets for one folder.
#[derive(Default)]
struct Tally {
    secrets: u64,
    bytes: u64,
    missing: Vec<Missing>,
    troubled: BTreeSet<PlacementId>,
}

/// The size of a value that was written, or why it was not.
type Written = std::result::Result<u64, Cause>;

impl<'a> Output<'a> {
    pub fn create(
        path: PathBuf,
        shares: &'a Shares,
        listener: &'a mut dyn Listener,
    ) -> Result<Self> {
        create_private_dir(&path)?;
        Ok(Self {
            path,
            shares,
            listener,
            done_bytes: 0,
        })
    }

    /// Also gives the placements from which something could not be read.
    pub fn write_user(
        &mut self,
        user: &str,
        tenancy: &Tenancy,
    ) -> Result<(UserReport, BTreeSet<PlacementId>)> {
        check_identifier("user", user)?;
        let holdings = tenancy.holdings(user)?;
        let mut doubts = tenancy.doubts.clone();
        for blank in &holdings.blanks {
            let doubt = Doubt::LostIndex(blank.help.clone());
            doubts.extend(Some(doubt).filter(|doubt| !doubts.contains(doubt)));
        }
        let (sure, unsure): (Vec<_>, Vec<_>) = (holdings.current(tenancy.order()).into_iter())
            .partition(|secret| tenancy.doubts.is_empty() && holdings.knows_all_of(secret.name));
        let sure = self.write_all(user, &holdings, &sure, self.path.join(user))?;
        let apart = self.path.join(UNSURE).join(user);
        let unsure = self.write_all(user, &holdings, &unsure, apart)?;

        let mut troubled = &sure.troubled | &unsure.troubled;
        troubled.extend(holdings.blanks.iter().map(|blank| blank.placement));
        let mut missing: Vec<_> = sure.missing.into_iter().chain(unsure.missing).collect();
        missing.sort_by(|a, b| a.name.cmp(&b.name));
        let report = UserReport {
            name: user.into(),
            secrets: sure.secrets,
            bytes: sure.bytes,
            unsure: unsure.secrets,
            doubts,
            missing,
        };
        Ok((report, troubled))
    }

    fn write_all(
        &mut self,
        user: &str,
        holdings: &Holdings,
        secrets: &[Current],
        path: PathBuf,
    ) -> Result<Tally> {
        let (mut folder, mut tally) = (Folder { path, tree: None }, Tally::default());
        let (mut values, mut failed) = (Values::of(holdings), Vec::new());
        for secret in secrets {
            let Some(event) = secret.version else {
                tally.miss(secret.name, Cause::LostIndex);
                continue;
            };
            match self.write_value(&mut values, event, &mut folder)? {
                Ok(bytes) => tally.count(bytes),
                Err(cause) => failed.push((event, cause)),
            }
        }
        if !failed.is_empty() {
            let everywhere = everywhere(self.shares, user)?;
            let mut values = Values::of(&everywhere);
            'secrets: for (event, cause) in failed {
                let tried = holdings.placement(event.index);
                let twins = twins(&everywhere, &event.entry);
                for twin in twins.filter(|twin| everywhere.placement(twin.index) != tried) {
                    if let Ok(bytes) = self.write_value(&mut values, twin, &mut folder)? {
                        tally.count(bytes);
                        continue 'secrets;
                    }
                }
                tally.troubled.insert(tried);
                tally.miss(&event.entry.name, cause);
            }
        }
        folder.tree.map_or(Ok(()), Tree::finish)?;
        Ok(tally)
    }

    /// An error only if the output's disk fails.
    fn write_value(
        &mut self,
        values: &mut Values,
        event: &Event,
        folder: &mut Folder,
    ) -> Result<Written> {
        let entry = &event.entry;
        if entry.kind == Kind::Lost {
            return Ok(Err(Cause::GivenUp));
        }
        let mut pieces = values.decoder(event.index).stream(entry.range()).peekable();
        // Most values that fail do so at once, and should leave no empty folder behind.
        if let Some(Err(help)) = pieces.peek() {
            return Ok(Err(Cause::TooFewShares(help.clone())));
        }
        let mut file = match folder.create(&entry.name) {
            Err(error) if error.kind() == ErrorKind::BadInput => {
                return Ok(Err(Cause::Unwritable(error)));
            }
            file => file?,
        };
        let mut bytes = 0;
        for piece in pieces {
            let piece = match piece {
                Ok(piece) => piece,
                Err(help) => return Ok(Err(Cause::TooFewShares(help))),
            };
            file.write_all(&piece)?;
            bytes += piece.len() as u64;
            self.done_bytes += piece.len() as u64;
            self.listener.progress(self.done_bytes);
        }
        if bytes != entry.size {
            return Err(Error::format("an index points outside its placement"));
        }
        file.commit()?;
        Ok(Ok(bytes))
    }
}

/// The user's values in all placements at hand, whichever commit lists them, sorted by [`identity`].
fn everywhere<'a>(shares: &'a Shares, user: &str) -> Result<Holdings<'a>> {
    let mut holdings = Holdings::default();
    for placement in shares.all() {
        holdings.read(placement, user)?;
    }
    let events = &mut holdings.events;
    events.retain(|event| event.entry.kind == Kind::Value);
    events.sort_by(|a, b| identity(&a.entry).cmp(&identity(&b.entry)));
    Ok(holdings)
}

/// The entries of the same version of a secret. A rewrite copies a version into a new placement,
/// so a copy from before or after it may have what the commit's own placement cannot give.
fn twins<'a>(everywhere: &'a Holdings, entry: &'a Entry) -> impl Iterator<Item = &'a Event> {
    let events = &everywhere.events;
    let first = events.partition_point(|event| identity(&event.entry) < identity(entry));
    let same = move |event: &&Event| identity(&event.entry) == identity(entry);
    events[first..].iter().take_while(same)
}

/// The time tells a version from one with the same number after a destroy, or in another history.
fn identity(entry: &Entry) -> (&str, u64, u64) {
    (&entry.name, entry.version, entry.time)
}

impl<'a> Values<'a> {
    fn of(holdings: &'a Holdings<'a>) -> Self {
        let decoder = None;
        Self { holdings, decoder }
    }

    fn decoder(&mut self, index: usize) -> &mut Decoder<'a> {
        self.decoder.take_if(|(open, _)| *open != index);
        let open = || (index, self.holdings.payload(index));
        &mut self.decoder.get_or_insert_with(open).1
    }
}

impl Folder {
    fn create(&mut self, name: &str) -> Result<AtomicFile> {
        let tree = match &mut self.tree {
            Some(tree) => tree,
            unopened => unopened.insert(Tree::open(&self.path)?),
        };
        Ok(tree.create(&SecretName::parse(name)?)?)
    }
}

impl Tally {
    fn count(&mut self, bytes: u64) {
        self.secrets += 1;
        self.bytes += bytes;
    }

    fn miss(&mut self, name: &str, cause: Cause) {
        let name = name.into();
        self.missing.push(Missing { name, cause });
    }
}
