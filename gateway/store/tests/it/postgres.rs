//! A PostgreSQL server that the simulation keeps its catalogs in, each in a schema of its own.

use std::{
    fs,
    net::TcpListener,
    os::unix::{
        fs::{MetadataExt, chown},
        process::CommandExt,
    },
    path::PathBuf,
    process::{Command, Stdio},
    sync::atomic::{AtomicU64, Ordering::SeqCst},
};

use tempfile::TempDir;

const NOBODY: u32 = 65534;

pub struct Postgres {
    folder: TempDir,
    port: u16,
    schemas: AtomicU64,
}

impl Postgres {
    pub fn start() -> Self {
        let port = TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        let postgres = Self {
            folder: TempDir::new().unwrap(),
            port,
            schemas: AtomicU64::new(0),
        };
        let folder = postgres.folder.path();
        // The server refuses to run as root.
        if folder.metadata().unwrap().uid() == 0 {
            chown(folder, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        assert!(postgres.run(
            "initdb",
            &["-D", "data", "-U", "strew", "-A", "trust", "--no-sync"]
        ));
        // The simulation's clock stands still while a query waits, so a lock that it waits for is
        // never given up.
        let settings = format!("-h 127.0.0.1 -p {port} -k '' -c fsync=off -c lock_timeout=100");
        assert!(postgres.run(
            "pg_ctl",
            &["start", "-D", "data", "-l", "log", "-o", &settings]
        ));
        postgres
    }

    /// The URL of an empty catalog.
    pub fn new_catalog(&self) -> String {
        let schema = format!("host{}", self.schemas.fetch_add(1, SeqCst));
        let port = self.port;
        let url = format!(
            "postgres://strew@127.0.0.1:{port}/postgres?sslmode=disable&options=-csearch_path%\
             3D{schema}"
        );
        assert!(self.run(
            "psql",
            &["-X", &url, "-c", &format!("CREATE SCHEMA {schema}")]
        ));
        url
    }

    fn run(&self, program: &str, arguments: &[&str]) -> bool {
        // Debian keeps the server's programs off the PATH.
        let versions = fs::read_dir("/usr/lib/postgresql")
            .into_iter()
            .flatten()
            .flatten();
        let debian = versions
            .map(|version| version.path().join("bin").join(program))
            .filter(|path| path.exists())
            .max();
        let mut command = Command::new(debian.unwrap_or(PathBuf::from(program)));
        command
            .args(arguments)
            .current_dir(&self.folder)
            .stdout(Stdio::null());
        if self.folder.path().metadata().unwrap().uid() == NOBODY {
            command.uid(NOBODY).gid(NOBODY);
        }
        command.status().is_ok_and(|status| status.success())
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.run("pg_ctl", &["stop", "-D", "data", "-m", "immediate"]);
    }
}
