//! A PPC's schedules, and their text form.

use std::{fmt, sync::OnceLock};

use strew_schedules::Schedule;

use crate::Generator;

/// A PPC with the schedules that encode and decode it.
#[derive(Debug, Clone)]
pub struct Plan {
    generator: Generator,
    encode: Schedule,
    /// Filled on first use unless it was given, because a code can have thousands of share sets.
    decode: OnceLock<Vec<Schedule>>,
}

impl Plan {
    /// A plan that decodes as a [`Code`](crate::Code) without compiled kernels does.
    pub(crate) fn new(generator: Generator, encode: Schedule) -> Self {
        Self {
            generator,
            encode,
            decode: OnceLock::new(),
        }
    }

    /// Sets the schedule for each of [`Generator::share_sets`].
    pub(crate) fn with_decode(self, decode: Vec<Schedule>) -> Self {
        Self {
            decode: decode.into(),
            ..self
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

    /// One schedule for each of [`Generator::share_sets`]. The first call may have to find them
    /// all, which takes seconds for the widest codes; [`Plan::sample_decodes`] does not.
    pub fn decode(&self) -> &[Schedule] {
        self.decode.get_or_init(|| {
            let sets = self.generator.share_sets();
            sets.map(|have| self.generator.find_decode(&have)).collect()
        })
    }

    /// Up to `most` sets of k shares, evenly spread over [`Generator::share_sets`], each with the
    /// schedule that decodes it.
    ///
    /// ```
    /// use strew_codes::{Code, Family};
    ///
    /// let plan = Code::new(Family::Ppc, 2, 4, None)?.plan().unwrap();
    /// assert_eq!(plan.sample_decodes(2).len(), 2);
    /// assert_eq!(plan.sample_decodes(100).len(), 6);
    /// # Ok::<(), strew_codes::Error>(())
    /// ```
    pub fn sample_decodes(&self, most: usize) -> Vec<(Vec<usize>, Schedule)> {
        let sets: Vec<_> = self.generator.share_sets().collect();
        let count = most.min(sets.len());
        let decode = |index: usize| match self.decode.get() {
            Some(known) => known[index].clone(),
            None => self.generator.find_decode(&sets[index]),
        };
        // The sets are cut in `count` equal runs, and the middle one of each run is taken.
        (0..count)
            .map(|run| (2 * run + 1) * sets.len() / (2 * count))
            .map(|index| (sets[index].clone(), decode(index)))
            .collect()
    }

    /// The XORs of a decode, averaged over all of [`Plan::decode`].
    pub fn mean_decode_xors(&self) -> f64 {
        let decode = self.decode();
        let xors: usize = decode.iter().map(|schedule| schedule.steps().len()).sum();
        xors as f64 / decode.len() as f64
    }

    /// Writes the matrix and the schedule that encodes, as both files of the catalogue hold them.
    pub(crate) fn write_encoding(&self, out: &mut impl fmt::Write) -> fmt::Result {
        let code = &self.generator;
        writeln!(
            out,
            "code {}-of-{} privacy {}",
            code.k(),
            code.n(),
            code.privacy()
        )?;
        for rows in code.shares() {
            writeln!(out, "share {}", rows.join(" "))?;
        }
        write_schedule(out, "encode", &self.encode)
    }
}

impl PartialEq for Plan {
    fn eq(&self, other: &Self) -> bool {
        // Decodes that are yet to be found depend on the generator alone.
        let both_to_be_found = self.decode.get().is_none() && other.decode.get().is_none();
        self.generator == other.generator
            && self.encode == other.encode
            && (both_to_be_found || self.decode() == other.decode())
    }
}

impl Eq for Plan {}

/// Writes the plan as an entry of `catalogue.txt`.
impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.write_encoding(f)?;
        for (have, schedule) in self.generator.share_sets().zip(self.decode()) {
            write_schedule(f, &format!("decode {have:?}").replace(", ", ","), schedule)?;
        }
        Ok(())
    }
}

fn write_schedule(out: &mut impl fmt::Write, label: &str, schedule: &Schedule) -> fmt::Result {
    let proof = if schedule.is_optimal() {
        "optimal"
    } else {
        "heuristic"
    };
    write!(out, "{label} {proof}:")?;
    for [a, b] in schedule.steps() {
        write!(out, " {a}^{b}")?;
    }
    write!(out, " ->")?;
    for value in schedule.outputs() {
        write!(out, " {value}")?;
    }
    writeln!(out)
}
