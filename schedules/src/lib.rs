//! Matrices over GF(2), the search for short XOR schedules that compute them, and their execution
//! with SIMD.
//!
//! ```
//! use strew_schedules::{Matrix, Program, Schedule};
//!
//! let matrix = Matrix::parse(b"110\n111\n")?;
//! let schedule = Schedule::quick(&matrix);
//! assert_eq!(schedule.steps(), [[0, 1], [2, 3]]);
//!
//! let inputs = [[1; 64], [2; 64], [4; 64]];
//! let mut outputs = [[0; 64]; 2];
//! Program::new(&schedule, 1).run(inputs.iter().map(|i| &i[..]), outputs.iter_mut().map(|o| &mut o[..]));
//! assert_eq!(outputs, [[3; 64], [7; 64]]);
//! # Ok::<(), strew_schedules::Error>(())
//! ```
//!
//! Each module uses only those after it: `exec`, `schedule`, `matrix`, `error`, `limits`.
#![warn(missing_docs, unreachable_pub)]

mod error;
mod exec;
mod limits;
mod matrix;
mod schedule;

pub use error::Error;
pub use exec::{Cursor, Isa, Kernel, LINE, MAX_BLOCKS, Program, Unrolled};
pub use matrix::Matrix;
pub use schedule::Schedule;
