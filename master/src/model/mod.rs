//! What the master knows, and every decision that it takes.
//!
//! Nothing here has a socket, a clock, a lock or `async`. The other modules gather the facts, ask
//! these types, and carry out the answer, so each decision is tested without a cluster.

pub mod admission;
pub mod adoption;
pub mod certificates;
pub mod changes;
pub mod choice;
pub mod clock;
pub mod compaction;
pub mod detour;
pub mod erasure;
pub mod exposure;
pub mod fault;
pub mod fitness;
pub mod formats;
pub mod grants;
pub mod grouping;
pub mod health;
pub mod hindrance;
pub mod history;
pub mod joined;
pub mod listing;
pub mod loss;
pub mod memory;
pub mod names;
pub mod neighbours;
pub mod placed;
pub mod quorum;
pub mod reading;
pub mod receipts;
pub mod retired;
pub mod revoking;
pub mod rotation;
pub mod route;
pub mod rules;
pub mod scope;
pub mod selection;
pub mod sites;
pub mod stand_ins;
pub mod state;
pub mod summary;
pub mod transfer;

#[cfg(test)]
pub mod sample;
#[cfg(test)]
mod sequences;
#[cfg(test)]
mod simulation;
