//! Schedules: lists of XORs that compute a matrix, and the search for short ones.

mod search;

use std::collections::HashMap;

use crate::{Error, Matrix};

/// A straight-line program of XORs.
///
/// Values are numbered inputs first, then one for each step. A step is the XOR of two earlier
/// values.
#[derive(Clone, PartialEq, Eq, Debug)]
pub struct Schedule {
    inputs: usize,
    steps: Vec<[usize; 2]>,
    outputs: Vec<usize>,
    optimal: bool,
}

impl Schedule {
    /// Restores a schedule that was found earlier. `optimal` is taken on trust.
    pub fn new(
        inputs: usize,
        steps: Vec<[usize; 2]>,
        outputs: Vec<usize>,
        optimal: bool,
    ) -> Result<Self, Error> {
        if ![inputs, outputs.len()]
            .iter()
            .all(|side| (1..=Matrix::MAX_SIDE).contains(side))
        {
            return Err(Error::Shape);
        }
        let operands = steps
            .iter()
            .zip(inputs..)
            .map(|(step, known)| (step[0].max(step[1]), known));
        let results = outputs.iter().map(|&value| (value, inputs + steps.len()));
        match operands
            .chain(results)
            .find(|(value, known)| value >= known)
        {
            Some((value, _)) => Err(Error::Undefined(value)),
            None => Ok(Self {
                inputs,
                steps,
                outputs,
                optimal,
            }),
        }
    }

    /// Computes every row on its own and shares nothing: the baseline that a search is measured
    /// against.
    pub fn plain(matrix: &Matrix) -> Self {
        let inputs = matrix.columns();
        let mut steps = Vec::new();
        let mut sum = |row| {
            crate::matrix::ones(row).reduce(|sum, column| {
                steps.push([sum, column]);
                inputs + steps.len() - 1
            })
        };
        let outputs = matrix.rows().iter().filter_map(|&row| sum(row)).collect();
        Self {
            inputs,
            steps,
            outputs,
            optimal: false,
        }
    }

    /// Builds a schedule from the XORs that a search found. Each operand is given as the set of
    /// inputs that it sums, and must be an input or the result of an earlier XOR.
    ///
    /// Repeated and unused XORs are dropped. The rest are put just before their first use, which
    /// keeps few values alive at a time.
    fn assemble(matrix: &Matrix, xors: &[[u128; 2]]) -> Self {
        let inputs = matrix.columns();
        let mut recipes = HashMap::new();
        for &[a, b] in xors {
            recipes.entry(a ^ b).or_insert([a, b]);
        }
        let mut numbers: HashMap<u128, usize> =
            (0..inputs).map(|column| (1 << column, column)).collect();
        let mut steps = Vec::new();
        let mut wanted: Vec<_> = matrix.rows().iter().rev().copied().collect();
        while let Some(value) = wanted.pop() {
            if numbers.contains_key(&value) {
                continue;
            }
            let [a, b] = recipes[&value];
            if let (Some(&a), Some(&b)) = (numbers.get(&a), numbers.get(&b)) {
                numbers.insert(value, inputs + steps.len());
                steps.push([a.min(b), a.max(b)]);
            } else {
                wanted.extend([value, b, a]);
            }
        }
        Self {
            inputs,
            steps,
            outputs: matrix.rows().iter().map(|row| numbers[row]).collect(),
            optimal: false,
        }
    }

    /// The number of inputs.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// The two operands of each XOR.
    pub fn steps(&self) -> &[[usize; 2]] {
        &self.steps
    }

    /// For each row of the matrix, the number of the value that computes it.
    pub fn outputs(&self) -> &[usize] {
        &self.outputs
    }

    /// Whether it is proven that no shorter schedule exists.
    pub fn is_optimal(&self) -> bool {
        self.optimal
    }

    /// Whether the outputs are exactly the rows of `matrix`.
    pub fn computes(&self, matrix: &Matrix) -> bool {
        let values = self.values();
        self.inputs == matrix.columns()
            && self
                .outputs
                .iter()
                .map(|&output| &values[output])
                .eq(matrix.rows())
    }

    /// The matrix that the schedule computes. Fails if an output is always zero.
    pub fn matrix(&self) -> Result<Matrix, Error> {
        let values = self.values();
        let rows = self.outputs.iter().map(|&output| values[output]);
        Matrix::new(self.inputs, rows.collect())
    }

    /// Each value as the set of inputs that it is the XOR of.
    fn values(&self) -> Vec<u128> {
        let mut values: Vec<u128> = (0..self.inputs).map(|column| 1 << column).collect();
        for &[a, b] in &self.steps {
            values.push(values[a] ^ values[b]);
        }
        values
    }
}
