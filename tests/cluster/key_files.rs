//! Keys that their owner has left open to others.

use crate::support::*;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

#[tokio::test]
async fn a_key_that_others_can_read_is_named_and_still_works() {
    let mut cluster = start(dmuss::PAPER_EXAMPLE).await;
    let dir = &cluster.folder().to_owned();
    for line in ["-i users/alice ls", "-i admin status"] {
        let ran = run(dir, line).await.exits(0);
        assert!(!(ran.out + &ran.err).contains("others can read"));
    }
    for (key, mode, line) in [
        ("users/alice/key.pem", 0o640, "-i users/alice ls"),
        ("admin/key.pem", 0o604, "-i admin status"),
        ("ca/key.pem", 0o644, "-i admin status"),
        (
            "master/signing.pem",
            0o444,
            "master master --until-stdin-ends",
        ),
    ] {
        if line.starts_with("master") {
            cluster.stop_master().await;
        }
        fs::set_permissions(dir.join(key), Permissions::from_mode(mode)).unwrap();
        let warning = format!("{key} (mode {mode:o}); run `chmod 600 ");
        run(dir, line).await.exits(0).says(&warning);
    }
}
