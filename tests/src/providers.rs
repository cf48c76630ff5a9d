//! Real servers on loopback that stand in for cloud accounts.

use std::{fs, path::PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::hmac;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Key, Process, command, eventually, free_port, http_client};

/// The one account that each server has. The secret is Base64, as Azure's must be.
pub const ACCOUNT: Key = Key {
    id: "account",
    secret: "cHJvdmlkZXItc2VjcmV0",
    user: "",
};

/// What a [`Provider`] runs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// `rclone serve s3`, which checks signatures and keeps its data on disk.
    S3,
    /// moto, which knows versioning and lifecycle rules, and starts with no bucket.
    Moto,
    /// Azurite.
    Azure,
    /// `rclone serve webdav`, behind a password.
    WebDav,
}

/// A server with a bucket, container or folder named `shares`. It keeps its port across restarts.
pub struct Provider {
    // Declared before `folder`, so that the server ends before its folder is removed.
    process: Option<Process>,
    folder: TempDir,
    kind: Kind,
    pub port: u16,
}

impl Provider {
    pub async fn start(kind: Kind) -> Self {
        let mut provider = Self {
            process: None,
            folder: tempfile::tempdir().unwrap(),
            kind,
            port: free_port(),
        };
        fs::create_dir_all(provider.shares()).unwrap();
        provider.resume().await;
        if kind == Kind::Azure {
            provider.create_container().await;
        }
        provider
    }

    /// Starts the server again after [`kill`](Self::kill).
    pub async fn resume(&mut self) {
        let port = self.port;
        let Key { id, secret, .. } = ACCOUNT;
        let line = match self.kind {
            Kind::S3 => {
                format!("rclone serve s3 data --addr 127.0.0.1:{port} --auth-key {id},{secret}")
            }
            Kind::WebDav => format!(
                "rclone serve webdav data --addr 127.0.0.1:{port} --user {id} --pass {secret}"
            ),
            Kind::Moto => format!("moto_server -H 127.0.0.1 -p {port}"),
            Kind::Azure => format!(
                "azurite-blob -s -l data --blobHost 127.0.0.1 --blobPort {port} --disableTelemetry"
            ),
        };
        let words: Vec<_> = line.split(' ').collect();
        let mut server = command(words[0], self.folder.path());
        server
            .args(&words[1..])
            .env("AZURITE_ACCOUNTS", format!("{id}:{secret}"));
        let mut process = Process::spawn(server, &self.folder.path().join("log"));
        process.listening(port).await;
        self.process = Some(process);
    }

    /// Sends SIGKILL. Azurite saves its index every five seconds, and forgets what came since. So
    /// this first waits until the saved index holds the backend's marker.
    pub async fn kill(&mut self) {
        let index = self.folder.path().join("data/__azurite_db_blob__.json");
        let is_saved =
            async || fs::read_to_string(&index).is_ok_and(|index| index.contains("strew-marker"));
        if self.kind == Kind::Azure {
            eventually("Azurite has saved the marker", is_saved).await;
        }
        self.process = None;
    }

    /// Signals the server: `STOP` makes it hang, and `CONT` resumes it.
    pub fn signal(&self, name: &str) {
        self.process
            .as_ref()
            .expect("the server is running")
            .signal(name);
    }

    /// Where rclone keeps the bucket.
    pub fn shares(&self) -> PathBuf {
        self.folder.path().join("data/shares")
    }

    /// An entry for `backends`, under a prefix of its name.
    pub fn backend(&self, name: &str) -> Value {
        self.backend_at(self.port, name)
    }

    /// An entry for `backends` that reaches the server through another port.
    pub fn backend_at(&self, port: u16, name: &str) -> Value {
        let server = format!("http://127.0.0.1:{port}");
        let Key { id, secret, .. } = ACCOUNT;
        let (root, options) = match self.kind {
            Kind::S3 | Kind::Moto => (
                "s3:/",
                json!({ "endpoint": server, "access_key_id": id, "secret_access_key": secret }),
            ),
            Kind::Azure => (
                "az:/",
                json!({
                    "endpoint": format!("{server}/{id}"),
                    "account_name": id,
                    "account_key": secret,
                }),
            ),
            Kind::WebDav => (
                server.as_str(),
                json!({ "username": id, "password": secret }),
            ),
        };
        json!({ "name": name, "url": format!("{root}/shares/{name}"), "options": options })
    }

    /// One request, signed by Azure's Shared Key scheme.
    async fn create_container(&self) {
        let date = httpdate::fmt_http_date(std::time::SystemTime::now());
        let version = "2021-08-06";
        let id = ACCOUNT.id;
        let blank = "\n".repeat(12);
        let signed = format!(
            "PUT{blank}x-ms-date:{date}\nx-ms-version:{version}\n/{id}/{id}/shares\nrestype:\
             container"
        );
        let key = hmac::Key::new(
            hmac::HMAC_SHA256,
            &BASE64_STANDARD.decode(ACCOUNT.secret).unwrap(),
        );
        let signature = BASE64_STANDARD.encode(hmac::sign(&key, signed.as_bytes()));
        let url = format!(
            "http://127.0.0.1:{}/{id}/shares?restype=container",
            self.port
        );
        let request = http_client(None)
            .build()
            .unwrap()
            .put(url)
            .header("x-ms-date", date);
        let request = request
            .header("x-ms-version", version)
            .header("authorization", format!("SharedKey {id}:{signature}"));
        request.send().await.unwrap().error_for_status().unwrap();
    }
}
