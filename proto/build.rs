//! Compiles the `.proto` files in pure Rust, so that a build needs no `protoc`.

use prost::Message;
use std::{env, error::Error, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=dmuss");
    let files = ["dmuss/v1/node.proto", "dmuss/v1/admin.proto"];
    let descriptors = protox::compile(files, ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure()
        .build_transport(false)
        .bytes(".")
        .codec_path("crate::codec::Codec")
        .skip_debug([
            ".dmuss.v1.Candidate",
            ".dmuss.v1.Change",
            ".dmuss.v1.UploadRequest",
        ])
        .compile_fds(descriptors)?;
    Ok(())
}
