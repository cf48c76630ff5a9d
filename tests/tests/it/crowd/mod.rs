//! One client that stalls, or takes all it can get, beside others.

mod buffers;
mod connections;
mod transfers;

use std::net::SocketAddr;

use strew_tests::{BOB, Bucket, MIB, Setup, Strew, random};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpSocket, TcpStream},
};

use crate::s3::raw::{Raw, Reply};

/// No test here may pass only because the gateway has given up on the stalled clients.
fn patient() -> Setup {
    Strew::builder().set("server.stall_timeout", "1h")
}

async fn assert_bob_is_served(strew: &Strew) {
    let bucket = Bucket::create(strew.s3_as(BOB), "bobs").await;
    let data = random(99, 4 * MIB);
    bucket.put("key", &data).await;
    bucket.expect("key", &data).await;
}

/// Begins a PUT of `length` bytes, and returns once the gateway has asked for the body or refused.
async fn begin_put(strew: &Strew, path: &str, length: usize) -> (TcpStream, Reply) {
    let put = Raw::new(strew, &format!("PUT {path}")).sign();
    let put = put.header("content-length", length);
    let mut socket = put.header("expect", "100-continue").open().await;
    let reply = Reply::read(&mut socket).await;
    (socket, reply)
}

async fn paused_put(strew: &Strew, path: &str, length: usize, start: &[u8]) -> TcpStream {
    let (mut socket, reply) = begin_put(strew, path, length).await;
    assert_eq!(reply.status, 100, "{reply:?}");
    socket.write_all(start).await.unwrap();
    socket
}

/// Connects from the loopback address `127.0.0.<host>`.
async fn connect_from(host: u8, strew: &Strew) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    let local = SocketAddr::from(([127, 0, 0, host], 0));
    socket.bind(local).unwrap();
    let gateway = strew.address().parse().unwrap();
    socket.connect(gateway).await.unwrap()
}
