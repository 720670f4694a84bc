//! The arguments of `plan` and `design`.

use clap::{Args, ValueEnum};
use std::path::PathBuf;

#[derive(Args)]
pub struct PlanArgs {
    /// The topology file; it needs no real addresses
    pub topology: PathBuf,
    /// A user's bytes, such as alice=4MiB; with none given, every user has 1 MiB
    #[arg(long, value_name = "USER=SIZE", num_args = 1..)]
    pub size: Vec<String>,
    /// A user's rate, such as bob=3/2; exits 1 if the rates are outside the capacity region
    #[arg(long, value_name = "USER=RATE", num_args = 1.., conflicts_with_all = ["size", "json", "svg", "region"])]
    pub rate: Vec<String>,
    /// Print the stripes and their matrices as JSON
    #[arg(long, conflicts_with = "region")]
    pub json: bool,
    /// Draw the plan into this file
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    /// Draw the capacity region of two users instead, to the --svg file or standard output
    #[arg(long, value_name = "USER,USER")]
    pub region: Option<String>,
}

#[derive(Args)]
pub struct DesignArgs {
    /// How many storage nodes, in all sites together
    #[arg(long, value_name = "N", required_unless_present = "extend")]
    pub nodes: Option<usize>,
    /// How many users, or their names, such as web,api,db
    #[arg(long, value_name = "K", required = true, num_args = 1.., value_delimiter = ',')]
    pub users: Vec<String>,
    /// Deal the nodes out among this many sites, each of which fails and is broken into as a whole
    #[arg(long, value_name = "S", value_parser = clap::value_parser!(u16).range(1..))]
    pub sites: Option<u16>,
    /// Print this topology with the users added; no present access set changes
    #[arg(long, value_name = "TOPOLOGY", conflicts_with_all = [
        "nodes", "sites", "privacy", "colluding_users", "colluding_nodes", "down_nodes", "lost_nodes",
        "colluding_sites", "down_sites",
    ])]
    pub extend: Option<PathBuf>,
    /// The kind of privacy
    #[arg(long, value_enum, default_value = "perfect", ignore_case = true)]
    pub privacy: Privacy,
    /// Any this many users, with all their nodes, learn nothing of the others
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub colluding_users: usize,
    /// Any this many nodes learn nothing
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub colluding_nodes: usize,
    /// A user reads while this many of its nodes are down
    #[arg(long, default_value_t = 1, value_name = "N")]
    pub down_nodes: usize,
    /// This many destroyed nodes can be rebuilt [default: as --down-nodes]
    #[arg(long, value_name = "N")]
    pub lost_nodes: Option<usize>,
    /// Any this many sites learn nothing [default: 1]
    #[arg(long, value_name = "N", requires = "sites")]
    pub colluding_sites: Option<usize>,
    /// A user reads while this many sites are down [default: 1]
    #[arg(long, value_name = "N", requires = "sites")]
    pub down_sites: Option<usize>,
}

#[derive(Clone, Copy, ValueEnum)]
pub enum Privacy {
    Perfect,
    Pairwise,
    Cipher,
}
