//! An S3 client of one connection, which does as little as it can: it shares the cores with the
//! server.
//!
//! Requests are presigned, so that neither side hashes the payload for the signature.

use std::{
    io::{self, BufRead, BufReader, IoSlice, Read, Write},
    net::{Ipv4Addr, TcpStream},
    sync::LazyLock,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, bail, ensure};
use ring::{digest, hmac};

use crate::data::{self, BLOCK};

pub const KEY_ID: &str = "bench-key";
pub const SECRET: &str = "bench-secret-for-loopback";
pub const BUCKET: &str = "bench";
pub const REGION: &str = "us-east-1";
/// A server that is silent for this long has failed.
const PATIENCE: Duration = Duration::from_secs(120);

/// Called after every block of a body. Slow clients sleep in it; an error abandons the request.
pub type Pace<'a> = &'a dyn Fn() -> Result<()>;

/// An access key, and the bucket that it works in.
pub struct Account {
    pub key_id: &'static str,
    bucket: &'static str,
    signer: LazyLock<Signer>,
}

static USUAL_USER: Account = Account {
    key_id: KEY_ID,
    bucket: BUCKET,
    signer: LazyLock::new(|| Signer::new(KEY_ID)),
};
/// Only Strew is configured with this one. Its secret is [`SECRET`] too.
pub static OTHER_USER: Account = Account {
    key_id: "other-key",
    bucket: "other",
    signer: LazyLock::new(|| Signer::new("other-key")),
};

impl Account {
    /// The path and the query of a presigned request for `key` or, if that is empty, the bucket.
    pub fn target(&self, method: &str, host: &str, key: &str) -> String {
        let slash = if key.is_empty() { "" } else { "/" };
        let path = format!("/{}{slash}{key}", self.bucket);
        format!("{path}?{}", self.signer.presign(method, host, &path))
    }
}

pub struct Client {
    account: &'static Account,
    port: u16,
    /// The connection. Each request takes it, and puts it back only after a complete, successful
    /// answer.
    connection: Option<BufReader<TcpStream>>,
    block: Vec<u8>,
    expected: Vec<u8>,
}

impl Client {
    pub fn new(port: u16) -> Self {
        Self::of(&USUAL_USER, port)
    }

    pub fn of(account: &'static Account, port: u16) -> Self {
        Self {
            account,
            port,
            connection: None,
            block: vec![0; BLOCK],
            expected: vec![0; BLOCK],
        }
    }

    pub fn create_bucket(&mut self) -> Result<()> {
        self.send("PUT", "", 0, &|| Ok(()))
            .and_then(|answer| self.discard(answer))
    }

    pub fn put(&mut self, key: &str, size: u64, pace: Pace<'_>) -> Result<()> {
        self.send("PUT", key, size, pace)
            .and_then(|answer| self.discard(answer))
            .with_context(|| format!("PUT {key}"))
    }

    pub fn delete(&mut self, key: &str) -> Result<()> {
        self.send("DELETE", key, 0, &|| Ok(()))
            .and_then(|answer| self.discard(answer))
            .with_context(|| format!("DELETE {key}"))
    }

    /// Reads an object, and checks every byte.
    pub fn get(&mut self, key: &str, size: u64, pace: Pace<'_>) -> Result<()> {
        let (mut connection, head) = self
            .send("GET", key, 0, pace)
            .with_context(|| format!("GET {key}"))?;
        ensure!(
            head.length == Some(size),
            "GET {key}: a length of {:?} for {size}",
            head.length
        );
        for (number, length) in blocks(size) {
            connection
                .read_exact(&mut self.block[..length])
                .with_context(|| format!("GET {key} broke off"))?;
            data::fill(key, number, &mut self.expected[..length]);
            ensure!(
                self.block[..length] == self.expected[..length],
                "GET {key}: wrong bytes in block {number}"
            );
            pace()?;
        }
        self.connection = head.keep_alive.then_some(connection);
        Ok(())
    }

    fn send(
        &mut self,
        method: &str,
        key: &str,
        size: u64,
        pace: Pace<'_>,
    ) -> Result<(BufReader<TcpStream>, Head)> {
        let mut connection = self
            .connection
            .take()
            .map_or_else(|| connect(self.port), Ok)?;
        let host = format!("127.0.0.1:{}", self.port);
        let target = self.account.target(method, &host, key);
        let length = if method == "PUT" {
            format!("Content-Length: {size}\r\n")
        } else {
            String::new()
        };
        let request = format!("{method} {target} HTTP/1.1\r\nHost: {host}\r\n{length}\r\n");

        // The head leaves with the first block, so that a small request is one packet.
        let mut unsent = request.as_bytes();
        for (number, length) in blocks(size) {
            data::fill(key, number, &mut self.block[..length]);
            write_both(
                connection.get_mut(),
                std::mem::take(&mut unsent),
                &self.block[..length],
            )?;
            pace()?;
        }
        connection.get_mut().write_all(unsent)?;

        let head = Head::read(&mut connection)?;
        if head.status != if method == "DELETE" { 204 } else { 200 } {
            let mut said = String::new();
            let _ = connection
                .take(head.length.unwrap_or(0).min(1000))
                .read_to_string(&mut said);
            bail!("status {}: {said}", head.status);
        }
        Ok((connection, head))
    }

    fn discard(&mut self, (mut connection, head): (BufReader<TcpStream>, Head)) -> Result<()> {
        if let (Some(length), true) = (head.length, head.keep_alive) {
            io::copy(&mut connection.by_ref().take(length), &mut io::sink())?;
            self.connection = Some(connection);
        }
        Ok(())
    }
}

fn connect(port: u16) -> io::Result<BufReader<TcpStream>> {
    let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.set_write_timeout(Some(PATIENCE))?;
    Ok(BufReader::new(stream))
}

/// The number and length of each block of an object.
fn blocks(size: u64) -> impl Iterator<Item = (u64, usize)> {
    (0..).zip(
        (0..size)
            .step_by(BLOCK)
            .map(move |start| (size - start).min(BLOCK as u64) as usize),
    )
}

fn write_both(stream: &mut TcpStream, first: &[u8], second: &[u8]) -> io::Result<()> {
    let written = stream.write_vectored(&[IoSlice::new(first), IoSlice::new(second)])?;
    stream.write_all(first.get(written..).unwrap_or_default())?;
    stream.write_all(&second[written.saturating_sub(first.len())..])
}

/// The parts of a response's head that the benchmark looks at.
struct Head {
    status: u16,
    length: Option<u64>,
    keep_alive: bool,
}

impl Head {
    fn read(connection: &mut impl BufRead) -> Result<Self> {
        let mut bytes = Vec::with_capacity(1024);
        while !bytes.ends_with(b"\r\n\r\n") {
            ensure!(
                connection.read_until(b'\n', &mut bytes)? > 0,
                "the server closed the connection"
            );
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut headers);
        response.parse(&bytes)?;
        let value = |name: &str| {
            let header = response
                .headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case(name))?;
            str::from_utf8(header.value).ok()
        };
        Ok(Self {
            status: response.code.context("an answer without a status")?,
            length: value("content-length").and_then(|length| length.parse().ok()),
            keep_alive: value("connection") != Some("close"),
        })
    }
}

/// AWS Signature Version 4, with all that is the same for every request worked out once.
struct Signer {
    key: hmac::Key,
    query: String,
    preamble: String,
}

impl Signer {
    fn new(key_id: &str) -> Self {
        let time = humantime::format_rfc3339_seconds(SystemTime::now())
            .to_string()
            .replace(['-', ':'], "");
        let scope = format!("{}/{REGION}/s3/aws4_request", &time[..8]);
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        let root = key(format!("AWS4{SECRET}").as_bytes());
        Self {
            key: scope.split('/').fold(root, |parent, step| {
                key(hmac::sign(&parent, step.as_bytes()).as_ref())
            }),
            query: format!(
                "X-Amz-Algorithm=AWS4-HMAC-SHA256&X-Amz-Credential={key_id}%2F{}&\
                 X-Amz-Date={time}&X-Amz-Expires=86400&X-Amz-SignedHeaders=host",
                scope.replace('/', "%2F")
            ),
            preamble: format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n"),
        }
    }

    /// The query string for a `path` that needs no escaping.
    fn presign(&self, method: &str, host: &str, path: &str) -> String {
        let request = format!(
            "{method}\n{path}\n{}\nhost:{host}\n\nhost\nUNSIGNED-PAYLOAD",
            self.query
        );
        let signed = self.preamble.clone()
            + &hex::encode(digest::digest(&digest::SHA256, request.as_bytes()));
        format!(
            "{}&X-Amz-Signature={}",
            self.query,
            hex::encode(hmac::sign(&self.key, signed.as_bytes()))
        )
    }
}
