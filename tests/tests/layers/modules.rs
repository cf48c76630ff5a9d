//! Parses a crate into its modules: what each defines, imports and refers to. Code under
//! `#[cfg(test)]` is left out.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    path::{Path, PathBuf},
};

use proc_macro2::{Ident, TokenStream};
use quote::ToTokens;
use syn::{
    Attribute, Item, Meta, Token, Visibility,
    parse::{ParseStream, Parser},
    punctuated::Punctuated,
    visit::{self, Visit},
};

use super::{paths, sources::Sources};

/// A module's path below `crate`.
pub type ModulePath = Vec<String>;

pub struct Crate {
    pub root: PathBuf,
    pub modules: BTreeMap<ModulePath, Module>,
}

#[derive(Default)]
pub struct Module {
    /// The names defined here, each with whether it has a `pub` of any kind.
    pub items: BTreeMap<String, bool>,
    pub macros: BTreeSet<String>,
    pub imports: Vec<Import>,
    /// The paths outside `use` declarations.
    pub references: Vec<Reference>,
    /// The types that have an inherent `impl` block here.
    pub impls: Vec<Reference>,
}

pub struct Import {
    pub path: Reference,
    /// The name that the path is imported under, or `None` for a glob.
    pub name: Option<String>,
    pub is_reexport: bool,
}

/// A path as it is written, and where.
pub struct Reference {
    pub segments: Vec<String>,
    file: PathBuf,
    line: usize,
}

impl fmt::Display for Reference {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(
            f,
            "{}:{}: {}",
            self.file.display(),
            self.line,
            self.segments.join("::")
        )
    }
}

impl Crate {
    pub fn parse(sources: &Sources, root: &Path) -> Self {
        let mut parsed = Self {
            root: root.to_owned(),
            modules: BTreeMap::new(),
        };
        let mut collector = Collector {
            sources,
            parsed: &mut parsed,
            module: Vec::new(),
            file: root.to_owned(),
            locals: Vec::new(),
        };
        collector.visit_source(root.to_owned());
        parsed
    }
}

/// Walks the syntax tree, and notes what it passes under the module that it is in.
struct Collector<'a> {
    sources: &'a Sources,
    parsed: &'a mut Crate,
    module: ModulePath,
    file: PathBuf,
    /// The variables of the current function, which shadow items of the same name.
    locals: Vec<String>,
}

impl Collector<'_> {
    fn current(&mut self) -> &mut Module {
        self.parsed.modules.entry(self.module.clone()).or_default()
    }

    fn visit_source(&mut self, file: PathBuf) {
        let syntax = syn::parse_file(&self.sources.0[&file]);
        let syntax = syntax.unwrap_or_else(|error| {
            panic!("{}:{}: {error}", file.display(), error.span().start().line)
        });
        let outer = std::mem::replace(&mut self.file, file);
        self.current();
        if !syntax.attrs.iter().any(is_cfg_test) {
            self.visit_file(&syntax);
        }
        self.file = outer;
    }

    fn file_of_module(&self) -> PathBuf {
        let dir = self.parsed.root.with_file_name(self.module.join("/"));
        let found = [dir.with_extension("rs"), dir.join("mod.rs")]
            .into_iter()
            .find(|f| self.sources.0.contains_key(f));
        found.unwrap_or_else(|| {
            panic!(
                "{}: module {} has no file",
                self.file.display(),
                self.module.join("::")
            )
        })
    }

    fn reference(&self, segments: &[Ident]) -> Reference {
        Reference {
            segments: segments.iter().map(Ident::to_string).collect(),
            file: self.file.clone(),
            line: segments.last().map_or(0, |last| last.span().start().line),
        }
    }

    fn note(&mut self, segments: &[Ident]) {
        let reference = self.reference(segments);
        if !matches!(&reference.segments[..], [name] if self.locals.contains(name)) {
            self.current().references.push(reference);
        }
    }
}

impl<'ast> Visit<'ast> for Collector<'_> {
    fn visit_item(&mut self, item: &'ast Item) {
        if is_test_only(item) {
            return;
        }
        if let Some((name, visibility)) = definition(item) {
            self.current()
                .items
                .insert(name.to_string(), is_public(visibility));
        }
        let outer = std::mem::take(&mut self.locals);
        visit::visit_item(self, item);
        self.locals = outer;
    }

    fn visit_impl_item(&mut self, item: &'ast syn::ImplItem) {
        self.locals.clear();
        if !is_test_only(item) {
            visit::visit_impl_item(self, item);
        }
    }

    fn visit_stmt(&mut self, statement: &'ast syn::Stmt) {
        if !is_test_only(statement) {
            visit::visit_stmt(self, statement);
        }
    }

    fn visit_field(&mut self, field: &'ast syn::Field) {
        if !field.attrs.iter().any(is_cfg_test) {
            visit::visit_field(self, field);
        }
    }

    fn visit_field_value(&mut self, field: &'ast syn::FieldValue) {
        if !field.attrs.iter().any(is_cfg_test) {
            visit::visit_field_value(self, field);
        }
    }

    fn visit_item_mod(&mut self, item: &'ast syn::ItemMod) {
        self.module.push(item.ident.to_string());
        self.current();
        match item.content {
            Some(_) => visit::visit_item_mod(self, item),
            None => self.visit_source(self.file_of_module()),
        }
        self.module.pop();
    }

    fn visit_item_use(&mut self, item: &'ast syn::ItemUse) {
        if item.leading_colon.is_some() {
            return;
        }
        for found in paths::in_use_tree(&item.tree, &[]) {
            let path = self.reference(&found.segments);
            self.current().imports.push(Import {
                path,
                name: found.name,
                is_reexport: is_public(&item.vis),
            });
        }
    }

    fn visit_item_impl(&mut self, item: &'ast syn::ItemImpl) {
        if let (None, syn::Type::Path(target)) = (&item.trait_, &*item.self_ty) {
            let target = self.reference(&paths::segments(&target.path));
            self.current().impls.push(target);
        }
        visit::visit_item_impl(self, item);
    }

    fn visit_item_macro(&mut self, item: &'ast syn::ItemMacro) {
        self.current()
            .macros
            .extend(item.ident.as_ref().map(Ident::to_string));
        visit::visit_item_macro(self, item);
    }

    fn visit_local(&mut self, local: &'ast syn::Local) {
        // The value comes first, since `let open = open();` calls the function and not the
        // variable.
        if let Some(value) = &local.init {
            self.visit_local_init(value);
        }
        self.visit_pat(&local.pat);
    }

    fn visit_pat_ident(&mut self, pattern: &'ast syn::PatIdent) {
        self.locals.push(pattern.ident.to_string());
        visit::visit_pat_ident(self, pattern);
    }

    fn visit_path(&mut self, path: &'ast syn::Path) {
        if path.leading_colon.is_none() {
            self.note(&paths::segments(path));
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &'ast syn::Macro) {
        let mut name = self.reference(&paths::segments(&call.path));
        // A `macro_rules!` macro is in scope in the modules below its own without an import.
        if let [only] = &name.segments[..] {
            let mut ancestors = (0..=self.module.len())
                .rev()
                .map(|depth| &self.module[..depth]);
            if let Some(owner) =
                ancestors.find(|module| self.parsed.modules[*module].macros.contains(only))
            {
                name.segments = [&["crate".to_owned()], owner, &name.segments].concat();
            }
        }
        self.current().references.push(name);
        for path in paths::in_tokens(call.tokens.clone()) {
            self.note(&path);
        }
    }

    fn visit_attribute(&mut self, attribute: &'ast Attribute) {
        if let Meta::List(list) = &attribute.meta {
            let is_item = |path: &Vec<Ident>| {
                path.len() > 1 || path[0].to_string().starts_with(char::is_uppercase)
            };
            let written = paths::in_tokens(list.tokens.clone())
                .into_iter()
                .filter(is_item);
            for path in written.chain(paths::in_strings(list.tokens.clone())) {
                self.note(&path);
            }
        }
    }

    /// `pub(in crate::a)` names a module without using it.
    fn visit_vis_restricted(&mut self, _: &'ast syn::VisRestricted) {}
}

fn definition(item: &Item) -> Option<(&Ident, &Visibility)> {
    match item {
        Item::Const(item) => Some((&item.ident, &item.vis)),
        Item::Enum(item) => Some((&item.ident, &item.vis)),
        Item::Fn(item) => Some((&item.sig.ident, &item.vis)),
        Item::Static(item) => Some((&item.ident, &item.vis)),
        Item::Struct(item) => Some((&item.ident, &item.vis)),
        Item::Trait(item) => Some((&item.ident, &item.vis)),
        Item::Type(item) => Some((&item.ident, &item.vis)),
        Item::Union(item) => Some((&item.ident, &item.vis)),
        _ => None,
    }
}

fn is_public(visibility: &Visibility) -> bool {
    !matches!(visibility, Visibility::Inherited)
}

/// Reads the attributes from the node's tokens, since `syn` has no accessor that covers every kind
/// of node.
fn is_test_only(node: &impl ToTokens) -> bool {
    let attributes = |input: ParseStream| {
        let attributes = input.call(Attribute::parse_outer);
        input.parse::<TokenStream>()?;
        attributes
    };
    attributes
        .parse2(node.to_token_stream())
        .is_ok_and(|attributes| attributes.iter().any(is_cfg_test))
}

fn is_cfg_test(attribute: &Attribute) -> bool {
    attribute.path().is_ident("cfg")
        && attribute
            .parse_args()
            .is_ok_and(|condition| requires_test(&condition))
}

fn requires_test(condition: &Meta) -> bool {
    match condition {
        Meta::List(list) if list.path.is_ident("all") => list
            .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
            .is_ok_and(|conditions| conditions.iter().any(requires_test)),
        _ => condition.path().is_ident("test"),
    }
}
