//! Generates the `drover.v1` code and descriptors with `protoc`.

use std::{env, fs, path::PathBuf};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=drover");
    let mut files = fs::read_dir("drover/v1")?.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    tonic_prost_build::configure()
        .bytes(".drover.v1")
        .btree_map(".drover.v1")
        .file_descriptor_set_path(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"))
        .compile_protos(&files, &[PathBuf::from(".")])?;
    Ok(())
}
