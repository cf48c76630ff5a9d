//! Servers and their folders, which never outlive the benchmark, and what Linux says they use.

use std::{
    env,
    ffi::OsStr,
    fs::{self, File},
    net::{Ipv4Addr, TcpListener},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    sync::atomic::{AtomicU16, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};

use crate::client::Client;

/// A temporary folder. It may hold gigabytes of memory, so it is removed even if the benchmark is
/// killed: by a shell that waits for the end of a pipe from this process.
pub struct Scratch {
    pub path: PathBuf,
    janitor: Child,
}

impl Scratch {
    pub fn new(parent: &Path) -> Result<Self> {
        let folder = tempfile::Builder::new()
            .prefix("strew-bench-")
            .tempdir_in(parent);
        let path = folder
            .with_context(|| format!("cannot create a folder in {}", parent.display()))?
            .keep();
        let script = r#"read -r _; rm -rf "$0" 2>/dev/null || { sleep 5; rm -rf "$0"; }"#;
        let janitor = Command::new("sh")
            .args(["-c", script])
            .arg(&path)
            .stdin(Stdio::piped())
            .process_group(0)
            .spawn()?;
        Ok(Self { path, janitor })
    }

    /// A command that runs in this folder, with no credentials or proxy. `STREW_` settings pass,
    /// for experiments.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let passes = |name: &OsStr| {
            name.to_str()
                .is_some_and(|name| name == "PATH" || name.starts_with("STREW_"))
        };
        let mut command = Command::new(program);
        command
            .current_dir(&self.path)
            .env_clear()
            .envs(env::vars_os().filter(|(name, _)| passes(name)));
        command
            .env_remove("STREW_TOOLS")
            .env("HOME", &self.path)
            .env("AWS_EC2_METADATA_DISABLED", "true");
        command
    }

    /// The length of all files under a subfolder.
    pub fn bytes_in(&self, name: &str) -> u64 {
        let entries = walkdir::WalkDir::new(self.path.join(name))
            .into_iter()
            .flatten();
        entries
            .flat_map(|entry| entry.metadata())
            .filter(fs::Metadata::is_file)
            .map(|file| file.len())
            .sum()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // Waiting closes the pipe.
        let _ = self.janitor.wait();
    }
}

/// A running S3 server with a bucket that takes objects. Dropping it kills it.
pub struct Server {
    pub port: u16,
    child: Child,
    log: PathBuf,
}

impl Server {
    pub fn start(command: &mut Command, port: u16, scratch: &Scratch) -> Result<Self> {
        let log = scratch.path.join("server.log");
        let file = File::create(&log)?;
        let child = command
            .stdin(Stdio::null())
            .stdout(file.try_clone()?)
            .stderr(file)
            .spawn();
        let child =
            child.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        let mut server = Self { port, child, log };
        let start = Instant::now();
        loop {
            let mut client = Client::new(port);
            // Creating the bucket may fail because it exists. The PUT shows whether it can be used.
            let _ = client.create_bucket();
            let ready = client.put("ready", 8, &|| Ok(()));
            if ready.is_ok()
                || server.child.try_wait()?.is_some()
                || start.elapsed() > Duration::from_secs(120)
            {
                return server.blame(ready).map(|()| server);
            }
            thread::sleep(Duration::from_millis(100));
        }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Adds the end of the server's log to an error.
    pub fn blame<T>(&self, result: Result<T>) -> Result<T> {
        result.with_context(|| {
            let log =
                String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned();
            let start = log
                .rmatch_indices('\n')
                .nth(10)
                .map_or(0, |(index, _)| index + 1);
            format!("the server failed. Its log ends:\n{}", &log[start..])
        })
    }

    /// The most memory that the server has had resident, in MiB.
    pub fn peak_memory(&self) -> Result<f64> {
        peak_memory(self.id())
    }

    /// Shuts the server down cleanly, and waits for it.
    pub fn stop(mut self) -> Result<()> {
        output(Command::new("sh").args(["-c", &format!("kill {}", self.id())]))?;
        let status = self.child.wait()?;
        self.blame(
            status
                .success()
                .then_some(())
                .with_context(|| format!("it ended with {status}")),
        )
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Runs a command to its end, and returns its output. Fails unless the command succeeds.
pub fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().display().to_string();
    let output = command
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} ended with {}: {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}

/// A port not given out lately. It lies below the ephemeral range, so that no client takes it
/// meanwhile.
pub fn free_port() -> Result<u16> {
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let first = (std::process::id() % 4000) as u16;
    let mut candidates =
        (0..4000).map(|_| 4000 + first + TAKEN.fetch_add(1, Ordering::Relaxed) % 4000);
    candidates
        .find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
        .context("no free port")
}

/// User and system time of all of a process's threads.
pub fn cpu_seconds(process: u32) -> Result<f64> {
    const TICKS_A_SECOND: f64 = 100.0;
    let stat = fs::read_to_string(format!("/proc/{process}/stat"))?;
    let after_name = stat.rsplit_once(") ").context("an unknown /proc format")?.1;
    Ok(after_name
        .split(' ')
        .skip(11)
        .take(2)
        .map(str::parse::<f64>)
        .sum::<Result<f64, _>>()?
        / TICKS_A_SECOND)
}

/// The most memory that a running process has had resident, in MiB.
pub fn peak_memory(process: u32) -> Result<f64> {
    let kib = proc_field(&format!("{process}/status"), "VmHWM")?;
    Ok(kib.trim_end_matches(" kB").parse::<f64>()? / 1024.0)
}

/// The value of a `name: value` line in a file under /proc.
pub fn proc_field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(Path::new("/proc").join(file))?;
    let field = text
        .lines()
        .filter_map(|line| line.split_once(':'))
        .find(|(key, _)| key.trim() == name);
    Ok(field
        .with_context(|| format!("no {name} in /proc/{file}"))?
        .1
        .trim()
        .to_owned())
}
