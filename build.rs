//! Generates the gRPC code without protoc, lists the platform profiles, the metric files and the files of the web page,
//! links what the bundled libyang needs, and fingerprints the schema compiler.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["tagpush/v1/broker.proto", "tagpush/v1/collector.proto"], ["proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    // `tagpush status --format json` and the web page's routes give these messages as they are.
    let printed = "GetStatusResponse ClusterStatus InventoryStatus Fault DeviceStatus RouterStatus Capabilities \
                   StreamStatus SubscriptionStatus ReceiverStatus PlanResponse";
    let builder = printed.split_whitespace().fold(tonic_prost_build::configure(), |builder, name| {
        builder.message_attribute(format!(".tagpush.v1.{name}"), "#[derive(serde::Serialize)]")
    });
    builder.bytes(".").btree_map("labels").compile_fds(descriptors)?;
    let gnmi = protox::compile(["gnmi/gnmi.proto"], ["proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("gnmi.bin"), gnmi.encode_to_vec())?;
    let with_encoded_responses =
        ["GetResponse", "SubscribeResponse"].into_iter().fold(tonic_prost_build::configure(), |builder, name| {
            builder.extern_path(format!(".gnmi.{name}"), "crate::wire::Encoded")
        });
    with_encoded_responses.build_client(false).btree_map(".").compile_fds(gnmi)?;
    tonic_prost_build::configure()
        .build_server(false)
        .bytes(".")
        .compile_fds(protox::compile(["grpctunnel/tunnel.proto"], ["proto"])?)?;
    tonic_prost_build::configure()
        .bytes(".")
        .compile_fds(protox::compile(["tagpush/cluster/v1/member.proto"], ["proto"])?)?;
    list_files("platforms", "platforms", |name| name.ends_with(".toml"))?;
    list_files("metrics", "metrics", |name| name.ends_with(".toml") && name != "common.toml")?;
    list_files("metrics/outlines", "outlines", |name| name.ends_with(".txt"))?;
    list_page()?;
    link_xxhash();
    fingerprint_compiler()
}

/// Writes the text of each file in `folder` whose name `is_wanted` as an item of a Rust array, to the file `output`.rs.
fn list_files(folder: &str, output: &str, is_wanted: fn(&str) -> bool) -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={folder}");
    let mut paths = files_in(folder.as_ref())?;
    paths.retain(|path| path.file_name().and_then(|name| name.to_str()).is_some_and(is_wanted));
    let texts = paths.into_iter().map(fs::read_to_string).collect::<io::Result<Vec<_>>>()?;
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join(format!("{output}.rs")), format!("{texts:?}"))?)
}

/// Writes the path and the text of each file of the web page as an item of a Rust array, to the file page.rs.
fn list_page() -> Result<(), Box<dyn Error>> {
    const FOLDER: &str = "ui/src";
    println!("cargo::rerun-if-changed={FOLDER}");
    let mut files = Vec::new();
    for path in files_below(vec![FOLDER.into()])? {
        files.push((path.strip_prefix(FOLDER)?.to_owned(), fs::read_to_string(&path)?));
    }
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("page.rs"), format!("{files:?}"))?)
}

/// Returns the files among `unvisited`, and those in its folders at any depth.
fn files_below(mut unvisited: Vec<PathBuf>) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    while let Some(path) = unvisited.pop() {
        if path.is_dir() {
            unvisited.extend(files_in(&path)?);
        } else {
            files.push(path);
        }
    }
    Ok(files)
}

fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// Hashes all that decides what a cached schema and its tags hold, so that no build uses those of another.
fn fingerprint_compiler() -> Result<(), Box<dyn Error>> {
    let mut hasher = blake3::Hasher::new();
    let inputs: Vec<_> = [
        "src/schema",
        "src/tags",
        "src/metric/names.rs",
        "src/metric/family.rs",
        "src/base/dedup_vec.rs",
        "yang",
        "Cargo.toml",
    ]
    .map(PathBuf::from)
    .into();
    for path in &inputs {
        println!("cargo::rerun-if-changed={}", path.display());
    }
    for path in files_below(inputs)? {
        hasher.update(&fs::read(path)?);
    }
    println!("cargo::rustc-env=TAGPUSH_COMPILER_FINGERPRINT={}", hasher.finalize());
    Ok(())
}

/// Links xxhash if its header is in one of the places where libyang looks. libyang then uses the library, but libyang's
/// crate does not link it.
fn link_xxhash() {
    let has_header = |prefix: &&str| Path::new(prefix).join("include/xxhash.h").exists();
    match ["/usr/local", "/usr", "/opt/local", "/sw"].into_iter().find(has_header) {
        None => return,
        Some("/usr") => {}
        Some(prefix) => println!("cargo::rustc-link-search=native={prefix}/lib"),
    }
    // A link argument comes last on the linker's command line, so it follows the library that needs it.
    println!("cargo::rustc-link-arg=-lxxhash");
}
