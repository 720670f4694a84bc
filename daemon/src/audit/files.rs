//! The names of the audit log's files.

use dmuss_proto::certificate::Role;
use std::path::{Path, PathBuf};
use std::{collections::BTreeMap, fs, io};

const UNVERIFIED: &str = "audit.unverified.";

/// The files that one chain runs through: `audit.jsonl`, or `audit.of.WHO.jsonl` for the older
/// lines of one caller, and their predecessors.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Series {
    folder: PathBuf,
    /// Empty, or `.of.WHO`.
    owner: String,
}

impl Series {
    pub fn shared(folder: &Path) -> Self {
        Self {
            folder: folder.into(),
            owner: String::new(),
        }
    }

    /// The series beside this one for a line's `who`, which an unsigned line may have made up.
    pub fn of(&self, who: &str) -> Self {
        let plain = match who.split_once('/') {
            Some((role, name)) => {
                Role::parse(role).is_some() && dmuss_input::check_identifier(role, name).is_ok()
            }
            None => who == "master",
        };
        let who = if plain { who } else { "unknown" };
        Self {
            folder: self.folder.clone(),
            owner: format!(".of.{}", who.replace('/', ".")),
        }
    }

    pub fn is_shared(&self) -> bool {
        self.owner.is_empty()
    }

    /// The file in use has age 0. The age comes first, as a caller's name may end in a number.
    pub fn path(&self, age: u32) -> PathBuf {
        self.folder.join(match age {
            0 => format!("audit{}.jsonl", self.owner),
            _ => format!("audit.{age}{}.jsonl", self.owner),
        })
    }

    /// Makes every file one older. What had the age `oldest` is gone.
    pub fn age(&self, oldest: u32) -> io::Result<()> {
        for age in (0..oldest).rev() {
            match fs::rename(self.path(age), self.path(age + 1)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// A new name for a file that must stay as evidence.
    pub fn unverified(&self) -> PathBuf {
        let time = dmuss_proto::timing::now().as_micros();
        self.folder.join(format!("{UNVERIFIED}{time}.jsonl"))
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }
}

/// The audit files in a folder.
#[derive(Default)]
pub struct Listing {
    pub series: BTreeMap<Series, Vec<PathBuf>>,
    pub compressed: Vec<PathBuf>,
    pub unverified: Vec<PathBuf>,
}

impl Listing {
    /// Takes in what logrotate makes of a name, such as `audit.jsonl.1` or `audit.jsonl-20260302`.
    pub fn read(folder: &Path) -> io::Result<Self> {
        let entries = fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name()));
        let mut names = entries.collect::<io::Result<Vec<_>>>()?;
        names.sort();
        let mut listing = Self::default();
        for name in names.iter().filter_map(|name| name.to_str()) {
            let stem = name
                .strip_prefix("audit")
                .and_then(|rest| rest.rsplit_once(".jsonl"));
            let Some((stem, suffix)) = stem else {
                continue;
            };
            let path = folder.join(name);
            let (age, owner) = stem.split_at(stem.find(".of.").unwrap_or(stem.len()));
            if name.starts_with(UNVERIFIED) {
                listing.unverified.push(path);
            } else if [".gz", ".xz", ".zst", ".bz2"]
                .iter()
                .any(|end| suffix.ends_with(end))
            {
                listing.compressed.push(path);
            } else if age.chars().all(|c| c == '.' || c.is_ascii_digit()) {
                let (folder, owner) = (folder.into(), owner.into());
                listing
                    .series
                    .entry(Series { folder, owner })
                    .or_default()
                    .push(path);
            }
        }
        Ok(listing)
    }
}
