//! Prints figures as Markdown tables.

/// Starts a Markdown table.
pub fn table(columns: &[&str]) {
    println!(
        "\n| {} |\n|{}",
        columns.join(" | "),
        "---|".repeat(columns.len())
    );
}

pub fn row(label: &str, figures: &[f64]) {
    println!(
        "| {label} |{}",
        figures
            .iter()
            .map(|figure| format!(" {figure:.2} |"))
            .collect::<String>()
    );
}
