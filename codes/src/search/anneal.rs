//! Simulated annealing over bases: first on the count of ones, which is cheap, then on real
//! schedules.
//!
//! All arithmetic is in integers, so a seed gives the same walk everywhere.

use fastrand::Rng;
use strew_schedules::Schedule;

use super::bases::Bases;

/// The cost of one XOR. Costs are fixed-point numbers, because a mean over decodes needs fractions.
pub(super) const XOR: u64 = 1024;

/// How many decodes are scheduled to estimate the mean cost of all.
pub(super) const SAMPLED: usize = 20;

pub(super) struct Goal {
    pub(super) privacy: usize,
    /// The fewest ones that any row may have.
    pub(super) row_weight: usize,
    /// Whether parts of different blocks may be mixed. If not, a Cauchy code remains a Cauchy code.
    pub(super) mix_blocks: bool,
}

impl Goal {
    /// How far `bases` is from the goal, or 0 if it meets the goal.
    fn shortfall(&self, bases: &Bases) -> u64 {
        let exposed = bases
            .shares_needed()
            .map(|needed| (self.privacy + 1).saturating_sub(needed));
        let light = bases
            .rows
            .iter()
            .map(|row| self.row_weight.saturating_sub(row.count_ones() as usize));
        exposed.chain(light).sum::<usize>() as u64
    }
}

/// The cheapest bases that one round comes across, and their cost; `None` if none met the goal.
pub(super) fn round(start: Bases, goal: &Goal, rng: &mut Rng) -> Option<(u64, Bases)> {
    let columns = start.columns as u64;
    let sets = start.inverses.len() as u64;
    // Missing the goal must cost more than any one move can gain in ones.
    let penalty = 4 * columns * XOR;
    let steps = (50_000_000 / (sets * columns)).min(5000 * columns);
    let (_, light) = walk(start, goal, steps, columns * XOR / 2, rng, |bases| {
        Some(plain_cost(bases) + penalty * goal.shortfall(bases))
    })?;
    let steps = 3_000_000 / ((1 + sets.min(SAMPLED as u64)) * columns * columns);
    walk(light, goal, steps, XOR, rng, |bases| {
        (goal.shortfall(bases) == 0).then(|| scheduled_cost(bases))
    })
}

/// Tries random moves, and keeps each that raises the cost by at most a random allowance. The
/// allowance starts at about `temperature` and falls to 0. Returns the cheapest bases seen, with
/// their cost.
fn walk(
    mut bases: Bases,
    goal: &Goal,
    steps: u64,
    temperature: u64,
    rng: &mut Rng,
    cost_of: impl Fn(&Bases) -> Option<u64>,
) -> Option<(u64, Bases)> {
    let mut cost = cost_of(&bases)?;
    let mut best = (cost, bases.clone());
    for left in (0..steps).rev() {
        let moves = bases.random_moves(goal.mix_blocks, rng);
        bases.apply(&moves);
        let allowance = allowance(temperature, left, steps, rng);
        match cost_of(&bases) {
            Some(new) if new <= cost + allowance => cost = new,
            // The moves of one step commute, so the same order undoes them.
            _ => bases.apply(&moves),
        }
        if cost < best.0 {
            best = (cost, bases.clone());
        }
    }
    Some(best)
}

/// How much a move may raise the cost when `left` of a walk's `steps` remain.
pub(super) fn allowance(temperature: u64, left: u64, steps: u64, rng: &mut Rng) -> u64 {
    // The product of two draws has a long tail, as the exponential of true annealing does.
    rng.u64(..=4 * temperature * left / steps) * rng.u64(..256) / 256
}

fn plain_cost(bases: &Bases) -> u64 {
    let ones = |rows: &[u128]| {
        rows.iter()
            .map(|row| u64::from(row.count_ones()))
            .sum::<u64>()
            * XOR
    };
    ones(&bases.rows)
        + bases
            .inverses
            .iter()
            .map(|(_, rows)| ones(rows))
            .sum::<u64>()
            / bases.inverses.len() as u64
}

fn scheduled_cost(bases: &Bases) -> u64 {
    let xors = |rows: &[u128]| Schedule::quick(&bases.to_matrix(rows)).steps().len() as u64 * XOR;
    let sample = bases
        .inverses
        .iter()
        .step_by(bases.inverses.len().div_ceil(SAMPLED));
    xors(&bases.rows)
        + sample.clone().map(|(_, rows)| xors(rows)).sum::<u64>() / sample.len() as u64
}
