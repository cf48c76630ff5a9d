//! Finds the cycles among the children of each module.
//!
//! Child A depends on child B if any file under A names something that is defined under B. The
//! parent's own file is one more node, for the items that it defines. Its re-exports of its
//! children's items are no dependencies.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{
    modules::{Crate, ModulePath, Reference},
    resolve::{self, Target},
};

/// The node for the parent's own file.
const PARENT: &str = "self";

/// The dependencies among one module's children, from one to another, each with the first path that
/// makes it.
type Graph<'a> = BTreeMap<String, BTreeMap<String, &'a Reference>>;

/// Describes cycles, shortest first, until every dependency that lies on a cycle has been shown.
pub fn find(parsed: &Crate) -> Vec<String> {
    let mut findings = Vec::new();
    for (parent, graph) in graphs(parsed) {
        let edges = graph
            .iter()
            .flat_map(|(from, targets)| targets.keys().map(move |to| (from, to)));
        let mut cycles: Vec<_> = edges
            .filter_map(|(from, to)| shortest_cycle(&graph, from, to))
            .collect();
        cycles.sort_by_key(Vec::len);
        let mut shown = BTreeSet::new();
        for cycle in &cycles {
            if shown.contains(&cycle[..2]) {
                continue;
            }
            let mut finding = format!(
                "cycle in {} of {}: {}",
                name(&parent),
                parsed.root.display(),
                cycle.join(" -> ")
            );
            for edge in cycle.windows(2) {
                shown.insert(edge);
                finding += &format!(
                    "\n    {} -> {}: {}",
                    edge[0], edge[1], graph[edge[0]][edge[1]]
                );
            }
            findings.push(finding);
        }
    }
    findings
}

/// Describes each inherent `impl` block that lies in another top-level module than its type.
pub fn distant_impls(parsed: &Crate) -> Vec<String> {
    let mut findings = Vec::new();
    for (module, contents) in &parsed.modules {
        for block in &contents.impls {
            if let Target::Item(home) = resolve::reference(parsed, module, &block.segments)
                && home.first() != module.first()
            {
                findings.push(format!(
                    "{block} has an impl block here, but is defined in {}",
                    name(&home)
                ));
            }
        }
    }
    findings
}

fn name(module: &[String]) -> String {
    [&["crate".to_owned()], module].concat().join("::")
}

/// The graph of each module whose children depend on each other.
fn graphs(parsed: &Crate) -> BTreeMap<ModulePath, Graph<'_>> {
    let mut graphs = BTreeMap::<_, Graph>::new();
    for module in parsed.modules.keys() {
        for (target, reference) in dependencies(parsed, module) {
            let depth = module
                .iter()
                .zip(&target)
                .take_while(|(ours, theirs)| ours == theirs)
                .count();
            let node = |path: &[String]| path.get(depth).map_or(PARENT, String::as_str).to_owned();
            let graph = graphs.entry(module[..depth].to_vec()).or_default();
            graph
                .entry(node(module))
                .or_default()
                .entry(node(&target))
                .or_insert(reference);
        }
    }
    graphs
}

/// The other modules that the code of `module` uses, each with the path that names it.
fn dependencies<'a>(parsed: &'a Crate, module: &[String]) -> Vec<(ModulePath, &'a Reference)> {
    let contents = &parsed.modules[module];
    let mut found = Vec::new();
    for import in &contents.imports {
        let target = match resolve::import(parsed, module, &import.path.segments) {
            // `use super::*` says nothing yet: the names that the code then uses do.
            Target::Module(target) if module.starts_with(&target) => continue,
            Target::Module(target) | Target::Item(target) => target,
            Target::External => continue,
        };
        if !(import.is_reexport && target.starts_with(module)) {
            found.push((target, &import.path));
        }
    }
    for reference in &contents.references {
        if let Target::Item(target) = resolve::reference(parsed, module, &reference.segments) {
            found.push((target, reference));
        }
    }
    found.retain(|(target, _)| target != module);
    found
}

/// The shortest walk that starts with the edge from `first` to `second` and ends at `first`.
fn shortest_cycle<'a>(graph: &'a Graph, first: &'a str, second: &'a str) -> Option<Vec<&'a str>> {
    let mut visited = BTreeSet::from([second]);
    let mut walks = VecDeque::from([vec![first, second]]);
    while let Some(walk) = walks.pop_front() {
        let last = walk[walk.len() - 1];
        if last == first {
            return Some(walk);
        }
        for next in graph.get(last).into_iter().flat_map(BTreeMap::keys) {
            if visited.insert(next) {
                walks.push_back([&walk[..], &[next]].concat());
            }
        }
    }
    None
}
