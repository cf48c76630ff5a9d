//! Medians, and Markdown tables of them.

use anyhow::Result;

use crate::process::proc_field;

pub fn machine() -> Result<String> {
    let processor =
        proc_field("cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.into());
    let memory = proc_field("meminfo", "MemTotal")?
        .trim_end_matches(" kB")
        .parse::<f64>()?
        / f64::from(1 << 20);
    let cores = std::thread::available_parallelism()?;
    let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let kernel: Vec<_> = kernel.trim().split('.').take(2).collect();
    Ok(format!(
        "{processor}, {cores} cores, {memory:.0} GiB of memory, Linux {}.",
        kernel.join(".")
    ))
}

pub fn median<T>(items: &[T], figure: impl Fn(&T) -> f64) -> f64 {
    let mut figures: Vec<_> = items.iter().map(figure).collect();
    figures.sort_by(f64::total_cmp);
    let middle =
        &figures[figures.len().saturating_sub(1) / 2..figures.len().min(figures.len() / 2 + 1)];
    middle.iter().sum::<f64>() / middle.len() as f64
}

/// About three significant digits.
pub fn number(value: f64) -> String {
    match value.round() as u64 {
        whole @ 1000.. => thousands(whole),
        100.. => format!("{value:.0}"),
        10.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

pub fn thousands(whole: u64) -> String {
    if whole < 1000 {
        whole.to_string()
    } else {
        format!("{},{:03}", thousands(whole / 1000), whole % 1000)
    }
}

/// A label, two figures, and the second as a multiple of the first.
pub fn comparison(label: &str, first: f64, second: f64) -> Vec<String> {
    vec![
        label.into(),
        number(first),
        number(second),
        number(second / first),
    ]
}

/// Prints a table whose first column is text and whose others are figures.
pub fn table(title: &str, columns: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
    println!(
        "### {title}\n\n| {} |\n|---|{}",
        columns.join(" | "),
        "---:|".repeat(columns.len() - 1)
    );
    rows.into_iter()
        .for_each(|row| println!("| {} |", row.join(" | ")));
    println!();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn medians_of_odd_and_even_counts() {
        let of = |figures: &[f64]| median(figures, |figure| *figure);
        assert_eq!(
            [of(&[7.0]), of(&[9.0, 1.0, 2.0]), of(&[9.0, 1.0, 2.0, 4.0])],
            [7.0, 2.0, 3.0]
        );
        assert!(of(&[]).is_nan());
    }

    #[test]
    fn numbers_keep_three_digits() {
        assert_eq!(
            [0.914, 12.34, 306.4, 999.6, 1_002_003.0].map(number),
            ["0.91", "12.3", "306", "1,000", "1,002,003"]
        );
    }
}
