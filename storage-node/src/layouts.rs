//! The layouts that go with a commit, so that its reader need not ask for them.

use crate::{records::Records, share::Speed, store::Store};
use bytes::Bytes;
use dmuss_input::limits::MAX_HEAD_LAYOUT_BYTES;
use dmuss_proto::{Result, format::records::Listing};

/// Which of the layouts that it holds a node sends.
#[derive(Clone, Copy)]
pub enum Due {
    All,
    /// Those of which it is the first holder among the user's nodes.
    Share,
    /// Those, and that of the user's newest placement, as the reader may not be asking its first holder.
    ShareAndNewest,
}

/// The layouts of a user's placements, as far as this node has them and they are small.
pub fn of_user(
    store: &Store,
    records: &Records,
    user: &str,
    due: Due,
    speed: Speed,
) -> Result<Vec<Bytes>> {
    let (mut layouts, mut room) = (Vec::new(), MAX_HEAD_LAYOUT_BYTES);
    let own = &store.identity.principal.name;
    let nodes = records
        .roster
        .grant(user)
        .map_or(&[][..], |grant| &grant.nodes);
    let listings = Vec::from_iter(records.commit.placements_of(user));
    let is_due = |listing: &&&Listing| match due {
        Due::All => listing.may_be_on(own),
        Due::ShareAndNewest if listing.id == listings[listings.len() - 1].id => {
            listing.may_be_on(own)
        }
        _ => nodes.iter().find(|node| listing.may_be_on(node)) == Some(own),
    };
    for listing in listings.iter().filter(is_due) {
        let layout = store.open_share(listing.id, speed).and_then(|share| {
            let fits = share.seal.layout_bytes as usize <= room;
            fits.then(|| share.layout()).transpose()
        });
        match layout {
            Ok(Some(layout)) => {
                room -= layout.len();
                layouts.push(layout);
            }
            Err(error) if speed == Speed::CachedOnly => return Err(error),
            _ => {}
        }
    }
    Ok(layouts)
}
