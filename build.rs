//! Generates the gRPC code. protox parses the definitions, so no `protoc` is needed.

const DEFINITIONS: [&str; 2] = ["src/rack/remote/relayer.proto", "src/volume/cluster/etcd.proto"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for path in DEFINITIONS {
        println!("cargo::rerun-if-changed={path}");
    }
    let descriptors = protox::compile(DEFINITIONS, ["src"])?;
    tonic_prost_build::configure().build_transport(false).bytes(".").compile_fds(descriptors)?;
    Ok(())
}
