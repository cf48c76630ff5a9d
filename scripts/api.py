"""Compares two public APIs, given as folders of rustdoc's HTML: `api.py BEFORE AFTER`. scripts/compatible runs this.

It lists each declaration of BEFORE that AFTER lacks: an item, a field, a variant, a method or a trait implementation,
auto traits included. Additions are allowed, except to a type that callers can build or match exhaustively, and to the
required items of a trait. HTML is the one listing of an API that a stable toolchain gives.
"""

import html
import re
import sys
from collections.abc import Iterator
from pathlib import Path

# The declarations of each public item, by its path.
Api = dict[str, set[str]]

DECLARATION = re.compile(r'<pre class="rust item-decl">(.*?)</pre>', re.DOTALL)
HEADER = re.compile(r'<h[34] class="code-header">(.*?)</h[34]>', re.DOTALL)
FIELD = re.compile(r'<span id="(?:variant\.(\w+)\.field|structfield)\.\w+"[^>]*>.*?<code>(.*?)</code>', re.DOTALL)
# The parts of a page that describe other types, or that follow from the parts before them.
DERIVED = re.compile(
    r'<h2 id="(?:deref-methods[^"]*|blanket-implementations|implementors)".*?(?=<h2 id=|\Z)', re.DOTALL
)
# The methods of a trait implementation, which the trait declares.
TRAIT_METHOD = re.compile(r'<section id="method\.[^"]*" class="method trait-impl">.*?</section>', re.DOTALL)
# That a type lacks a trait, or has one that stable Rust cannot name.
NO_PROMISE = re.compile(r"impl(<.*?>)? (!|(Freeze|StructuralPartialEq|UnsafeUnpin) )")


def plain(markup: str) -> str:
    """A declaration on one line, without what callers cannot depend on: layout, values and parameter names."""
    text = re.sub(r"<summary.*?</summary>|<a [^>]*tooltip.*?</a>", "", markup)
    text = html.unescape(re.sub(r"<[^>]*>", "", text.replace("<div", " <div")))
    text = re.sub(r"#\[(?!non_exhaustive).*?\]", "", text)
    text = re.sub(r",? ([)}])", r"\1", re.sub(r"([({]) ", r"\1", " ".join(text.split())))
    text = re.sub(r"^(pub (?:const|static) \w+: .*?) = .*", r"\1", text)
    return re.sub(r"(\(|, )(?:mut )?[a-z_]\w*: ", r"\1", text) if re.search(r"\bfn \w", text) else text


def declarations(page: str) -> set[str]:
    """What one item's page promises to callers."""
    whole = plain(DECLARATION.findall(page)[0])
    head = re.split(r"[{(]|;$", whole)[0].strip()
    if re.search(r"\btrait ", head):
        required = re.findall(r'id="(?:tymethod|associatedtype|associatedconstant)\.(\w+)"', page)
        found = {f"{head} requires {', '.join(sorted(required))}"}
    elif re.search(r"\b(struct|enum) ", head):
        is_open = head.startswith("#[non_exhaustive]") or "/* private fields */" in whole
        found = {head.removeprefix("#[non_exhaustive]").strip()} | (set() if is_open else {whole})
    else:
        found = {whole}
    page = TRAIT_METHOD.sub("", DERIVED.sub("", page))
    found |= {plain(header) for header in HEADER.findall(page)}
    found |= {f"{variant} {plain(field)}".strip() for variant, field in FIELD.findall(page)}
    return {declaration for declaration in found if not NO_PROMISE.match(declaration)}


def read_api(folder: Path) -> Api:
    """The declarations of each public item, by its path. Pages that only redirect have none, and are left out."""
    api: Api = {}
    for file in folder.rglob("*.*.html"):
        page = file.read_text(encoding="utf-8")
        if DECLARATION.search(page):
            path = "::".join([*file.parent.relative_to(folder).parts, file.name.split(".")[1]])
            api.setdefault(path, set()).update(declarations(page))
    return api


def renamed_types(before: Api, after: Api) -> dict[str, str]:
    """Maps the path of each type that has become an alias to the path of the type that it now stands for."""
    renamed = {}
    for path in before.keys() & after.keys():
        for declaration in after[path] - before[path]:
            if alias := re.fullmatch(r"pub type \w+ = (\w+);", declaration):
                crate = path.split("::")[0]
                targets = (new for new in after if new.startswith(f"{crate}::") and new.endswith(f"::{alias[1]}"))
                renamed[path] = next(targets, path)
    return renamed


def breaks(before: Api, after: Api) -> Iterator[str]:
    renamed = renamed_types(before, after)
    new_names = {old.split("::")[-1]: new.split("::")[-1] for old, new in renamed.items()}
    for path, promised in sorted(before.items()):
        if path not in after:
            yield f"{path} is gone"
            continue
        for declaration in sorted(promised):
            expected = re.sub(r"\w+", lambda word: new_names.get(word[0], word[0]), declaration)
            if not {declaration, expected} & after[renamed.get(path, path)]:
                yield f"{path} no longer has: {declaration}"


def main() -> None:
    before, after = (read_api(Path(folder)) for folder in sys.argv[1:])
    if not any(" fn " in declaration for promised in before.values() for declaration in promised):
        sys.exit("No function was found in the documentation. Adapt this script to the HTML of this rustdoc.")
    found = list(breaks(before, after))
    count = sum(map(len, before.values()))
    print(*found, f"{len(found)} breaks in {count} declarations of {len(before)} public items", sep="\n")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
