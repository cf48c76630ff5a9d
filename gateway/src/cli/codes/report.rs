//! Codes and schedules, each as JSON and as text.

use serde_json::{Value, json};
use strew_codes::{Code, Plan};
use strew_schedules::{Isa, Matrix, Schedule};

use crate::terminal;

/// Describes the kernel that runs the code on this CPU.
pub fn kernel(code: &Code) -> String {
    match code.program() {
        Some(program) if program.is_unrolled() => format!("in registers on {}", Isa::best()),
        Some(_) => format!("cache-blocked on {}", Isa::best()),
        None => "reed-solomon-simd".into(),
    }
}

pub fn code(code: &Code) -> (Value, String) {
    let k = code.k();
    let n = code.n();
    let kernel = kernel(code);
    let (mut value, text) = code.plan().as_ref().map(plan).unwrap_or_else(|| {
        let text = format!(
            "{k}-of-{n} Reed-Solomon, privacy degree 0: the first {k} shares are the blocks \
             themselves"
        );
        (
            json!({ "family": "reed-solomon", "k": k, "n": n, "privacy": 0 }),
            text,
        )
    });
    let text = format!("{text}\nkernel    {kernel}");
    value["kernel"] = kernel.into();
    (value, text)
}

pub fn plan(plan: &Plan) -> (Value, String) {
    let code = plan.generator();
    let encode = plan.encode();
    let k = code.k();
    let n = code.n();
    let privacy = code.privacy();
    let shares = code.shares();
    let decode = code
        .share_sets()
        .zip(plan.decode())
        .map(|(have, schedule)| {
            let mut value = steps(schedule);
            value["from"] = have.into();
            value
        });
    let value = json!({
        "family": "ppc", "k": k, "n": n, "privacy": privacy, "shares": shares,
        "plain_xors": code.matrix().plain_xors(), "encode": steps(encode), "decode": Vec::from_iter(decode),
    });

    let mut lines = vec![format!(
        "{k}-of-{n} PPC, privacy degree {privacy}, {} a share",
        rows(code.width())
    )];
    lines.extend(
        shares
            .iter()
            .enumerate()
            .map(|(index, rows)| format!("share {index:<3} {}", rows.join(" "))),
    );
    lines.push(format!("encode    {}", cost(code.matrix(), encode)));
    let mean = plan.mean_decode_xors();
    let sets = plan.decode().len();
    let proof = proof(plan.decode());
    lines.push(format!(
        "decode    {mean:.1} XORs on average over {sets} sets of shares, {proof}"
    ));
    (value, lines.join("\n"))
}

pub fn catalogue(plans: &[Plan]) -> (Value, String) {
    let row = |plan: &Plan| {
        let code = plan.generator();
        let encode = plan.encode();
        [
            format!("{}-of-{}", code.k(), code.n()),
            code.privacy().to_string(),
            code.width().to_string(),
            code.matrix().plain_xors().to_string(),
            format!(
                "{}, {}",
                encode.steps().len(),
                proof(std::slice::from_ref(encode))
            ),
            format!("{:.1}, {}", plan.mean_decode_xors(), proof(plan.decode())),
        ]
    };
    let heads = [
        "Code",
        "Privacy",
        "Rows a share",
        "Plain XORs",
        "Encode",
        "Mean decode",
    ];
    (
        plans.iter().map(|each| plan(each).0).collect(),
        terminal::table(heads, plans.iter().map(row)).join("\n"),
    )
}

pub fn schedule(matrix: &Matrix, schedule: &Schedule) -> (Value, String) {
    let mut value = steps(schedule);
    value["inputs"] = schedule.inputs().into();
    value["plain_xors"] = matrix.plain_xors().into();

    let mut lines = vec![
        cost(matrix, schedule),
        format!("inputs  v0 to v{}", schedule.inputs() - 1),
    ];
    lines.extend(
        schedule
            .steps()
            .iter()
            .zip(schedule.inputs()..)
            .map(|([a, b], sum)| format!("v{sum} = v{a} ^ v{b}")),
    );
    lines.push(
        schedule
            .outputs()
            .iter()
            .fold("outputs".into(), |line, value| format!("{line} v{value}")),
    );
    (value, lines.join("\n"))
}

fn steps(schedule: &Schedule) -> Value {
    json!({
        "steps": schedule.steps(),
        "outputs": schedule.outputs(),
        "optimal": schedule.is_optimal(),
    })
}

fn cost(matrix: &Matrix, schedule: &Schedule) -> String {
    let xors = terminal::count(schedule.steps().len() as u64, "XOR");
    format!(
        "{xors} ({} plain), {}",
        matrix.plain_xors(),
        proof(std::slice::from_ref(schedule))
    )
}

fn proof(schedules: &[Schedule]) -> &'static str {
    if schedules.iter().all(Schedule::is_optimal) {
        "optimal"
    } else {
        "heuristic"
    }
}

pub fn rows(width: usize) -> String {
    terminal::count(width as u64, "row")
}
