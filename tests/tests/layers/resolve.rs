//! Follows a path through imports, globs and re-exports to the module that defines what it names.

use super::modules::{Crate, ModulePath};

pub enum Target {
    Module(ModulePath),
    /// An item, with the module that defines it.
    Item(ModulePath),
    /// Something that another crate defines.
    External,
}

/// What a name is looked up as. A module and a function may share a name.
#[derive(Clone, Copy, PartialEq)]
enum Namespace {
    /// A segment that others follow, or the path of a glob.
    Prefix,
    /// The last segment of a path in code.
    Item,
}

/// Resolves a path that stands in the code of `module`.
pub fn reference(parsed: &Crate, module: &[String], path: &[String]) -> Target {
    Resolver {
        parsed,
        pending: Vec::new(),
    }
    .path(module, path, Namespace::Item)
    .unwrap_or(Target::External)
}

/// Resolves the path of a `use` declaration in `module`, which may also name a module.
pub fn import(parsed: &Crate, module: &[String], path: &[String]) -> Target {
    let mut resolver = Resolver {
        parsed,
        pending: Vec::new(),
    };
    let item = resolver.path(module, path, Namespace::Item);
    item.or_else(|| resolver.path(module, path, Namespace::Prefix))
        .unwrap_or(Target::External)
}

struct Resolver<'a> {
    parsed: &'a Crate,
    /// The lookups under way. Globs may import each other, so a lookup that meets itself gives up.
    pending: Vec<(ModulePath, String)>,
}

impl Resolver<'_> {
    /// Gives `None` if the path names nothing in `namespace`.
    fn path(&mut self, from: &[String], path: &[String], namespace: Namespace) -> Option<Target> {
        let mut module = from.to_vec();
        for (index, segment) in path.iter().enumerate() {
            let wanted = if index + 1 == path.len() {
                namespace
            } else {
                Namespace::Prefix
            };
            match segment.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                name => match self.name(&module, name, wanted, from) {
                    Some(Target::Module(child)) => module = child,
                    Some(target) => return Some(target),
                    None if index == 0 => return (path.len() > 1).then_some(Target::External),
                    None if self.name(&module, name, Namespace::Prefix, from).is_some() => {
                        return None;
                    }
                    // The path compiles, so a macro defines the item in this module.
                    None => return Some(Target::Item(module)),
                },
            }
        }
        (namespace == Namespace::Prefix).then_some(Target::Module(module))
    }

    /// Looks `name` up in `module`, as far as code in `viewer` can see it.
    fn name(
        &mut self,
        module: &[String],
        name: &str,
        namespace: Namespace,
        viewer: &[String],
    ) -> Option<Target> {
        let child = [module, &[name.to_owned()]].concat();
        if namespace == Namespace::Prefix && self.parsed.modules.contains_key(&child) {
            return Some(Target::Module(child));
        }
        let contents = &self.parsed.modules[module];
        let is_item = contents
            .items
            .get(name)
            .is_some_and(|&is_public| is_public || viewer.starts_with(module));
        let is_macro = contents.macros.contains(name);
        // Only a type or a trait can start a path, and those are capitalised.
        if (is_item || is_macro)
            && (namespace == Namespace::Item || name.starts_with(char::is_uppercase))
        {
            return Some(Target::Item(module.to_vec()));
        }
        let lookup = (module.to_vec(), name.to_owned());
        if self.pending.contains(&lookup) {
            return None;
        }
        self.pending.push(lookup);
        let target = self.imported(module, name, namespace, viewer);
        self.pending.pop();
        target
    }

    fn imported(
        &mut self,
        module: &[String],
        name: &str,
        namespace: Namespace,
        viewer: &[String],
    ) -> Option<Target> {
        let imports = self.parsed.modules[module].imports.iter();
        let visible = imports.filter(|import| import.is_reexport || viewer.starts_with(module));
        let mut named = visible
            .clone()
            .filter(|import| import.name.as_deref() == Some(name));
        if let Some(target) =
            named.find_map(|import| self.path(module, &import.path.segments, namespace))
        {
            return Some(target);
        }
        visible
            .filter(|import| import.name.is_none())
            .find_map(
                |glob| match self.path(module, &glob.path.segments, Namespace::Prefix)? {
                    Target::Module(source) => self.name(&source, name, namespace, module),
                    Target::Item(_) | Target::External => None,
                },
            )
    }
}
