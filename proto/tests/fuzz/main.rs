//! Replays the fuzzer's seeds and findings, which lie in `cases/TARGET`.

mod targets;

use std::{fs, path::Path};

#[test]
fn no_kept_case_or_truncation_of_one_panics() {
    let mut count = 0;
    for folder in
        fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fuzz/cases")).unwrap()
    {
        let folder = folder.unwrap();
        for case in fs::read_dir(folder.path()).unwrap() {
            let path = case.unwrap().path();
            println!("{}", path.display());
            let bytes = fs::read(path).unwrap();
            for len in (0..=bytes.len()).rev().step_by(1 + bytes.len() / 200) {
                targets::run(folder.file_name().to_str().unwrap(), &bytes[..len]);
            }
            count += 1;
        }
    }
    assert!(count >= 6);
}
