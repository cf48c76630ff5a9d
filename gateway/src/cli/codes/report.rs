//! Codes and schedules, each as JSON and as text.

use serde_json::{Value, json};
use strew_codes::{Code, Plan};
use strew_schedules::{Isa, Matrix, Schedule};

use super::decodes::Decodes;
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
    let k = code.k();
    let n = code.n();
    let privacy = code.privacy();
    let decodes = Decodes::for_one_code(plan);
    let mut lines = vec![format!(
        "{k}-of-{n} PPC, privacy degree {privacy}, {} a share",
        rows(code.width())
    )];
    lines.extend(
        code.shares()
            .iter()
            .enumerate()
            .map(|(index, rows)| format!("share {index:<3} {}", rows.join(" "))),
    );
    lines.push(format!("encode    {}", cost(code.matrix(), plan.encode())));
    let sets = if decodes.is_sample() {
        format!("{} of {}", decodes.shown.len(), decodes.sets)
    } else {
        decodes.sets.to_string()
    };
    lines.push(format!(
        "decode    {:.1} XORs on average over {sets} sets of shares, {}",
        decodes.mean_xors(),
        proof(decodes.schedules())
    ));
    (plan_json(plan, &decodes), lines.join("\n"))
}

pub fn catalogue(plans: &[Plan]) -> (Value, String) {
    let compiled: Vec<_> = strew_codes::catalogue::plans().collect();
    let mut values = Vec::new();
    let mut table = Vec::new();
    for plan in plans {
        let code = plan.generator();
        let encode = plan.encode();
        let is_compiled = compiled.iter().any(|other| other.generator() == code);
        let decodes = if is_compiled {
            Decodes::for_one_code(plan)
        } else {
            Decodes::for_a_list(plan)
        };
        let mean = decodes.mean_xors();
        let decode = if decodes.is_sample() {
            format!("about {mean:.0}")
        } else {
            format!("{mean:.1}, {}", proof(decodes.schedules()))
        };
        values.push(plan_json(plan, &decodes));
        table.push([
            format!("{}-of-{}", code.k(), code.n()),
            code.privacy().to_string(),
            code.width().to_string(),
            code.matrix().plain_xors().to_string(),
            format!("{}, {}", encode.steps().len(), proof([encode])),
            decode,
        ]);
    }
    let heads = [
        "Code",
        "Privacy",
        "Rows a share",
        "Plain XORs",
        "Encode",
        "Mean decode",
    ];
    (
        values.into(),
        terminal::table(heads, table.into_iter()).join("\n"),
    )
}

fn plan_json(plan: &Plan, decodes: &Decodes) -> Value {
    let code = plan.generator();
    let decode = decodes.shown.iter().map(|(have, schedule)| {
        let mut value = steps(schedule);
        value["from"] = have.as_slice().into();
        value
    });
    json!({
        "family": "ppc",
        "k": code.k(),
        "n": code.n(),
        "privacy": code.privacy(),
        "shares": code.shares(),
        "plain_xors": code.matrix().plain_xors(),
        "encode": steps(plan.encode()),
        "share_sets": decodes.sets,
        "decode": Vec::from_iter(decode),
    })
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
        proof([schedule])
    )
}

fn proof<'a>(schedules: impl IntoIterator<Item = &'a Schedule>) -> &'static str {
    if schedules.into_iter().all(Schedule::is_optimal) {
        "optimal"
    } else {
        "heuristic"
    }
}

pub fn rows(width: usize) -> String {
    terminal::count(width as u64, "row")
}
