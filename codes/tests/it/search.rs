use std::collections::BTreeMap;

use strew_codes::{
    Error, Generator,
    search::{Form, Progress, Request, paper_codes, run, run_for_encoding},
};
use strew_schedules::Matrix;

use crate::privacy_by_definition;

fn request(k: usize, n: usize, form: Form) -> Request {
    Request {
        form,
        effort: 1,
        ..Request::new(k, n)
    }
}

#[test]
fn the_papers_form_has_9840_codes_for_six_blocks() {
    let mut by_xors = BTreeMap::new();
    for code in paper_codes(6).unwrap() {
        assert_eq!(code.privacy(), 2);
        *by_xors.entry(code.matrix().plain_xors()).or_insert(0) += 1;
    }
    assert_eq!(
        by_xors,
        BTreeMap::from([(15, 1440), (17, 4380), (19, 3480), (21, 540)])
    );
}

#[test]
fn published_codes_have_their_privacy_degree() {
    let code = |k, n, rows: &str| {
        Generator::new(
            k,
            n,
            Matrix::parse(rows.replace(' ', "\n").as_bytes()).unwrap(),
        )
    };
    assert_eq!(
        code(2, 3, "1100 0011 0101 1110 1010 1101")
            .unwrap()
            .privacy(),
        1
    );
    assert_eq!(
        code(6, 7, "000111 001110 010011 010101 010110 100011 111010")
            .unwrap()
            .privacy(),
        2
    );
    assert_eq!(code(2, 3, "10 01 11").unwrap().privacy(), 0);
    assert_eq!(code(2, 3, "10 01 01"), Err(Error::Undecodable(vec![1, 2])));
}

#[test]
fn each_form_keeps_its_promise() {
    // The form, k, n, the privacy degree, the least row weight and the most XORs to encode.
    let cases = [
        (Form::Paper, 6, 7, 2, 3, 11),
        (Form::Window, 12, 13, 5, 2, 30),
        (Form::Cauchy, 2, 4, 1, 2, 18),
        (Form::Any, 3, 4, 1, 2, 8),
    ];
    for (form, k, n, privacy, weight, xors) in cases {
        let mut last = None;
        let plan = run(&request(k, n, form), |progress| last = Some(progress)).unwrap();
        let code = plan.generator();
        let total = 1 + code.share_sets().count();
        assert_eq!(last, Some(Progress::Schedules { done: total, total }));
        assert_eq!(privacy_by_definition(code), privacy, "{plan}");
        assert!(
            code.matrix()
                .rows()
                .iter()
                .all(|row| row.count_ones() >= weight),
            "{plan}"
        );
        assert!(
            plan.encode().computes(code.matrix()) && plan.encode().steps().len() <= xors,
            "{plan}"
        );
        assert!(
            plan.decode()
                .iter()
                .zip(code.inverses())
                .all(|(schedule, inverse)| schedule.computes(&inverse))
        );
    }
}

#[test]
fn wide_searches_reach_the_degree_that_was_asked_for() {
    // The first is rewired. The second is annealed too, on a sample of its sets of shares.
    for (k, n, privacy) in [(9, 11, 3), (4, 13, 2)] {
        let request = Request {
            privacy: Some(privacy),
            ..request(k, n, Form::Any)
        };
        let plan = run_for_encoding(&request, |_| {}).unwrap();
        assert!(privacy_by_definition(plan.generator()) >= privacy);
        assert!(plan.encode().computes(plan.generator().matrix()));
    }
}

#[test]
fn a_form_that_has_no_such_code_says_so() {
    let degree_3 = Request {
        privacy: Some(3),
        ..request(6, 7, Form::Paper)
    };
    for request in [
        request(3, 4, Form::Paper),
        request(4, 6, Form::Window),
        request(20, 21, Form::Cauchy),
        degree_3,
    ] {
        assert!(
            matches!(run(&request, |_| {}), Err(Error::NotFound(_))),
            "{request:?}"
        );
    }
}
