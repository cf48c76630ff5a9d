//! Every code of the form studied by Jin et al., where there are few enough to list.

use strew_schedules::Matrix;

use crate::{Error, Generator};

/// Every set of k+1 rows of weight 3 or more that is a k-of-(k+1) code of privacy degree 2, for k
/// up to 6.
pub fn paper_codes(k: usize) -> Result<Vec<Generator>, Error> {
    if !(2..=6).contains(&k) {
        return Err(Error::NotFound(format!(
            "all codes can be listed for k from 2 to 6, not {k}"
        )));
    }
    let mut codes = Vec::new();
    extend(k, &mut Vec::new(), &mut codes);
    Ok(codes)
}

/// Adds to `codes` every code that starts with `rows`. Rows are chosen in ascending order, so each
/// set comes up once, and the last row is the XOR of the others.
fn extend(k: usize, rows: &mut Vec<u128>, codes: &mut Vec<Generator>) {
    if rows.len() > k {
        codes.extend(
            Matrix::new(k, rows.clone())
                .ok()
                .and_then(|matrix| Generator::new(k, k + 1, matrix).ok()),
        );
        return;
    }
    let sum = rows.iter().fold(0, |sum, row| sum ^ row);
    let least = rows.last().map_or(0, |last| last + 1);
    for row in if rows.len() == k {
        least.max(sum)..sum + 1
    } else {
        least..1 << k
    } {
        if row.count_ones() >= 3 && rows.iter().all(|other| !(other ^ row).is_power_of_two()) {
            rows.push(row);
            extend(k, rows, codes);
            rows.pop();
        }
    }
}
