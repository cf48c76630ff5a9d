//! The checks that need only a file's tokens. They also see tests and the bodies of macros.

use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

use super::{paths::is_punct, sources::Sources};

const ENGINE: &str = "gateway/store/src";
const CATALOG: &str = "gateway/store/src/catalog";
const DISPOSAL: &str = "gateway/store/src/disposal";

/// Words that mark a string as SQL, which this project writes with its keywords in capitals.
const SQL_KEYWORDS: &[&str] = &[
    "ALTER", "BEGIN", "COMMIT", "CREATE", "DROP", "FROM", "INSERT", "PRAGMA", "SELECT", "UPDATE",
    "VACUUM", "WHERE",
];

/// Lists the SQL strings and files that the engine has outside its catalog.
pub fn sql_outside_the_catalog(sources: &Sources) -> Vec<String> {
    let mut findings = Vec::new();
    for (file, text) in sources
        .0
        .iter()
        .filter(|(file, _)| file.starts_with(ENGINE) && !file.starts_with(CATALOG))
    {
        if is_rust(file) {
            findings.extend(lines_where(file, text, starts_with_sql));
        } else {
            findings.push(file.display().to_string());
        }
    }
    findings
}

/// Lists each implementation of the engine's trait `Proof`, with whether it lies in `disposal`.
pub fn proofs(sources: &Sources) -> Vec<(String, bool)> {
    let starts_with_proof = |tokens: &[TokenTree]| {
        matches!(tokens, [TokenTree::Ident(name), TokenTree::Ident(next), ..]
            if name == "Proof" && (next == "for" || next == "as"))
    };
    let mut findings = Vec::new();
    for (file, text) in &sources.0 {
        if file.starts_with(ENGINE) && is_rust(file) {
            let lines = lines_where(file, text, starts_with_proof);
            findings.extend(
                lines
                    .into_iter()
                    .map(|line| (line, file.starts_with(DISPOSAL))),
            );
        }
    }
    findings
}

/// Lists each `let (a, b) = (x, y);`. With `if let` or `else`, the tuple tests several values at
/// once, and may stay.
pub fn tuple_lets(sources: &Sources) -> Vec<String> {
    let files = sources.0.iter().filter(|(file, _)| is_rust(file));
    files
        .flat_map(|(file, text)| lines_where(file, text, starts_with_tuple_let))
        .collect()
}

fn is_rust(file: &Path) -> bool {
    file.extension().is_some_and(|extension| extension == "rs")
}

fn starts_with_sql(tokens: &[TokenTree]) -> bool {
    let TokenTree::Literal(literal) = &tokens[0] else {
        return false;
    };
    let syn::Lit::Str(string) = syn::Lit::new(literal.clone()) else {
        return false;
    };
    string
        .value()
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .any(|word| SQL_KEYWORDS.contains(&word))
}

fn starts_with_tuple_let(tokens: &[TokenTree]) -> bool {
    let [TokenTree::Ident(keyword), pattern, rest @ ..] = tokens else {
        return false;
    };
    if keyword != "let" || !is_tuple(pattern) {
        return false;
    }
    let Some(equals) = rest.iter().position(|token| is_punct(token, '=')) else {
        return false;
    };
    matches!(&rest[equals + 1..], [value, end, ..] if is_tuple(value) && is_punct(end, ';'))
}

fn is_tuple(token: &TokenTree) -> bool {
    let TokenTree::Group(group) = token else {
        return false;
    };
    group.delimiter() == Delimiter::Parenthesis
        && group
            .stream()
            .into_iter()
            .any(|token| is_punct(&token, ','))
}

/// Quotes the line of each token at which `matches` holds. `matches` is given that token and those
/// after it.
fn lines_where(file: &Path, text: &str, matches: fn(&[TokenTree]) -> bool) -> Vec<String> {
    let stream = text
        .parse()
        .unwrap_or_else(|error| panic!("{}: {error}", file.display()));
    let mut lines = Vec::new();
    search(stream, matches, &mut lines);
    let quote = |line: usize| {
        format!(
            "{}:{line}: {}",
            file.display(),
            text.lines().nth(line - 1).unwrap().trim()
        )
    };
    lines.into_iter().map(quote).collect()
}

fn search(stream: TokenStream, matches: fn(&[TokenTree]) -> bool, lines: &mut Vec<usize>) {
    let tokens: Vec<_> = stream.into_iter().collect();
    if matches!(
        &tokens[..],
        [TokenTree::Ident(name), equals, _] if name == "doc" && is_punct(equals, '=')
    ) {
        return;
    }
    for (index, token) in tokens.iter().enumerate() {
        if matches(&tokens[index..]) {
            lines.push(token.span().start().line);
        }
        if let TokenTree::Group(group) = token {
            search(group.stream(), matches, lines);
        }
    }
}
