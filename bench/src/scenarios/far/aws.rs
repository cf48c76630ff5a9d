//! The AWS CLI with its default settings, and the files that it copies.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
    process::Stdio,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};

use crate::{
    bench::Bench,
    client::{BUCKET, KEY_ID, REGION, SECRET},
    data::{self, BLOCK},
    process::{Scratch, output},
};

/// The limit for a copy that is expected to succeed.
pub const PATIENCE: Duration = Duration::from_hours(12);

pub struct Outcome {
    pub took: Duration,
    /// Why the copy failed, if it did.
    pub failure: Option<String>,
}

impl Outcome {
    /// The time that the copy took, or its failure as an error.
    pub fn success(self) -> Result<Duration> {
        match self.failure {
            Some(failure) => bail!("the AWS CLI failed: {failure}"),
            None => Ok(self.took),
        }
    }
}

/// Copies a folder of `scratch` to the root of the bucket at `port`. Gives up after `limit`.
pub fn upload(
    bench: &Bench,
    scratch: &Scratch,
    folder: &str,
    port: u16,
    limit: Duration,
) -> Result<Outcome> {
    let arguments = ["--recursive", folder, &format!("s3://{BUCKET}/")];
    copy(bench, scratch, &arguments, port, limit)
}

/// Copies an object to a file in `scratch`, and checks every byte of that.
pub fn download(bench: &Bench, scratch: &Scratch, key: &str, size: u64, port: u16) -> Result<()> {
    let arguments = [&format!("s3://{BUCKET}/{key}"), "download"];
    copy(bench, scratch, &arguments, port, PATIENCE)?.success()?;
    write_file(&scratch.path.join("expected"), key, size)?;
    let mut compare = scratch.command("cmp");
    output(compare.args(["download", &format!("expected/{key}")])).context("wrong bytes")?;
    Ok(())
}

fn copy(
    bench: &Bench,
    scratch: &Scratch,
    arguments: &[&str],
    port: u16,
    limit: Duration,
) -> Result<Outcome> {
    let log = scratch.path.join("aws.log");
    let mut command = scratch.command(bench.tools.aws()?);
    command
        .args(["s3", "cp", "--only-show-errors"])
        .args(arguments)
        .args(["--endpoint-url", &format!("http://127.0.0.1:{port}")])
        .env("AWS_ACCESS_KEY_ID", KEY_ID)
        .env("AWS_SECRET_ACCESS_KEY", SECRET)
        .env("AWS_DEFAULT_REGION", REGION)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(File::create(&log)?);
    let start = Instant::now();
    let mut child = command.spawn().context("cannot start the AWS CLI")?;
    let failure = loop {
        match child.try_wait()? {
            Some(status) if status.success() => break None,
            Some(status) => break Some(format!("{status}: {}", fs::read_to_string(&log)?.trim())),
            None if start.elapsed() > limit => {
                child.kill()?;
                child.wait()?;
                break Some("it did not finish in time".into());
            }
            None => thread::sleep(Duration::from_millis(10)),
        }
    };
    Ok(Outcome {
        took: start.elapsed(),
        failure,
    })
}

/// Writes the content that the benchmark's client expects of the object `key`.
pub fn write_file(folder: &Path, key: &str, size: u64) -> Result<()> {
    fs::create_dir_all(folder)?;
    let mut file = File::create(folder.join(key))?;
    let mut block = vec![0; BLOCK];
    for (number, start) in (0..).zip((0..size).step_by(BLOCK)) {
        let block = &mut block[..(size - start).min(BLOCK as u64) as usize];
        data::fill(key, number, block);
        file.write_all(block)?;
    }
    Ok(())
}
