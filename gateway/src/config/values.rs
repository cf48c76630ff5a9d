//! Sizes, times, secrets and paths, as people write them.

use std::{
    fmt,
    path::{Component, Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;

/// Text that is never printed.
#[derive(Clone, PartialEq, Deserialize)]
#[serde(from = "String")]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// A size in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let size = text
            .trim()
            .parse::<bytesize::ByteSize>()
            .ok()
            .filter(|size| size.0 <= 1 << 60);
        size.map(|size| Self(size.0))
            .ok_or("expected a size of at most 1 EiB, such as \"512MiB\" or \"1.5TB\"")
    }
}

/// A duration of at most ten years, so that adding it to a time cannot overflow.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Span(pub Duration);

impl TryFrom<String> for Span {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let span = humantime::parse_duration(text.trim())
            .ok()
            .filter(|span| *span <= Duration::from_hours(3653 * 24));
        span.map(Self).ok_or(
            "expected a time of at most 10 years, with its unit, such as \"90s\", \"1h\" or \
             \"30d\"",
        )
    }
}

/// Resolves `path` against `folder`, to an absolute path without `.` or `..`. The path need not
/// exist.
pub fn resolve(folder: &Path, path: &Path) -> Result<PathBuf> {
    let text = path.to_string_lossy();
    ensure!(!text.is_empty(), "a path is empty");
    ensure!(
        !text.contains(|c: char| c.is_control() || c == '\\'),
        "write the path {text:?} with forward slashes"
    );
    let whole = match path.strip_prefix("~") {
        Ok(rest) => std::env::home_dir()
            .context("there is no home folder for `~`")?
            .join(rest),
        Err(_) => folder.join(path),
    };
    let mut resolved = PathBuf::new();
    for component in whole.components() {
        if component == Component::ParentDir {
            // After a symbolic link, `..` is the parent of the link's target.
            resolved = resolved.canonicalize().unwrap_or(resolved);
            resolved.pop();
        } else {
            resolved.push(component);
        }
    }
    Ok(resolved)
}
