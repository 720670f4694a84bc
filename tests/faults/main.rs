//! What the cluster promises under crashes, partitions and bad disks.
//!
//! `DMUSS_SEEDS=N` runs the seeded test with N seeds, and `DMUSS_SEED=S` starts at seed S.

mod catalog;
mod census;
mod clock;
mod disk;
mod disks;
mod drawn;
mod files;
mod histories;
mod history;
mod isolation;
mod key_recipes;
mod model;
mod operator;
mod outages;
mod partial;
mod planted;
mod processes;
mod proxy;
mod recipe;
mod recipes;
mod retries;
mod rig;
mod schedule;
mod seeded;
mod sites;
mod workload;
mod world;
