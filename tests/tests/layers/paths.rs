//! Finds paths such as `crate::pack::Share` in `use` trees, and in the tokens that macros and
//! attributes are given.

use proc_macro2::{Delimiter, Ident, Spacing, TokenStream, TokenTree};
use syn::UseTree;

/// One path of a `use` declaration.
pub struct UsePath {
    pub segments: Vec<Ident>,
    /// The name that the path is imported under, or `None` for a glob.
    pub name: Option<String>,
}

/// Expands `a::{b, c as d}` into `a::b` and `a::c`.
pub fn in_use_tree(tree: &UseTree, prefix: &[Ident]) -> Vec<UsePath> {
    let extended = |ident: &Ident| {
        let mut segments = prefix.to_vec();
        if ident != "self" || prefix.is_empty() {
            segments.push(ident.clone());
        }
        segments
    };
    match tree {
        UseTree::Path(path) => in_use_tree(&path.tree, &extended(&path.ident)),
        UseTree::Group(group) => group
            .items
            .iter()
            .flat_map(|tree| in_use_tree(tree, prefix))
            .collect(),
        UseTree::Glob(_) => vec![UsePath {
            segments: prefix.to_vec(),
            name: None,
        }],
        UseTree::Rename(leaf) => vec![UsePath {
            segments: extended(&leaf.ident),
            name: Some(leaf.rename.to_string()),
        }],
        UseTree::Name(leaf) => {
            let segments = extended(&leaf.ident);
            let name = segments.last().map(Ident::to_string);
            vec![UsePath { segments, name }]
        }
    }
}

/// Everything in `stream` that reads as a path. Fields, methods and a macro's `$variables` do not.
pub fn in_tokens(stream: TokenStream) -> Vec<Vec<Ident>> {
    let tokens: Vec<_> = stream.into_iter().collect();
    let mut paths = Vec::new();
    let mut next = 0;
    while let Some(token) = tokens.get(next) {
        let before = &tokens[..next];
        next += 1;
        let first = match token {
            TokenTree::Ident(first) => first,
            TokenTree::Group(group) => {
                paths.extend(in_tokens(group.stream()));
                continue;
            }
            _ => continue,
        };
        let mut path = vec![first.clone()];
        while let Some(TokenTree::Ident(segment)) = after_separator(&tokens[next..]) {
            path.push(segment.clone());
            next += 3;
        }
        if let Some(group @ TokenTree::Group(braces)) = after_separator(&tokens[next..])
            && braces.delimiter() == Delimiter::Brace
            && let Ok(tree) = syn::parse2(group.clone().into())
        {
            paths.extend(
                in_use_tree(&tree, &path)
                    .into_iter()
                    .map(|found| found.segments),
            );
            next += 3;
            continue;
        }
        let is_member = ends_with(before, '.') && !ends_with(&before[..before.len() - 1], '.');
        let is_variable = ends_with(before, '$') && first != "crate";
        let is_label = path.len() == 1 && starts_with_colon(&tokens[next..]);
        if !is_member && !is_variable && !is_label {
            paths.push(path);
        }
    }
    paths
}

/// The paths that an attribute gives as strings, as in `#[serde(with = "crate::time")]`.
pub fn in_strings(stream: TokenStream) -> Vec<Vec<Ident>> {
    let strings = stream
        .into_iter()
        .filter_map(|token| syn::parse2::<syn::LitStr>(token.into()).ok());
    let paths = strings
        .filter_map(|string| string.parse::<syn::Path>().ok())
        .filter(|path| path.segments.len() > 1);
    paths.map(|path| segments(&path)).collect()
}

pub fn segments(path: &syn::Path) -> Vec<Ident> {
    path.segments
        .iter()
        .map(|segment| segment.ident.clone())
        .collect()
}

pub fn is_punct(token: &TokenTree, character: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == character)
}

/// The token that follows a leading `::`.
fn after_separator(tokens: &[TokenTree]) -> Option<&TokenTree> {
    match tokens {
        [first, second, next, ..] if is_punct(first, ':') && is_punct(second, ':') => Some(next),
        _ => None,
    }
}

fn starts_with_colon(tokens: &[TokenTree]) -> bool {
    matches!(
        tokens,
        [TokenTree::Punct(punct), ..] if punct.as_char() == ':' && punct.spacing() == Spacing::Alone
    )
}

fn ends_with(tokens: &[TokenTree], character: char) -> bool {
    tokens
        .last()
        .is_some_and(|token| is_punct(token, character))
}
