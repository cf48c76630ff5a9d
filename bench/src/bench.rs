//! What every scenario works with: the arguments, the binary to measure and the peers.

use std::path::PathBuf;

use anyhow::Result;

use crate::{
    arguments::{Arguments, Medium, selected},
    load::Load,
    process::Scratch,
    tools::Tools,
};

pub struct Bench {
    pub arguments: Arguments,
    pub strew: PathBuf,
    pub tools: Tools,
}

impl Bench {
    /// A new folder on the medium that was asked for, or else on the scenario's usual one.
    pub fn scratch(&self, usual: Medium) -> Result<Scratch> {
        Scratch::new(match self.arguments.on.unwrap_or(usual) {
            Medium::Tmpfs => &self.arguments.tmpfs,
            Medium::Disk => &self.arguments.disk,
        })
    }

    pub fn loads(&self, usual: &[Load]) -> Vec<Load> {
        selected(usual, &self.arguments.loads)
    }
}
