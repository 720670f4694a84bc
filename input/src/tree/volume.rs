//! A Kubernetes volume of secrets, as the keys that it shows.
//!
//! It keeps its files in a folder such as `..2026_03_02_09_14_07.123`. The link `..data` names that
//! folder, and each key is a link to `..data/KEY`. Only links of just these forms are taken, so none
//! leads out of the volume.

use std::fs::read_link;
use std::path::{Path, PathBuf};

const DATA: &str = "..data";

fn is_internal(path: &Path) -> bool {
    path.file_name()
        .is_some_and(|name| name.as_encoded_bytes().starts_with(b".."))
}

/// The entries of a folder. If it is a volume, each key gives its file, all of one update.
pub(super) fn shown(folder: &Path, mut entries: Vec<PathBuf>) -> Vec<PathBuf> {
    let target = read_link(folder.join(DATA))
        .ok()
        .filter(|target| target.file_name() == Some(target.as_os_str()) && is_internal(target));
    let is_folder = |files: &PathBuf| files.symlink_metadata().is_ok_and(|found| found.is_dir());
    let Some(files) = target.map(|target| folder.join(target)).filter(is_folder) else {
        return entries;
    };
    entries.retain(|entry| !is_internal(entry));
    for entry in &mut entries {
        let key = entry.file_name().unwrap_or_default();
        if read_link(&entry).is_ok_and(|target| target == Path::new(DATA).join(key)) {
            *entry = files.join(key);
        }
    }
    entries
}
