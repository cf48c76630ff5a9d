//! A PPC's schedules, and their text form.

use std::fmt;

use strew_schedules::{Matrix, Schedule};

use crate::Generator;

/// A PPC with the schedules that encode and decode it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Plan {
    generator: Generator,
    encode: Schedule,
    decode: Vec<Schedule>,
}

impl Plan {
    pub(crate) fn new(generator: Generator, encode: Schedule, decode: Vec<Schedule>) -> Self {
        Self {
            generator,
            encode,
            decode,
        }
    }

    /// Calls `schedule` for the generator matrix, and then for the inverse of each set of k shares.
    pub(crate) fn build(
        generator: Generator,
        mut schedule: impl FnMut(&Matrix) -> Schedule,
    ) -> Self {
        let encode = schedule(generator.matrix());
        let decode = generator
            .inverses()
            .map(|inverse| schedule(&inverse))
            .collect();
        Self {
            generator,
            encode,
            decode,
        }
    }

    /// The generator matrix.
    pub fn generator(&self) -> &Generator {
        &self.generator
    }

    /// The schedule that makes all n shares.
    pub fn encode(&self) -> &Schedule {
        &self.encode
    }

    /// One schedule for each of [`Generator::share_sets`].
    pub fn decode(&self) -> &[Schedule] {
        &self.decode
    }

    /// The XORs of a decode, averaged over all sets of k shares.
    pub fn mean_decode_xors(&self) -> f64 {
        self.decode
            .iter()
            .map(|schedule| schedule.steps().len())
            .sum::<usize>() as f64
            / self.decode.len() as f64
    }
}

/// Writes the plan as an entry of `catalogue.txt`.
impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let code = &self.generator;
        writeln!(
            f,
            "code {}-of-{} privacy {}",
            code.k(),
            code.n(),
            code.privacy()
        )?;
        code.shares()
            .iter()
            .try_for_each(|rows| writeln!(f, "share {}", rows.join(" ")))?;
        let decode = code
            .share_sets()
            .map(|have| format!("decode {have:?}").replace(", ", ","))
            .zip(&self.decode);
        for (label, schedule) in std::iter::once(("encode".to_owned(), &self.encode)).chain(decode)
        {
            write!(
                f,
                "{label} {}:",
                if schedule.is_optimal() {
                    "optimal"
                } else {
                    "heuristic"
                }
            )?;
            schedule
                .steps()
                .iter()
                .try_for_each(|[a, b]| write!(f, " {a}^{b}"))?;
            write!(f, " ->")?;
            schedule
                .outputs()
                .iter()
                .try_for_each(|value| write!(f, " {value}"))?;
            writeln!(f)?;
        }
        Ok(())
    }
}
