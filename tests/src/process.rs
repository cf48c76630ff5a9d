//! Child processes that never outlive their test.

use std::{
    env,
    ffi::OsStr,
    fs::{self, File},
    net::TcpListener,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        LazyLock,
        atomic::{AtomicU32, Ordering},
    },
    time::{Duration, Instant},
};

/// Only a test that has failed waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// The `strew` binary under test.
pub fn binary() -> PathBuf {
    let beside_tests = || {
        env::current_exe()
            .unwrap()
            .ancestors()
            .nth(2)
            .unwrap()
            .join("strew")
    };
    let path = env::var_os("STREW_TEST_BINARY").map_or_else(beside_tests, PathBuf::from);
    path.canonicalize()
        .unwrap_or_else(|_| panic!("{} is missing: run `scripts/test`", path.display()))
}

/// A command that runs in `folder` and inherits no credentials, proxies or overrides.
pub fn command(program: impl AsRef<OsStr>, folder: &Path) -> Command {
    let mut command = Command::new(program);
    command.current_dir(folder).stdin(Stdio::null()).env_clear();
    command.envs(env::vars_os().filter(|(name, _)| name == "PATH" || name == "RUST_BACKTRACE"));
    command
        .env("HOME", folder)
        .env("LANG", "C.UTF-8")
        .env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

/// A port that nothing listens on. It lies below the ephemeral range, so it stays free while its
/// server restarts.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(rand::random()));
    let candidates =
        std::iter::repeat_with(|| 12_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 20_000) as u16);
    candidates
        .take(1000)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

/// Polls until `holds` returns true. Panics if that takes too long.
pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(
            (start.elapsed() / 8).clamp(Duration::from_millis(10), Duration::from_millis(500)),
        )
        .await;
    }
}

/// Runs a command to its end.
pub async fn run(command: Command) -> Output {
    let line = format!(
        "{:?} {:?}",
        command.get_program(),
        command.get_args().collect::<Vec<_>>()
    );
    let mut command = tokio::process::Command::from(command);
    let output = tokio::time::timeout(PATIENCE, command.kill_on_drop(true).output()).await;
    let output = output
        .unwrap_or_else(|_| panic!("{line} hangs"))
        .unwrap_or_else(|error| panic!("{line}: {error}"));
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    Output {
        line,
        code: output.status.code(),
        stdout,
        stderr,
    }
}

/// How a command ended.
#[derive(Debug)]
#[must_use]
pub struct Output {
    line: String,
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// Asserts success, and gives the standard output.
    #[track_caller]
    pub fn ok(&self) -> String {
        assert_eq!(
            self.code,
            Some(0),
            "{} failed:\n{}{}",
            self.line,
            self.stdout,
            self.stderr
        );
        self.stdout.clone()
    }

    /// Asserts the exit status, and gives the standard output as JSON.
    #[track_caller]
    pub fn json_with_status(&self, code: i32) -> serde_json::Value {
        assert_eq!(
            self.code,
            Some(code),
            "{}:\n{}{}",
            self.line,
            self.stdout,
            self.stderr
        );
        self.json()
    }

    /// Asserts an orderly failure whose output holds `cause`.
    #[track_caller]
    pub fn fails(&self, cause: &str) {
        let said = format!("{}{}", self.stdout, self.stderr);
        assert!(
            matches!(self.code, Some(1..=3)),
            "{} ended with {:?}:\n{said}",
            self.line,
            self.code
        );
        assert!(
            said.contains(cause),
            "{} did not say {cause:?}:\n{said}",
            self.line
        );
    }

    /// The standard output as JSON, whatever the exit status.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|_| panic!("no JSON: {self:#?}"))
    }
}

/// A server. Dropping it kills it, and shows the end of its log if the test is failing.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command`, appending all that it prints to `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = command
            .stdout(file.try_clone().unwrap())
            .stderr(file)
            .spawn();
        let program = command.get_program().display();
        let child = child.unwrap_or_else(|error| {
            panic!("{program}: {error}; scripts/test installs what tests need")
        });
        Self {
            child,
            log: log.into(),
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends a signal, such as `TERM` or `STOP`.
    pub fn signal(&self, name: &str) {
        let sent = Command::new("sh")
            .args(["-c", &format!("kill -{name} {}", self.id())])
            .status()
            .unwrap();
        assert!(sent.success(), "SIG{name} was not delivered");
    }

    /// Waits until the server accepts connections.
    pub async fn listening(&mut self, port: u16) {
        eventually("the server listens", async || {
            assert_eq!(self.exited(), None, "the server did not start");
            tokio::net::TcpStream::connect(("127.0.0.1", port))
                .await
                .is_ok()
        })
        .await;
    }

    pub fn exited(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub async fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", async || self.exited().is_some()).await;
        self.exited().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = fs::read_to_string(&self.log).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- the end of {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}
