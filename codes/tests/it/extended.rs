//! The codes of `extended.txt`, and the Cauchy codes. Both skip their checks when they are used.

use strew_codes::{Code, Family, Generator, catalogue::extended, search};

use crate::shapes;

const TEXT: &str = include_str!("../../extended.txt");

fn assert_passes_its_checks(code: &Generator) {
    let checked = Generator::new(code.k(), code.n(), code.matrix().clone());
    assert_eq!(checked.as_ref(), Ok(code));
}

#[test]
fn every_entry_is_what_it_says() {
    let plans: Vec<_> = extended::plans().collect();
    assert_eq!(extended::text(&plans), TEXT);
    assert_eq!(plans.len(), extended::requests().count());
    for (plan, request) in plans.iter().zip(extended::requests()) {
        let code = plan.generator();
        assert_eq!((code.k(), code.n()), (request.k, request.n));
        assert_passes_its_checks(code);
        assert!(plan.encode().computes(code.matrix()), "{request:?}");
    }
}

#[test]
fn every_entry_is_the_default_and_keeps_its_schedule_when_stored() {
    for plan in extended::plans() {
        let shipped = plan.generator();
        let code = Code::new(Family::Ppc, shipped.k(), shipped.n(), None).unwrap();
        let stored = Code::from_bytes(&code.to_bytes()).unwrap();
        assert_eq!(stored.generator(), Some(shipped));
        assert_eq!(stored.plan().unwrap().encode(), plan.encode());
    }
}

#[test]
fn every_code_of_the_highest_degree_passes_its_checks_and_is_scheduled() {
    for (k, n) in shapes() {
        let code = Code::new(Family::Ppc, k, n, Some(k - 1)).unwrap();
        let plan = code.plan().unwrap();
        let matrix = plan.generator().matrix();
        assert_passes_its_checks(plan.generator());
        assert!(code.to_bytes().len() < 900);
        assert!(plan.encode().computes(matrix), "{k}-of-{n}");
        let xors = plan.encode().steps().len();
        assert!(n < 7 || xors < matrix.plain_xors() * 3 / 4, "{k}-of-{n}");
    }
}

#[test]
fn no_shape_takes_more_xors_a_byte_than_in_format_1() {
    for (k, n) in shapes() {
        let Ok(old) = Code::of_format_1(Family::Ppc, k, n, None) else {
            continue;
        };
        let new = Code::new(Family::Ppc, k, n, None).unwrap();
        let xors = |code: &Code| code.plan().unwrap().encode().steps().len();
        assert!(
            xors(&new) * old.granule() <= xors(&old) * new.granule(),
            "{k}-of-{n}"
        );
    }
    for (k, n, most) in [(5, 8, 37), (3, 9, 29)] {
        let plan = Code::new(Family::Ppc, k, n, None).unwrap().plan().unwrap();
        assert!(plan.encode().steps().len() <= most, "{k}-of-{n}");
    }
}

#[test]
fn a_sample_of_decodes_is_part_of_all_and_beats_plain_xors() {
    let plan = Code::new(Family::Ppc, 9, 12, None).unwrap().plan().unwrap();
    let code = plan.generator();
    let sample = plan.sample_decodes(20);
    let all: Vec<_> = code.share_sets().zip(plan.decode().to_vec()).collect();
    assert!(sample.len() == 20 && sample.iter().all(|decode| all.contains(decode)));
    assert_eq!(plan.sample_decodes(usize::MAX), all);
    for (schedule, inverse) in plan.decode().iter().zip(code.inverses()) {
        assert!(schedule.computes(&inverse));
        assert!(schedule.steps().len() < inverse.plain_xors());
    }
}

#[test]
fn the_search_finds_a_rewired_code_again() {
    let found = search::run_for_encoding(&search::Request::new(7, 9), |_| {}).unwrap();
    let shipped = Code::new(Family::Ppc, 7, 9, None).unwrap().plan();
    assert_eq!(Some(found), shipped);
}

#[test]
#[ignore = "takes eight minutes"]
fn the_search_finds_every_entry_again() {
    let plans: Vec<_> = extended::requests()
        .map(|request| search::run_for_encoding(&request, |_| {}).unwrap())
        .collect();
    assert_eq!(extended::text(&plans), TEXT);
}
