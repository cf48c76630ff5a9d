//! Seeded fuzzing of the parser. `STREW_FUZZ_CASES` makes it longer.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::rest::model::ChunkId;

fn seeds() -> impl Iterator<Item = (u64, StdRng)> {
    let cases = std::env::var("STREW_FUZZ_CASES").map_or(2000, |cases| cases.parse().unwrap());
    (0..cases).map(|seed| (seed, StdRng::seed_from_u64(seed)))
}

/// Adds a step, joining data to the data before it.
fn push(steps: &mut Vec<Step>, step: Step) {
    match (steps.last_mut(), step) {
        (Some(Step::Data(last)), Step::Data(more)) => *last = [&last[..], &more].concat().into(),
        (_, step) => steps.push(step),
    }
}

/// Parses `body` in pieces whose sizes `cut` gives.
fn parse(body: &[u8], mut cut: impl FnMut() -> usize) -> Result<Vec<Step>, Malformed> {
    let mut parser = Parser::default();
    let mut rest = Bytes::copy_from_slice(body);
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let mut input = rest.split_to(cut().min(rest.len()));
        while let Some(step) = parser.next(&mut input)? {
            push(&mut steps, step);
        }
        assert!(input.is_empty() && parser.partial.len() < LINE_BYTES);
    }
    parser.finish().map(|()| steps)
}

/// Steps whose keys and data look like the format itself, their encoding, and the lengths at which
/// it is whole.
fn sample(random: &mut StdRng) -> (Vec<Step>, Vec<u8>, Vec<usize>) {
    let mut steps = Vec::new();
    let mut body = Vec::from(HEADER);
    let mut ends = vec![HEADER.len()];
    for _ in 0..random.random_range(0..8) {
        let words = [
            "a", "/", "..", " ", "\n", "\r", "%", "%2F", "é", "\0", "+", "data 1\n", HEADER,
        ];
        let text: String = (0..random.random_range(1..12))
            .map(|_| *words.choose(random).unwrap())
            .collect();
        let step = match random.random_range(0..3) {
            0 => Step::From {
                bucket: "b".into(),
                key: text,
                version: random.random_bool(0.5).then(|| "null".into()),
            },
            1 => Step::Chunk(ChunkName {
                offset: random.random(),
                id: ChunkId(random.random()),
            }),
            _ => Step::Data(text.into()),
        };
        step.write(&mut body);
        ends.push(body.len());
        push(&mut steps, step);
    }
    (steps, body, ends)
}

#[test]
fn what_is_written_is_read_back_however_it_is_cut() {
    for (seed, mut random) in seeds() {
        let (steps, body, _) = sample(&mut random);
        assert_eq!(
            parse(&body, || random.random_range(0..40)),
            Ok(steps),
            "seed {seed}"
        );
    }
}

#[test]
fn a_delta_that_ends_within_a_step_is_refused() {
    for (seed, mut random) in seeds() {
        let (_, body, ends) = sample(&mut random);
        let length = random.random_range(0..=body.len());
        assert_eq!(
            parse(&body[..length], || 64).is_ok(),
            ends.contains(&length),
            "seed {seed}"
        );
    }
}

#[test]
fn damage_has_one_outcome_however_it_is_cut() {
    let inserts: [&[u8]; 8] = [
        b"",
        b"\n",
        b" ",
        b"\xff",
        b"%ff",
        b"-1",
        b"99999999999999999999",
        &[b'x'; LINE_BYTES],
    ];
    let mut refused = [0, 0];
    for (seed, mut random) in seeds() {
        let (_, mut body, _) = sample(&mut random);
        for _ in 0..random.random_range(1..4) {
            let start = random.random_range(0..=body.len());
            let end = body.len().min(start + random.random_range(0..4));
            let noise = [random.random()];
            let insert = if random.random() {
                &noise
            } else {
                *inserts.choose(&mut random).unwrap()
            };
            body.splice(start..end, insert.iter().copied());
        }
        let whole = parse(&body, || usize::MAX);
        assert_eq!(
            parse(&body, || random.random_range(0..40)),
            whole,
            "seed {seed}"
        );
        refused[usize::from(whole.is_err())] += 1;
    }
    assert!(
        refused.iter().all(|&count| count > 50),
        "the damage is too one-sided: {refused:?}"
    );
}

#[test]
fn limits_hold_and_leave_room_for_the_longest_key() {
    let fault = |rest: &str| {
        parse(format!("{HEADER}{rest}").as_bytes(), || 1000)
            .err()
            .map(|error| error.to_string())
    };
    let longest = Step::From {
        bucket: "b".repeat(63),
        key: " ".repeat(1024),
        version: Some("0".repeat(16)),
    };
    let mut body = Vec::from(HEADER);
    longest.write(&mut body);
    assert_eq!(parse(&body, || 1000), Ok(vec![longest]));
    assert_eq!(
        fault(&"x".repeat(LINE_BYTES)).unwrap(),
        "line 2 of the delta: a line is at most 4096 bytes"
    );
    assert!(
        fault("data 18446744073709551615\nx")
            .unwrap()
            .contains("ends before")
    );
    assert!(
        fault("data 18446744073709551616\n")
            .unwrap()
            .contains("decimal number")
    );

    let mut parser = Parser {
        lines: LINES - 1,
        ..Parser::default()
    };
    assert_eq!(parser.next(&mut "\n".into()), Ok(None));
    assert!(
        parser
            .next(&mut "\n".into())
            .unwrap_err()
            .fault
            .contains(&LINES.to_string())
    );
}
