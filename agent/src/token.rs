//! The token that every request for data must carry.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use dmuss_input::limits::MAX_TOKEN_BYTES;
use dmuss_proto::folder::{exposed_file, write_private};
use dmuss_proto::format::{Digest, digest};
use dmuss_proto::secrecy::os_random;
use dmuss_proto::{Error, Result, lock};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

/// A token with fewer characters may be guessed.
const SHORT_BYTES: usize = 16;

pub struct Token {
    path: PathBuf,
    /// Digests are compared, so that the time does not even depend on the token's length.
    digest: Mutex<Digest>,
}

impl Token {
    pub fn open(path: PathBuf) -> Result<Self> {
        if !path.try_exists().map_err(Error::file("read", &path))? {
            // Without a line end, which not every client trims.
            write_private(&path, hex::encode(os_random::<32>()).as_bytes())?;
            tracing::info!("wrote a new token to {}", path.display());
        }
        let (digest, len) = read(&path)?;
        exposed_file("the token", &path).inspect(|warning| tracing::warn!("{warning}"));
        if len < SHORT_BYTES {
            tracing::warn!(
                "the token is short enough to be guessed; delete {} and restart to get a random one",
                path.display()
            );
        }
        Ok(Self {
            path,
            digest: digest.into(),
        })
    }

    pub fn admits(&self, shown: &[u8]) -> bool {
        let shown = digest(shown);
        verify_slices_are_equal(&shown, &*lock(&self.digest)).is_ok()
    }

    /// Takes the file's token if it has another. While it has none, as when it is half written, the
    /// last one stays.
    pub fn follow(&self) {
        self.take().ok();
    }

    /// The same, and says why if it has none.
    pub fn reload(&self) {
        self.take()
            .unwrap_or_else(|error| tracing::warn!("keeping the previous token: {error}"));
    }

    fn take(&self) -> Result<()> {
        // A pipe gives its token once, and opening it again would wait for good.
        if self.path.metadata().is_ok_and(|found| !found.is_file()) {
            return Ok(());
        }
        let (new, _) = read(&self.path)?;
        if std::mem::replace(&mut *lock(&self.digest), new) != new {
            tracing::info!("took the new token in {}", self.path.display());
        }
        Ok(())
    }
}

/// The digest of a file's token, and the token's length.
fn read(path: &Path) -> Result<(Digest, usize)> {
    let text = dmuss_input::text::read(path)?;
    let token = text.trim().as_bytes();
    if token.is_empty() || token.len() > MAX_TOKEN_BYTES || !token.iter().all(u8::is_ascii_graphic)
    {
        return Err(Error::bad_input(format!(
            "{} must hold one token of 1 to {MAX_TOKEN_BYTES} ASCII characters without spaces; delete it to get a random one",
            path.display()
        )));
    }
    Ok((digest(token), token.len()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    #[test]
    fn a_token_is_taken_as_editors_save_it_and_an_empty_one_never() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("token");
        fs::write(&path, "\u{feff}first\r\n").unwrap();
        let token = Token::open(path.clone()).unwrap();
        let admitted =
            || ["first", "second", "firs", ""].map(|shown| token.admits(shown.as_bytes()));
        assert_eq!(admitted(), [true, false, false, false]);
        for unfit in ["", "\n", "two\nlines"] {
            fs::write(&path, unfit).unwrap();
            token.follow();
            assert_eq!(admitted(), [true, false, false, false]);
            assert!(Token::open(path.clone()).is_err());
        }
        fs::write(&path, "second").unwrap();
        token.follow();
        assert_eq!(admitted(), [false, true, false, false]);
    }
}
