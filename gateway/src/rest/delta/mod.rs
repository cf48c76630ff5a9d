//! The body of an upload that names chunks in place of sending them. It is lines of text, so a
//! shell can write it:
//!
//! ```text
//! strew-delta 1
//! from photos trips%2Fcat.raw
//! chunk 0 5d1c…
//! data 5
//! hello
//! chunk 131072 9e07…
//! ```
//!
//! Exactly as many bytes follow a `data` line as it says. Empty lines are ignored.

#[cfg(test)]
mod tests;

use bytes::{Buf, Bytes};
use percent_encoding::percent_decode_str;

use super::{
    extract::decimal,
    model::{ChunkName, escape},
};

/// Marks a tus PATCH as a delta.
pub const MEDIA_TYPE: &str = "application/vnd.strew.delta";
/// The first line.
pub const HEADER: &str = "strew-delta 1\n";
/// The most lines in one delta.
pub const LINES: u64 = 1 << 20;
/// Room for the longest key with every byte escaped.
const LINE_BYTES: usize = 4096;

/// What a delta says to do next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// Look for the chunks that follow in this object.
    From {
        bucket: String,
        key: String,
        version: Option<String>,
    },
    /// Append this chunk.
    Chunk(ChunkName),
    /// Append these bytes. The parser gives those of one `data` line as they arrive, in any number
    /// of steps.
    Data(Bytes),
}

impl Step {
    pub fn write(&self, delta: &mut Vec<u8>) {
        let line = match self {
            Self::From {
                bucket,
                key,
                version: None,
            } => format!("from {bucket} {}\n", escape(key)),
            Self::From {
                bucket,
                key,
                version: Some(version),
            } => format!("from {bucket} {} {version}\n", escape(key)),
            Self::Chunk(ChunkName { offset, id }) => format!("chunk {offset} {id}\n"),
            Self::Data(bytes) => format!("data {}\n", bytes.len()),
        };
        delta.extend_from_slice(line.as_bytes());
        if let Self::Data(bytes) = self {
            delta.extend_from_slice(bytes);
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} of the delta: {fault}")]
pub struct Malformed {
    line: u64,
    fault: &'static str,
}

/// Parses a delta that arrives in pieces of any size. It keeps at most one line, and copies no
/// data.
#[derive(Default)]
pub struct Parser {
    /// Whole lines so far.
    lines: u64,
    partial: Vec<u8>,
    /// The bytes that the last `data` line promised and that have not arrived yet.
    data_left: u64,
}

impl Parser {
    /// Takes the next step from the front of `input`. Returns `None` once `input` is empty.
    pub fn next(&mut self, input: &mut Bytes) -> Result<Option<Step>, Malformed> {
        while !input.is_empty() {
            if self.data_left > 0 {
                let data = input.split_to(self.data_left.min(input.len() as u64) as usize);
                self.data_left -= data.len() as u64;
                return Ok(Some(Step::Data(data)));
            }
            let room = &input[..input.len().min(LINE_BYTES - self.partial.len())];
            let taken = room
                .iter()
                .position(|&byte| byte == b'\n')
                .map_or(room.len(), |end| end + 1);
            self.partial.extend_from_slice(&room[..taken]);
            input.advance(taken);
            if self.partial.ends_with(b"\n") {
                let line = std::mem::take(&mut self.partial);
                let step = self.line(&line).map_err(|fault| self.malformed(fault))?;
                self.lines += 1;
                if step.is_some() {
                    return Ok(step);
                }
            } else if self.partial.len() == LINE_BYTES {
                return Err(self.malformed("a line is at most 4096 bytes"));
            }
        }
        Ok(None)
    }

    /// Checks that the delta may end here.
    pub fn finish(&self) -> Result<(), Malformed> {
        let whole = self.lines > 0 && self.partial.is_empty() && self.data_left == 0;
        if whole {
            Ok(())
        } else {
            Err(self.malformed("the body ends before the line or its data does"))
        }
    }

    fn line(&mut self, line: &[u8]) -> Result<Option<Step>, &'static str> {
        match self.lines {
            0 if line == HEADER.as_bytes() => return Ok(None),
            0 => return Err("a delta starts with `strew-delta 1`"),
            LINES => {
                return Err(
                    "a delta has at most 1048576 lines; send a longer one in several tus requests",
                );
            }
            _ => {}
        }
        let number = |word| decimal(word).ok_or("a size or an offset is a decimal number");
        let words: Vec<_> = str::from_utf8(line)
            .map_err(|_| "a line is UTF-8")?
            .split_ascii_whitespace()
            .collect();
        Ok(match words[..] {
            [] => None,
            ["data", size] => {
                self.data_left = number(size)?;
                None
            }
            ["chunk", offset, id] => Some(Step::Chunk(ChunkName {
                offset: number(offset)?,
                id: id.parse()?,
            })),
            ["from", bucket, key] | ["from", bucket, key, _] => Some(Step::From {
                bucket: bucket.into(),
                key: percent_decode_str(key)
                    .decode_utf8()
                    .map_err(|_| "a key is UTF-8")?
                    .into(),
                version: words.get(3).map(|&version| version.into()),
            }),
            _ => {
                return Err(
                    "expected `from <bucket> <key> [<version>]`, `chunk <offset> <id>` or `data \
                     <size>`",
                );
            }
        })
    }

    fn malformed(&self, fault: &'static str) -> Malformed {
        Malformed {
            line: self.lines + 1,
            fault,
        }
    }
}
