//! Tests of the checks themselves, on small made-up crates.

use std::path::Path;

use super::{cycles, modules::Crate, sources::Sources, text};

fn sources(files: &[(&str, &str)]) -> Sources {
    Sources(
        files
            .iter()
            .map(|&(path, text)| (path.into(), text.to_owned()))
            .collect(),
    )
}

fn parse(files: &[(&str, &str)]) -> Crate {
    Crate::parse(&sources(files), Path::new("src/lib.rs"))
}

/// The cycles of a crate of one file, each as `a -> b -> a`.
fn cycles_in(code: &str) -> Vec<String> {
    let findings = cycles::find(&parse(&[("src/lib.rs", code)]));
    findings
        .iter()
        .map(|finding| {
            finding
                .lines()
                .next()
                .unwrap()
                .split_once(": ")
                .unwrap()
                .1
                .to_owned()
        })
        .collect()
}

/// Whether `code` makes module `a` depend on `b`, in a crate where `b` depends on `a`.
fn uses_b(code: &str) -> bool {
    let cycles = cycles_in(&format!(
        "pub use b::{{Thing as Renamed, inner::*, make}};
         mod a {{ pub struct A; {code} }}
         mod b {{
             use crate::a::A;
             pub struct Thing;
             pub fn make() {{}}
             pub mod inner {{ pub struct Deep; struct Private; }}
             generate!(Generated);
         }}"
    ));
    cycles == ["a -> b -> a"]
}

#[test]
fn a_cycle_is_shown_with_the_file_and_path_of_each_edge() {
    let parsed = parse(&[
        ("src/lib.rs", "mod a; mod b; mod c; mod d;"),
        ("src/a/mod.rs", "mod deep; pub struct A;"),
        ("src/a/deep.rs", "\nuse crate::b::B;"),
        ("src/b.rs", "pub struct B(super::c::C);"),
        ("src/c.rs", "pub struct C(crate::a::A);"),
        ("src/d.rs", "use crate::{a::A, b::B};"),
    ]);
    let expected = "cycle in crate of src/lib.rs: a -> b -> c -> a
    a -> b: src/a/deep.rs:2: crate::b::B
    b -> c: src/b.rs:1: super::c::C
    c -> a: src/c.rs:1: crate::a::A";
    assert_eq!(cycles::find(&parsed), [expected]);
}

#[test]
fn every_way_to_name_an_item_is_a_dependency() {
    for code in [
        "use crate::b::Thing;",
        "use crate::b;",
        "use crate::b::{self as other};",
        "use super::{b::inner::*};",
        "pub use crate::b::Thing;",
        "use crate::Renamed;",
        "use crate::Deep;",
        "use crate::b::Generated;",
        "use crate::*; fn f(_: Deep) {}",
        "use crate::*; fn f() { let make = make(); }",
        "fn f() { use crate::b::make; }",
        "fn f() -> Vec<self::super::b::Thing> {}",
        "fn f() { crate::Renamed::new(); }",
        "fn f() { println!(\"{}\", vec![0..crate::b::make()]); }",
        "macro_rules! m { () => { $crate::b::make() } }",
        "macro_rules! m { () => { use $crate::{Renamed, a}; } }",
        "#[derive(crate::b::Thing)] struct S;",
        "struct S { #[serde(default = \"crate::b::make\")] field: u8 }",
        "#[cfg(not(test))] use crate::b::Thing;",
        "#[cfg(any(test, unix))] use crate::b::Thing;",
    ] {
        assert!(uses_b(code), "{code}");
    }
}

#[test]
fn tests_docs_and_namesakes_are_no_dependency() {
    for code in [
        "#[cfg(test)] use crate::b::Thing;",
        "#[cfg(test)] mod tests;",
        "#[cfg(all(test, unix))] mod tests { use crate::b::Thing; }",
        "impl A { #[cfg(test)] fn f(_: crate::b::Thing) {} }",
        "struct S { #[cfg(test)] field: crate::b::Thing }",
        "fn f() { #[cfg(test)] crate::b::make(); }",
        "/// See [`crate::b::Thing`].\nfn f() {}",
        "use other::b::Thing;",
        "use crate::*; use other::Deep; fn f(_: Deep, _: Private) {}",
        "use crate::*; fn f(b: u8, make: u8) { g(b, make); }",
        "use crate::*; fn f() { m!(x.make(), S { make: 1 }, b); }",
    ] {
        assert!(!uses_b(code), "{code}");
    }
}

#[test]
fn a_parent_is_a_node_for_what_it_defines() {
    let child = "mod child { use super::Shared; pub struct Child; }";
    assert!(cycles_in(&format!("{child} pub use child::Child; struct Shared;")).is_empty());
    for parent in [
        "struct Shared(child::Child);",
        "pub use child::Child; struct Shared(Child);",
    ] {
        assert_eq!(
            cycles_in(&format!("{child} {parent}")),
            ["child -> self -> child"],
            "{parent}"
        );
    }
    let with_macro =
        "macro_rules! m { () => {} } mod child { pub fn f() { m!(); } } fn g() { child::f() }";
    assert_eq!(cycles_in(with_macro), ["child -> self -> child"]);
}

#[test]
fn a_reexport_leads_to_the_definition_and_not_to_the_parent() {
    let code = "mod error { pub struct Error; } mod a { use crate::Error; pub fn f() {} }
                pub use error::Error; fn main() { a::f() }";
    assert!(cycles_in(code).is_empty());
}

#[test]
fn cycles_are_found_at_every_depth() {
    let code = "mod top { pub use y::Y; mod x { pub struct X(crate::top::Y); } mod y { pub struct \
                Y(super::x::X); } }";
    assert_eq!(cycles_in(code), ["x -> y -> x"]);
}

#[test]
fn globs_that_import_each_other_are_a_cycle() {
    let code = "mod a { pub use crate::b::*; fn f(_: Unknown) {} } mod b { pub use crate::a::*; }";
    assert_eq!(cycles_in(code), ["a -> b -> a"]);
}

#[test]
fn an_inherent_impl_stays_in_the_top_level_module_of_its_type() {
    let code = "pub use a::A;
                mod a { pub struct A; mod near { impl super::A {} } }
                mod b { use crate::A; impl Clone for A {} }
                mod c { use crate::A; impl A {} }";
    let findings = cycles::distant_impls(&parse(&[("src/lib.rs", code)]));
    assert_eq!(
        findings,
        ["src/lib.rs:4: A has an impl block here, but is defined in crate::a"]
    );
}

#[test]
fn sql_is_found_in_strings_and_files_outside_the_catalog() {
    let findings = text::sql_outside_the_catalog(&sources(&[
        ("gateway/src/cache.rs", r#"const A: &str = "SELECT 1";"#),
        (
            "gateway/store/src/catalog/a.rs",
            r#"const A: &str = "SELECT 1";"#,
        ),
        (
            "gateway/store/src/a.rs",
            "/// No SELECT here.\nconst A: &str = \"DELETE failed: select it from NOWHERE\";",
        ),
        (
            "gateway/store/src/b.rs",
            "fn f() {\n  format!(\"DELETE FROM {table}\")\n}",
        ),
        ("gateway/store/src/c.sql", ""),
    ]));
    assert_eq!(
        findings,
        [
            "gateway/store/src/b.rs:2: format!(\"DELETE FROM {table}\")",
            "gateway/store/src/c.sql"
        ]
    );
}

#[test]
fn only_a_tuple_literal_bound_to_a_tuple_pattern_is_refused() {
    let is_refused = |code| !text::tuple_lets(&sources(&[("a.rs", code)])).is_empty();
    assert!(is_refused("fn f() { let (a, mut b) = (1, g(2)); }"));
    assert!(is_refused("fn f() { let (a, b): (u8, u8) = (1, 2); }"));
    assert!(is_refused("m! { let (a, b) = ($x, $y); }"));
    assert!(!is_refused(
        "fn f() { let (a, b) = g(1, 2); let pair = (1, 2); }"
    ));
    assert!(!is_refused("fn f() { let (a, b) = (x, y).into(); }"));
    assert!(!is_refused(
        "fn f() { let (Some(a), Some(b)) = (x, y) else { return }; }"
    ));
    assert!(!is_refused("fn f() { if let (Some(a), 1) = (x, y) {} }"));
}
