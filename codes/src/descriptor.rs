//! The stored form of a code.
//!
//! | Bytes | Meaning |
//! |---|---|
//! | 1 | version: 1 |
//! | 1 | family: 0 for PPC, 1 for Reed-Solomon |
//! | 1, 1 | k, n |
//! | 1 | PPC only: w, the rows of a share |
//! | n w ceil(k w / 8) | PPC only: the rows, share by share; column 0 is the lowest bit of a row's first byte |

use strew_schedules::Matrix;

use crate::{Error, Generator, shape::check_shape};

const VERSION: u8 = 1;
const PPC: u8 = 0;
const REED_SOLOMON: u8 = 1;

pub(crate) enum Descriptor {
    /// The shape is valid, but the matrix is not yet known to be a code.
    Ppc {
        k: usize,
        n: usize,
        matrix: Matrix,
    },
    ReedSolomon {
        k: usize,
        n: usize,
    },
}

pub(crate) fn write_reed_solomon(k: usize, n: usize) -> Vec<u8> {
    vec![VERSION, REED_SOLOMON, k as u8, n as u8]
}

pub(crate) fn write_ppc(generator: &Generator) -> Vec<u8> {
    let matrix = generator.matrix();
    let rows = matrix.rows().iter().flat_map(|row| {
        row.to_le_bytes()
            .into_iter()
            .take(matrix.columns().div_ceil(8))
    });
    [
        VERSION,
        PPC,
        generator.k() as u8,
        generator.n() as u8,
        generator.width() as u8,
    ]
    .into_iter()
    .chain(rows)
    .collect()
}

pub(crate) fn read(bytes: &[u8]) -> Result<Descriptor, Error> {
    match *bytes {
        [version, ..] if version != VERSION => Err(Error::Version(version)),
        [_, REED_SOLOMON, k, n] => Ok(Descriptor::ReedSolomon {
            k: k.into(),
            n: n.into(),
        }),
        [_, PPC, k, n, width, ref rows @ ..] => read_ppc(k.into(), n.into(), width.into(), rows),
        [_, family, ..] if ![PPC, REED_SOLOMON].contains(&family) => {
            Err(Error::Descriptor("the family is unknown"))
        }
        _ => Err(Error::Descriptor("its length is wrong")),
    }
}

fn read_ppc(k: usize, n: usize, width: usize, rows: &[u8]) -> Result<Descriptor, Error> {
    check_shape(k, n)?;
    if width == 0 || n * width > Matrix::MAX_SIDE {
        return Err(Error::Descriptor("the number of rows is out of range"));
    }
    let row_len = (k * width).div_ceil(8);
    if rows.len() != n * width * row_len {
        return Err(Error::Descriptor("its length is wrong"));
    }
    let rows = rows.chunks(row_len).map(|row| {
        row.iter()
            .rfold(0, |row, &byte| row << 8 | u128::from(byte))
    });
    let matrix = Matrix::new(k * width, rows.collect())
        .map_err(|_| Error::Descriptor("a row is empty or too wide"))?;
    Ok(Descriptor::Ppc { k, n, matrix })
}
