//! What a command line names: a local path, or `strew://bucket/key`.

use std::{ffi::OsString, fmt, path::PathBuf};

use anyhow::{Result, bail, ensure};
use clap::builder::{OsStringValueParser, TypedValueParser, ValueParser, ValueParserFactory};

use crate::rest::model::escape;

/// An object, or a prefix. The key is taken as it is written, with no escapes.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Address {
    pub bucket: String,
    pub key: String,
}

impl Address {
    pub fn parse(text: &str) -> Result<Self> {
        let Some(rest) = text.strip_prefix("strew://") else {
            bail!("an address looks like strew://bucket/key")
        };
        let (bucket, key) = rest.split_once('/').unwrap_or((rest, ""));
        let plain = bucket
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-".contains(&byte));
        ensure!(
            plain && bucket.len() >= 3,
            "{bucket:?} is not the name of a bucket"
        );
        Ok(Self {
            bucket: bucket.into(),
            key: key.into(),
        })
    }

    /// The object's path under one of a bucket's collections, such as `objects`.
    pub fn route(&self, collection: &str) -> String {
        format!(
            "/buckets/{}/{collection}/{}",
            self.bucket,
            escape(&self.key)
        )
    }

    pub fn is_folder(&self) -> bool {
        self.key.is_empty() || self.key.ends_with('/')
    }

    /// The address of `name` inside this folder.
    pub fn join(&self, name: &str) -> Self {
        let slash = if self.is_folder() { "" } else { "/" };
        Self {
            bucket: self.bucket.clone(),
            key: format!("{}{slash}{name}", self.key),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "strew://{}/{}", self.bucket, self.key)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Local(PathBuf),
    Remote(Address),
    /// Standard input or output.
    Standard,
}

impl Location {
    fn parse(argument: OsString) -> Result<Self> {
        let scheme = argument
            .to_string_lossy()
            .split_once("://")
            .map(|(scheme, _)| scheme.to_owned());
        Ok(match (scheme, argument.to_str()) {
            (_, Some("-")) => Self::Standard,
            // Any other scheme is an error. Treated as a path, a mistyped s3://… would become a
            // local folder.
            (Some(scheme), text) if !scheme.contains('/') => {
                Self::Remote(Address::parse(text.unwrap_or_default())?)
            }
            _ => Self::Local(argument.into()),
        })
    }
}

impl ValueParserFactory for Location {
    type Parser = ValueParser;

    fn value_parser() -> ValueParser {
        OsStringValueParser::new().try_map(Self::parse).into()
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::Remote(address) => address.fmt(f),
            Self::Standard => f.write_str("-"),
        }
    }
}

/// Refuses a copy in which neither side is at the gateway.
pub fn check_pair(source: &Location, destination: &Location) -> Result<()> {
    let remote = [source, destination]
        .iter()
        .any(|location| matches!(location, Location::Remote(_)));
    ensure!(
        remote,
        "the source or the destination must be an address such as strew://bucket/key"
    );
    Ok(())
}
