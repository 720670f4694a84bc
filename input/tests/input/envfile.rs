//! `tests/deploy/readers.rs` has the real readers read these formats.

use dmuss_input::environment::{Value, export_docker, export_dotenv};
use rand::prelude::*;

use crate::support::{import, pairs, refused};

fn secret(value: impl AsRef<[u8]>) -> [(String, Value); 1] {
    [("app/key".into(), value.as_ref().to_vec().into())]
}

#[test]
fn whatever_dotenv_holds_is_imported_again() {
    let (pieces, mut rng, mut held) = (
        [
            "'", "\"", "\\", "$", "{", "}", "#", " ", "\n", "\r", "`", "!", "n", "é",
        ],
        StdRng::seed_from_u64(3),
        0,
    );
    for _ in 0..5000 {
        let value = String::from_iter(
            (0..rng.random_range(0..7)).map(|_| *pieces.choose(&mut rng).unwrap()),
        );
        if let Ok(line) = export_dotenv("app", &secret(&value)) {
            let file = [&line[..], b"Z='`\"'\n"].concat();
            assert_eq!(
                import(file).unwrap(),
                pairs(&[("key", &value), ("Z", "`\"")])
            );
            held += 1;
        }
    }
    assert!(held > 4500, "{held}");
}

#[test]
fn a_value_that_a_format_cannot_hold_is_refused_by_name() {
    for value in [
        &b"${CANARY}"[..],
        b"CANARY$\\",
        b"CANARY$\r",
        b"CANARY\0",
        b"CANARY\xff",
    ] {
        refused(export_dotenv("app", &secret(value)), &["\"app/key\""]);
    }
    for value in [
        &b"CANARY\n"[..],
        b"CANARY\r",
        b"CANARY\0",
        b"CANARY\xff",
        &[b'x'; 64 << 10],
    ] {
        refused(export_docker("app", &secret(value)), &["\"app/key\""]);
    }
    assert_eq!(
        *export_docker("app", &secret(" 'a' #")).unwrap(),
        b"key= 'a' #\n"
    );
}
