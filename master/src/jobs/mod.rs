//! The master's jobs. Each holds only the handles that it needs.
//!
//! An admin starts some, and they run one at a time. The others are [workers](worker::Worker),
//! which run in the background and give way to an admin's.

pub mod apply;
pub mod audit;
pub mod certificates;
pub mod change;
pub mod choose;
pub mod compaction;
pub mod compare;
pub mod destroy;
pub mod list;
pub mod old_shares;
pub mod progress;
pub mod rebuild;
pub mod refresh;
pub mod repair;
pub mod reread;
pub mod revoke;
pub mod rewrite;
pub mod rotate;
mod rounds;
pub mod survey;
pub mod watch;
pub mod worker;
