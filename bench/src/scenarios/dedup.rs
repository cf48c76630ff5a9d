//! What successive tar files of a source tree take in Strew and in restic, both with their default
//! settings.

use std::{
    fs::{self, File},
    ops::RangeInclusive,
    path::{self, PathBuf},
};

use anyhow::{Context, Result};

use crate::{
    arguments::Medium,
    bench::Bench,
    client::{BUCKET, KEY_ID, REGION, SECRET},
    process::{Scratch, output},
    report::{number, table},
    strew::{BACKENDS, NEEDED, Settings, Strew},
};

/// Django 5.2.1 to 5.2.10.
const RELEASES: RangeInclusive<u32> = 1..=10;

pub fn run(bench: &Bench) -> Result<()> {
    let scratch = bench.scratch(Medium::Tmpfs)?;
    let series = if bench.arguments.tars.is_empty() {
        let (published, repacked) = RELEASES
            .map(|patch| unpack(bench, &scratch, &format!("5.2.{patch}")))
            .collect::<Result<_>>()?;
        vec![
            ("As backups of one folder", repacked),
            ("As published", published),
        ]
    } else {
        vec![(
            "The files given",
            bench
                .arguments
                .tars
                .iter()
                .map(path::absolute)
                .collect::<Result<Vec<_>, _>>()?,
        )]
    };

    let mut rows = Vec::new();
    for (name, tars) in series {
        eprintln!("dedup: {name}");
        let length = |tar: &PathBuf| {
            Ok(fs::metadata(tar)
                .with_context(|| tar.display().to_string())?
                .len())
        };
        let input = tars.iter().map(length).sum::<Result<u64>>()? as f64 / 1e6;
        let restic = in_restic(bench, &tars)?;
        for (sent, cutoff) in [("one PUT each", "5G"), ("in 8 MiB parts", "8M")] {
            let strew = in_strew(bench, &tars, cutoff)?;
            rows.push(
                [
                    vec![format!("{name}, {sent}")],
                    [input, restic, strew, strew / restic].map(number).into(),
                ]
                .concat(),
            );
        }
    }
    table(
        "Stored bytes, redundancy aside",
        &["", "Tar files, MB", "restic, MB", "Strew, MB", "Ratio"],
        rows,
    );
    Ok(())
}

/// A release as two tar files. As published, every header differs from the last release's, by the
/// version in its path and by its time. Repacked, as in backups of one folder, only the changed
/// files differ.
fn unpack(bench: &Bench, scratch: &Scratch, version: &str) -> Result<(PathBuf, PathBuf)> {
    let [published, repacked] =
        ["published", "repacked"].map(|kind| scratch.path.join(format!("{kind}-{version}.tar")));
    let tree = scratch.path.join("tree");
    output(
        scratch
            .command("gzip")
            .arg("-dc")
            .arg(bench.tools.django(version)?)
            .stdout(File::create(&published)?),
    )?;
    fs::create_dir(&tree)?;
    output(
        scratch
            .command("tar")
            .args(["-C", "tree", "--strip-components=1", "-xf"])
            .arg(&published),
    )?;
    output(
        scratch
            .command("tar")
            .args(["--sort=name", "--mtime=@0", "--owner=0", "--group=0", "-cf"])
            .arg(&repacked)
            .arg("tree"),
    )?;
    fs::remove_dir_all(tree)?;
    Ok((published, repacked))
}

/// The MB of a repository with a snapshot of each file.
fn in_restic(bench: &Bench, tars: &[PathBuf]) -> Result<f64> {
    let binary = bench.tools.restic()?;
    let scratch = bench.scratch(Medium::Tmpfs)?;
    let restic = |name| {
        let mut command = scratch.command(&binary);
        command
            .env("RESTIC_PASSWORD", SECRET)
            .args(["--repo", "repository", "--quiet", name]);
        command
    };
    output(&mut restic("init"))?;
    for tar in tars {
        output(restic("backup").arg(tar))?;
    }
    Ok(scratch.bytes_in("repository") as f64 / 1e6)
}

/// The MB of all that is on the backends, journal and padding included, less the code's redundancy.
fn in_strew(bench: &Bench, tars: &[PathBuf], multipart_above: &str) -> Result<f64> {
    let strew = Strew::init(bench, Medium::Tmpfs)?;
    let server = strew.serve(Settings::default())?;
    let options = format!(
        "--s3-provider Other --s3-endpoint http://127.0.0.1:{} --s3-region {REGION} \
         --s3-access-key-id {KEY_ID} --s3-secret-access-key {SECRET} --s3-no-check-bucket \
         --s3-chunk-size 8M --s3-upload-cutoff {multipart_above}",
        server.port
    );
    for (index, tar) in tars.iter().enumerate() {
        let mut rclone = strew.scratch.command(bench.tools.rclone()?);
        rclone
            .args(options.split(' '))
            .arg("copyto")
            .arg(tar)
            .arg(format!(":s3:{BUCKET}/{index}.tar"));
        server.blame(output(&mut rclone))?;
    }
    server.stop()?;
    Ok(strew.scratch.bytes_in("backends") as f64 / 1e6 * NEEDED as f64 / BACKENDS as f64)
}
