//! Checks the shape of the source code: modules depend one way, only the catalog knows SQL, only
//! `disposal` makes proofs, and a `let` binds one value. Run it with
//! `cargo test --workspace --test layers`.
//!
//! The checks read the sources and compile nothing. They look at the workspace that holds the
//! current directory.

mod layers {
    pub mod cycles;
    pub mod modules;
    pub mod paths;
    pub mod resolve;
    mod samples;
    pub mod sources;
    pub mod text;
}

use layers::{cycles, modules::Crate, sources::Sources, text};

#[track_caller]
fn assert_none(findings: &[String], advice: &str) {
    assert!(
        findings.is_empty(),
        "\n{}\n\n{} found. {advice}\n",
        findings.join("\n"),
        findings.len()
    );
}

fn crates() -> Vec<Crate> {
    let sources = Sources::of_workspace();
    let crates: Vec<_> = sources
        .crate_roots()
        .map(|root| Crate::parse(&sources, root))
        .collect();
    assert!(!crates.is_empty(), "the workspace has no crate to check");
    crates
}

#[test]
fn modules_depend_one_way() {
    let findings: Vec<_> = crates().iter().flat_map(cycles::find).collect();
    assert_none(
        &findings,
        "Move what both modules need into a lower one, or pass it in as an argument.",
    );
}

#[test]
fn methods_are_in_the_top_level_module_of_their_type() {
    let findings: Vec<_> = crates().iter().flat_map(cycles::distant_impls).collect();
    assert_none(
        &findings,
        "A method call names no module, so it would hide a dependency. Write a function instead.",
    );
}

#[test]
fn only_the_catalog_holds_sql() {
    let findings = text::sql_outside_the_catalog(&Sources::of_workspace());
    assert_none(
        &findings,
        "Move the statement into catalog/, behind a function named for what it answers.",
    );
}

#[test]
fn only_disposal_makes_proofs() {
    let proofs = text::proofs(&Sources::of_workspace());
    assert!(proofs.iter().any(|(_, is_in_disposal)| *is_in_disposal));
    let outside = proofs
        .into_iter()
        .filter(|(_, is_in_disposal)| !is_in_disposal);
    let findings: Vec<_> = outside.map(|(line, _)| line).collect();
    assert_none(
        &findings,
        "Whatever deletes or overwrites a share belongs in disposal/.",
    );
}

#[test]
fn a_let_binds_one_value() {
    let findings = text::tuple_lets(&Sources::of_workspace());
    assert_none(&findings, "Give each value a `let` of its own.");
}
