//! How each peer is started: on loopback, with no telemetry, keeping one copy of the data.

use std::{fs, path::Path};

use anyhow::Result;

use crate::{
    client::{BUCKET, KEY_ID, REGION, SECRET},
    process::{Scratch, Server, free_port, output},
};

pub fn garage(binary: &Path, scratch: &Scratch, fsync: bool) -> Result<Server> {
    let port = free_port()?;
    let rpc_port = free_port()?;
    let rpc_secret = hex::encode(rand::random::<[u8; 32]>());
    let config = format!(
        "metadata_dir = 'meta'
         data_dir = 'data'
         db_engine = 'lmdb'
         replication_factor = 1
         metadata_fsync = {fsync}
         data_fsync = {fsync}
         rpc_bind_addr = '127.0.0.1:{rpc_port}'
         rpc_public_addr = '127.0.0.1:{rpc_port}'
         rpc_secret = '{rpc_secret}'
         [s3_api]
         s3_region = '{REGION}'
         api_bind_addr = '127.0.0.1:{port}'"
    );
    fs::write(scratch.path.join("garage.toml"), config)?;
    let mut command = scratch.command(binary);
    command
        .args([
            "--config",
            "garage.toml",
            "server",
            "--single-node",
            "--default-bucket",
        ])
        .envs([
            ("GARAGE_DEFAULT_ACCESS_KEY", KEY_ID),
            ("GARAGE_DEFAULT_SECRET_KEY", SECRET),
            ("GARAGE_DEFAULT_BUCKET", BUCKET),
            // By default it logs every request.
            ("RUST_LOG", "warn"),
        ]);
    Server::start(&mut command, port, scratch)
}

/// `rclone serve s3` over a `crypt` remote on a folder.
pub fn rclone(binary: &Path, scratch: &Scratch) -> Result<Server> {
    let port = free_port()?;
    let password = output(scratch.command(binary).args(["obscure", SECRET]))?;
    fs::create_dir(scratch.path.join("data"))?;
    fs::write(
        scratch.path.join("rclone.conf"),
        format!("[sealed]\ntype = crypt\nremote = data\npassword = {password}\n"),
    )?;
    let arguments = format!(
        "--config rclone.conf serve s3 --addr 127.0.0.1:{port} --auth-key {KEY_ID},{SECRET} \
         sealed:"
    );
    Server::start(
        scratch.command(binary).args(arguments.split(' ')),
        port,
        scratch,
    )
}

/// Master, volume server, filer and S3 gateway in one process, encrypting.
pub fn seaweedfs(binary: &Path, scratch: &Scratch) -> Result<Server> {
    let credentials = format!(r#"[{{"accessKey": "{KEY_ID}", "secretKey": "{SECRET}"}}]"#);
    let identity =
        format!(r#"{{"name": "bench", "credentials": {credentials}, "actions": ["Admin"]}}"#);
    fs::write(
        scratch.path.join("s3.json"),
        format!(r#"{{"identities": [{identity}]}}"#),
    )?;

    let port = free_port()?;
    let arguments = format!(
        "server -dir=. -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false \
         -master.peers=none -volume.max=64 -filer -filer.encryptVolumeData \
         -filer.localSocket=filer.sock -s3 -s3.encryptVolumeData -s3.config=s3.json \
         -s3.localSocket=s3.sock -s3.ip.bind=127.0.0.1 -s3.port={port} -s3.port.iceberg=0 \
         -s3.port.lance=0"
    );
    let mut command = scratch.command(binary);
    command.args(arguments.split(' '));
    for inner in "master.port master.port.grpc volume.port volume.port.grpc filer.port \
                  filer.port.grpc s3.port.grpc"
        .split(' ')
    {
        command.arg(format!("-{inner}={}", free_port()?));
    }
    Server::start(&mut command, port, scratch)
}
