//! The last blocks of a message, which MD5 and SHA-1 build alike.

/// What both hashes compress at a time.
pub(crate) type Block = [u8; 64];

/// The bytes after a message's last whole block, a one bit, zeros, and the message's length.
pub(crate) struct Padded {
    blocks: [Block; 2],
    count: usize,
}

impl Padded {
    /// `rest` is shorter than a block. `bits` is the length of the whole message, in the hash's
    /// byte order.
    pub(crate) fn new(rest: &[u8], bits: [u8; 8]) -> Self {
        let mut blocks = [[0; 64]; 2];
        let count = (rest.len() + 1 + bits.len()).div_ceil(64);
        blocks[0][..rest.len()].copy_from_slice(rest);
        blocks[0][rest.len()] = 0x80;
        blocks[count - 1][56..].copy_from_slice(&bits);
        Self { blocks, count }
    }

    pub(crate) fn blocks(&self) -> &[Block] {
        &self.blocks[..self.count]
    }
}
