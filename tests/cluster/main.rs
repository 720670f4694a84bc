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
mod outside_ca;
mod peer_text;
mod planning;
mod recover;
mod repair;
mod revocation;
mod rewrites;
mod rotation;
mod slow_links;
mod stored;
mod support;
mod threat_model;
mod values;
mod writers;
