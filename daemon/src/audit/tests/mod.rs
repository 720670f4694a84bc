//! The audit log on a real disk, with real keys and files of a few lines.

mod support;
mod tampering;
mod writing;
