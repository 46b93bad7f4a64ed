//! Generates the gRPC code without protoc, and links what the bundled libyang needs.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

use prost::Message;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let descriptors = protox::compile(["tagpush/v1/broker.proto", "tagpush/v1/collector.proto"], ["proto"])?;
    fs::write(PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"), descriptors.encode_to_vec())?;
    tonic_prost_build::configure().bytes(".").compile_fds(descriptors)?;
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
    link_xxhash();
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
