//! The aws-chunked encoding, decoded without buffering a chunk.
//!
//! Data is passed on before its chunk's signature is known. That is safe because nothing is
//! committed until the whole body has been verified.

use bytes::{Buf, Bytes};
use ring::digest::{Context, SHA256, digest};

use super::sigv4::{ALGORITHM, SigV4, SigningKey};
use crate::{
    access::Keyring,
    s3::error::{Error, Result, refusal, require},
};

/// The largest signed chunk, which bounds the data that is accepted before its signature is
/// checked. Unsigned chunks have no limit, because the SDK for Go sends a whole object as one.
const SIGNED_CHUNK_BYTES: u64 = 16 << 20;
const LINE_BYTES: usize = 256;
const TRAILER_LINES: usize = 16;
const SHA256_OF_NOTHING: &str = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

#[derive(Debug, PartialEq, Eq)]
pub enum Piece {
    Data(Bytes),
    /// The signature of the data since the last one.
    Signature(String),
}

/// The fields after the last chunk, with their names in lower case.
pub type Trailer = Vec<(String, String)>;

pub struct Decoder {
    signed: bool,
    /// The part of the declared length that no chunk header has accounted for yet.
    unclaimed: u64,
    state: State,
    line: Vec<u8>,
    signature: Option<String>,
    trailer: Trailer,
}

#[derive(Clone, Copy)]
enum State {
    Header,
    Data { left: u64 },
    AfterData,
    Trailer { lines: usize },
}

impl Decoder {
    pub fn new(signed: bool, decoded_length: u64) -> Self {
        let state = State::Header;
        Self {
            signed,
            unclaimed: decoded_length,
            state,
            line: Vec::new(),
            signature: None,
            trailer: Vec::new(),
        }
    }

    /// Takes the next piece off `input`. `None` means that all of `input` is used up.
    pub fn next(&mut self, input: &mut Bytes) -> Result<Option<Piece>> {
        while !input.is_empty() {
            if let State::Data { left } = self.state {
                let data = input.split_to(left.min(input.len() as u64) as usize);
                let left = left - data.len() as u64;
                self.state = if left == 0 {
                    State::AfterData
                } else {
                    State::Data { left }
                };
                return Ok(Some(Piece::Data(data)));
            }
            match input.get_u8() {
                b'\n' => {
                    if let Some(signature) = self.end_line()? {
                        return Ok(Some(Piece::Signature(signature)));
                    }
                }
                _ if self.line.len() == LINE_BYTES => return Err(malformed("a line is too long")),
                byte => self.line.push(byte),
            }
        }
        Ok(None)
    }

    /// Checks that the body ended properly, and returns its trailer.
    pub fn finish(self) -> Result<Trailer> {
        let complete = matches!(self.state, State::Trailer { .. }) && self.line.is_empty();
        require!(
            complete,
            IncompleteBody,
            "the aws-chunked body ends before its last chunk or within its trailer"
        );
        Ok(self.trailer)
    }

    /// Returns the chunk's signature if the line ends a signed chunk.
    fn end_line(&mut self) -> Result<Option<String>> {
        let line = std::mem::take(&mut self.line);
        let line = str::from_utf8(&line)
            .map_err(|_| malformed("a line is not text"))?
            .trim_end_matches('\r');
        self.state = match self.state {
            State::Header => self.begin_chunk(line)?,
            State::AfterData if line.is_empty() => State::Header,
            State::AfterData | State::Data { .. } => {
                return Err(malformed("a chunk is longer than it says"));
            }
            State::Trailer {
                lines: TRAILER_LINES,
            } => return Err(malformed("the trailer has too many lines")),
            State::Trailer { lines } => {
                if !line.is_empty() {
                    let (name, value) = line
                        .split_once(':')
                        .ok_or_else(|| malformed("a trailer lacks its colon"))?;
                    self.trailer
                        .push((name.to_ascii_lowercase(), value.trim().to_owned()));
                }
                State::Trailer { lines: lines + 1 }
            }
        };
        Ok(self
            .signature
            .take_if(|_| !matches!(self.state, State::Data { .. })))
    }

    fn begin_chunk(&mut self, line: &str) -> Result<State> {
        let (size, extension) = line.split_once(';').unwrap_or((line, ""));
        let size = u64::from_str_radix(size, 16)
            .map_err(|_| malformed("a chunk's size is not hexadecimal"))?;
        if self.signed {
            let signature = extension.strip_prefix("chunk-signature=");
            self.signature = Some(
                signature
                    .ok_or_else(|| malformed("a chunk lacks its signature"))?
                    .to_owned(),
            );
            require!(
                size <= SIGNED_CHUNK_BYTES,
                EntityTooLarge,
                "a signed chunk is at most 16 MiB"
            );
        }
        let fits = if size == 0 {
            self.unclaimed == 0
        } else {
            size <= self.unclaimed
        };
        require!(
            fits,
            IncompleteBody,
            "the chunks do not add up to x-amz-decoded-content-length"
        );
        self.unclaimed -= size;
        Ok(if size == 0 {
            State::Trailer { lines: 0 }
        } else {
            State::Data { left: size }
        })
    }
}

fn malformed(how: &str) -> Error {
    refusal!(InvalidRequest, "the body is not valid aws-chunked: {how}")
}

/// Verifies the signatures of chunks, each of which also signs the one before.
pub struct SignatureChain {
    key: SigningKey,
    date_and_scope: String,
    previous: String,
    data: Context,
}

impl SignatureChain {
    pub fn new(keys: &Keyring, seed: &SigV4<'_>) -> Result<Self> {
        let date_and_scope = format!("{}\n{}", seed.date, seed.scope);
        let key = seed.signing_key(keys)?;
        let previous = seed.signature.to_owned();
        Ok(Self {
            key,
            date_and_scope,
            previous,
            data: Context::new(&SHA256),
        })
    }

    pub fn update(&mut self, piece: &Piece) -> Result {
        match piece {
            Piece::Data(data) => self.data.update(data),
            Piece::Signature(signature) => {
                let data =
                    hex::encode(std::mem::replace(&mut self.data, Context::new(&SHA256)).finish());
                self.verify(
                    "PAYLOAD",
                    &format!("{SHA256_OF_NOTHING}\n{data}"),
                    signature,
                )?;
                self.previous.clone_from(signature);
            }
        }
        Ok(())
    }

    pub fn verify_trailer(&self, trailer: &Trailer) -> Result {
        let (signatures, mut fields): (Vec<_>, Vec<_>) = trailer
            .iter()
            .partition(|(name, _)| name == "x-amz-trailer-signature");
        fields.sort();
        let fields: String = fields
            .iter()
            .map(|(name, value)| format!("{name}:{value}\n"))
            .collect();
        let signature = signatures.first().map_or("", |(_, signature)| signature);
        self.verify(
            "TRAILER",
            &hex::encode(digest(&SHA256, fields.as_bytes())),
            signature,
        )
    }

    fn verify(&self, kind: &str, hashes: &str, signature: &str) -> Result {
        self.key.verify(
            &format!(
                "{ALGORITHM}-{kind}\n{}\n{}\n{hashes}",
                self.date_and_scope, self.previous
            ),
            signature,
        )
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    /// The payload, with each signature in brackets where it came, and the trailer.
    fn decode(wire: &[u8], step: usize, signed: bool, length: usize) -> Result<(Vec<u8>, Trailer)> {
        let mut decoder = Decoder::new(signed, length as u64);
        let mut output = Vec::new();
        for frame in wire.chunks(step) {
            let mut frame = Bytes::copy_from_slice(frame);
            while let Some(piece) = decoder.next(&mut frame)? {
                match piece {
                    Piece::Data(data) => output.extend(data),
                    Piece::Signature(signature) => output.extend(format!("[{signature}]").bytes()),
                }
            }
        }
        Ok((output, decoder.finish()?))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn framing_does_not_matter_and_a_cut_is_noticed(chunks in vec(vec(any::<u8>(), 1..40), 0..4), step in 1..90usize) {
            let mut wire = Vec::new();
            let mut expected = Vec::new();
            for (index, chunk) in chunks.iter().enumerate() {
                wire.extend([format!("{:x};chunk-signature={index}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
                expected.extend([chunk, format!("[{index}]").as_bytes()].concat());
            }
            wire.extend(b"0;chunk-signature=end\r\n");
            expected.extend(b"[end]");
            let length = chunks.concat().len();
            for cut in 0..wire.len() {
                prop_assert!(decode(&wire[..cut], step, true, length).is_err());
            }
            wire.extend(b"Name: value\r\n\r\n");
            prop_assert_eq!(decode(&wire, step, true, length).unwrap(), (expected, vec![("name".into(), "value".into())]));
            prop_assert!(decode(&wire, step, true, length + 1).is_err());
        }

        #[test]
        fn nothing_yields_other_than_the_declared_length(wire in "([0-3x;:]{0,3}\r?\n){0,8}", length in 0..4usize) {
            if let Ok((output, _)) = decode(wire.as_bytes(), 3, false, length) {
                prop_assert_eq!(output.len(), length);
            }
        }
    }
}
