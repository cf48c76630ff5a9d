//! A PostgreSQL server of a test's own, which by default accepts TLS alone.

use std::{
    fs::{self, Permissions},
    os::unix::{
        fs::{MetadataExt, PermissionsExt, chown},
        process::CommandExt,
    },
    path::Path,
    process::Command,
};

use tempfile::TempDir;

use crate::{Authority, Process, command, eventually, files, free_port, run};

/// The password in [`Postgres::url`].
pub const POSTGRES_PASSWORD: &str = "catalog-secret";

pub struct Postgres {
    process: Option<Process>,
    folder: TempDir,
    port: u16,
}

impl Postgres {
    pub async fn start() -> Self {
        let mut postgres = Self {
            process: None,
            folder: tempfile::tempdir().unwrap(),
            port: free_port(),
        };
        let folder = postgres.folder.path();
        Authority::generate().issue(folder);
        fs::write(folder.join("password"), POSTGRES_PASSWORD).unwrap();
        fs::write(
            folder.join("hba.conf"),
            "hostssl all all 127.0.0.1/32 scram-sha-256\n",
        )
        .unwrap();
        fs::set_permissions(folder.join("key.pem"), Permissions::from_mode(0o600)).unwrap();
        for path in files(folder).into_iter().chain([folder.to_owned()]) {
            chown(path, unprivileged_user(), None).unwrap();
        }
        run(postgres.tool(
            "initdb",
            "-D data -U strew --pwfile password -A scram-sha-256 --no-sync",
        ))
        .await
        .ok();
        postgres.resume().await;
        postgres
    }

    /// The value for `catalog.url`.
    pub fn url(&self) -> String {
        let port = self.port;
        let ca = self.folder.path().join("ca.pem");
        let tls = format!("sslmode=verify-full&sslrootcert={}", ca.display());
        format!("postgres://strew:{POSTGRES_PASSWORD}@localhost:{port}/postgres?{tls}")
    }

    /// The folder with the server's Unix socket and the files that it reads: `cert.pem`, `key.pem`
    /// and `hba.conf`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// Runs a shell script in the server's folder, as the server's user, and restarts the server.
    pub async fn reconfigure(&mut self, script: &str) {
        let mut shell = self.tool("sh", "-ec");
        shell.arg(script);
        run(shell).await.ok();
        self.crash().await;
        self.resume().await;
    }

    /// Whether libpq can connect to `url`.
    pub async fn admits_libpq(&self, url: &str) -> bool {
        let mut psql = self.tool("psql", "-AtXw");
        psql.args([url, "-c", "SELECT 1"]);
        run(psql).await.code == Some(0)
    }

    /// Starts the server again after [`crash`](Self::crash).
    pub async fn resume(&mut self) {
        let port = self.port;
        let folder = self.folder.path();
        let mut server = self.tool("postgres", &format!("-D data -h 127.0.0.1 -p {port} -l"));
        server.arg("-k").arg(folder);
        for (setting, file) in [
            ("hba_file", "hba.conf"),
            ("ssl_cert_file", "cert.pem"),
            ("ssl_key_file", "key.pem"),
        ] {
            server.arg(format!("--{setting}={}", folder.join(file).display()));
        }
        let mut process = Process::spawn(server, &folder.join("log"));
        process.listening(port).await;
        self.process = Some(process);
        let ready = || self.tool("pg_isready", &format!("-h 127.0.0.1 -p {port} -U strew"));
        eventually("PostgreSQL is ready", async || {
            run(ready()).await.code == Some(0)
        })
        .await;
    }

    /// Ends the server without a checkpoint, so that the next start replays its log.
    pub async fn crash(&mut self) {
        let mut process = self.process.take().expect("PostgreSQL is running");
        process.signal("QUIT");
        process.wait().await;
    }

    /// The rows of a query, a line each, with `|` between columns.
    pub async fn query(&self, sql: &str) -> String {
        let mut psql = self.tool("psql", "-AtX");
        psql.args([&self.url(), "-c", sql]);
        run(psql).await.ok()
    }

    fn tool(&self, name: &str, arguments: &str) -> Command {
        // Debian keeps the server's programs off the PATH.
        let debian = files("/usr/lib/postgresql")
            .into_iter()
            .rfind(|path| path.ends_with(name));
        let mut tool = command(
            debian.as_deref().unwrap_or(Path::new(name)),
            self.folder.path(),
        );
        tool.args(arguments.split(' '));
        if let Some(user) = unprivileged_user() {
            tool.uid(user).gid(user);
        }
        tool
    }
}

impl Drop for Postgres {
    /// Stops the server with `pg_ctl`. After SIGKILL, its helpers and shared memory would stay
    /// behind.
    fn drop(&mut self) {
        if self.process.is_some() {
            let _ = self.tool("pg_ctl", "stop -D data -m immediate").output();
        }
    }
}

/// The user to run the server as: `nobody` if the tests run as root, since PostgreSQL refuses to
/// run as root.
fn unprivileged_user() -> Option<u32> {
    (tempfile::tempfile().unwrap().metadata().unwrap().uid() == 0).then_some(65534)
}
