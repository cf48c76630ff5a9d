//! Turns `catalogue.txt` and `extended.txt` into tables, and their short schedules into straight-line
//! code.

use std::{env, fmt::Write, fs, path::Path};

/// Schedules of up to this many XORs are compiled, which includes all of `catalogue.txt`. Longer ones
/// would lengthen the build, and gain less, since their values do not fit in registers.
const MOST_COMPILED_STEPS: usize = 64;

fn main() {
    table("catalogue");
    table("extended");
}

/// Turns `NAME.txt` into `NAME.rs`.
fn table(name: &str) {
    println!("cargo::rerun-if-changed={name}.txt");
    let text = fs::read_to_string(format!("{name}.txt")).expect("the catalogue is readable");
    let codes = text.split("\ncode ").skip(1);
    let entries: String = codes.map(entry).collect();
    let out = env::var_os("OUT_DIR").expect("cargo sets OUT_DIR");
    fs::write(
        Path::new(&out).join(format!("{name}.rs")),
        format!("&[\n{entries}]"),
    )
    .expect("OUT_DIR is writable");
}

/// Turns the text of one code into the source of an `Entry`.
fn entry(text: &str) -> String {
    let fields = |name: &'static str| text.lines().filter_map(move |line| line.strip_prefix(name));
    let shape = text
        .split_whitespace()
        .next()
        .and_then(|shape| shape.split_once("-of-"));
    let (k, n) = shape
        .map(|(k, n)| (number(k), number(n)))
        .expect("an entry starts with `code K-of-N`");
    let privacy = text
        .split_whitespace()
        .nth(2)
        .map(number)
        .expect("the shape is followed by `privacy T`");
    let rows = fields("share ").flat_map(str::split_whitespace);
    let rows: Vec<_> = rows
        .map(|row| format!("0b{}", row.chars().rev().collect::<String>()))
        .collect();
    let width = rows.len() / n;
    let stored = |name| {
        fields(name)
            .map(|line| schedule(line, k * width, width))
            .collect::<String>()
    };
    let rows = rows.join(", ");
    let encode = stored("encode");
    let decode = stored("decode");
    format!(
        "Entry {{ k: {k}, n: {n}, privacy: {privacy}, rows: &[{rows}],\n\
         encode: {encode}decode: &[\n{decode}] }},\n"
    )
}

/// Turns a line such as `[0,1] optimal: 0^1 2^4 -> 4 5` into the source of a `Stored`.
fn schedule(line: &str, inputs: usize, width: usize) -> String {
    let (label, body) = line.split_once(':').expect("a schedule has a colon");
    let (steps, outputs) = body.split_once("->").expect("a schedule has an arrow");
    let step = |step: &str| {
        step.split_once('^')
            .map(|(a, b)| [number(a), number(b)])
            .expect("a step is `A^B`")
    };
    let steps: Vec<_> = steps.split_whitespace().map(step).collect();
    let outputs: Vec<_> = outputs.split_whitespace().map(number).collect();
    let have: Vec<_> = label
        .split(|c: char| !c.is_ascii_digit())
        .filter(|n| !n.is_empty())
        .map(number)
        .collect();
    let optimal = label.ends_with("optimal");
    let kernel = match steps.len() <= MOST_COMPILED_STEPS {
        true => format!("Some({})", kernel(inputs, width, &steps, &outputs)),
        false => "None".to_owned(),
    };
    format!(
        "Stored {{ have: &{have:?}, optimal: {optimal}, steps: &{steps:?}, outputs: &{outputs:?}, \
         kernel: {kernel} }},\n"
    )
}

/// The source of an expression of type `Kernel`.
fn kernel(inputs: usize, width: usize, steps: &[[usize; 2]], outputs: &[usize]) -> String {
    format!(
        "{{
    struct Steps;
    impl Unrolled for Steps {{
        const INPUTS: usize = {inputs};
        const OUTPUTS: usize = {};
        const WIDTH: usize = {width};
        #[inline(always)]
        fn step(at: &impl Cursor) {{\n{}        }}
    }}
    Kernel::of::<Steps>()
}}",
        outputs.len(),
        statements(inputs, width, steps, outputs),
    )
}

/// Loads each input at its first use and stores each output at once, to hold as few registers as
/// the order allows.
fn statements(inputs: usize, width: usize, steps: &[[usize; 2]], outputs: &[usize]) -> String {
    let mut code = String::new();
    let mut define = |value: usize, expression: String| {
        writeln!(code, "let v{value} = {expression};").unwrap();
        for output in (0..outputs.len()).filter(|&output| outputs[output] == value) {
            writeln!(
                code,
                "at.store({}, {}, v{value});",
                output / width,
                output % width
            )
            .unwrap();
        }
    };
    let mut loaded = vec![false; inputs];
    let mut load = |value: usize| {
        let first_use = value < inputs && !std::mem::replace(&mut loaded[value], true);
        first_use.then(|| {
            (
                value,
                format!("at.load({}, {})", value / width, value % width),
            )
        })
    };
    for (value, &[a, b]) in (inputs..).zip(steps) {
        [a, b]
            .into_iter()
            .filter_map(&mut load)
            .for_each(|(input, expression)| define(input, expression));
        define(value, format!("v{a} ^ v{b}"));
    }
    outputs
        .iter()
        .copied()
        .filter_map(load)
        .for_each(|(input, expression)| define(input, expression));
    code
}

fn number(text: &str) -> usize {
    text.parse()
        .unwrap_or_else(|_| panic!("the catalogue has {text:?} where a number belongs"))
}
