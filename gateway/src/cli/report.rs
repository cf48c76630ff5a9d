//! Prints a command's result, as text or as JSON.

use anyhow::Result;
use serde::Serialize;

use crate::terminal::{print, printable};

/// Whether a command that ran to its end found trouble. It decides the exit status.
pub enum Verdict {
    Fine,
    Trouble,
}

/// Prints `findings` as JSON, or the lines that `describe` makes of them.
pub fn report<T: Serialize>(
    findings: &T,
    json: bool,
    fine: bool,
    describe: fn(&T) -> Vec<String>,
) -> Result<Verdict> {
    if json {
        print(&serde_json::to_string_pretty(findings)?)?;
    } else {
        let lines: Vec<_> = describe(findings)
            .iter()
            .map(|line| printable(line))
            .collect();
        print(&lines.join("\n"))?;
    }
    Ok(if fine {
        Verdict::Fine
    } else {
        Verdict::Trouble
    })
}
