//! Whole clusters, in-process on real TLS, driven through the libraries and the command line.

mod access;
mod apply;
mod audit_log;
mod bad_nodes;
mod certificates;
mod commands;
mod environments;
mod held_up;
mod hostile;
mod key_files;
mod leaks;
mod peer_text;
mod planning;
mod recover;
mod repair;
mod rewrites;
mod slow_links;
mod stored;
mod support;
mod values;
