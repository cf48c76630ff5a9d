use strew_codes::{Code, Family, catalogue, search};
use strew_schedules::Schedule;

use crate::privacy_by_definition;

const TEXT: &str = include_str!("../../catalogue.txt");

#[test]
fn every_entry_is_what_it_says() {
    let plans: Vec<_> = catalogue::plans().collect();
    assert_eq!(catalogue::text(&plans), TEXT);
    assert_eq!(plans.len(), catalogue::requests().count());
    for (plan, request) in plans.iter().zip(catalogue::requests()) {
        let code = plan.generator();
        assert_eq!(
            (code.k(), code.n(), Some(code.privacy())),
            (request.k, request.n, request.privacy)
        );
        assert_eq!(code.privacy(), privacy_by_definition(code));
        assert_eq!(plan.decode().len(), code.share_sets().count());
        let decodes = plan.decode().iter().zip(code.inverses());
        for (schedule, matrix) in decodes.chain([(plan.encode(), code.matrix().clone())]) {
            assert!(schedule.computes(&matrix), "{matrix}");
            if schedule.is_optimal() {
                let again = Schedule::search(&matrix);
                assert!(
                    again.is_optimal() && again.steps().len() == schedule.steps().len(),
                    "{matrix}"
                );
            }
        }
    }
}

#[test]
fn the_common_pools_get_compiled_codes() {
    let wanted = [
        (2, 3, 1),
        (3, 4, 1),
        (2, 4, 1),
        (3, 5, 1),
        (4, 6, 2),
        (5, 6, 2),
        (6, 7, 2),
        (7, 8, 2),
        (6, 9, 2),
    ];
    for (k, n, privacy) in wanted {
        let code =
            Code::from_bytes(&Code::new(Family::Ppc, k, n, None).unwrap().to_bytes()).unwrap();
        assert!(
            code.privacy() >= privacy && code.program().unwrap().is_unrolled(),
            "{k}-of-{n}"
        );
        let compiled = |have: Vec<_>| {
            code.decoder(&have)
                .unwrap()
                .program()
                .unwrap()
                .is_unrolled()
        };
        assert!(
            code.generator().unwrap().share_sets().all(compiled),
            "{k}-of-{n}"
        );
    }
}

#[test]
fn short_schedules_of_the_extended_codes_run_in_registers() {
    for (k, n, is_compiled) in [(3, 9, true), (5, 8, true), (10, 14, false)] {
        let code = Code::new(Family::Ppc, k, n, None).unwrap();
        assert_eq!(code.program().unwrap().is_unrolled(), is_compiled);
    }
}

#[test]
fn the_search_finds_the_default_code_again() {
    let found = search::run(&catalogue::requests().next().unwrap(), |_| {}).unwrap();
    assert_eq!(Some(found), catalogue::plans().next());
}

#[test]
#[ignore = "takes half a minute"]
fn the_search_finds_the_whole_catalogue_again() {
    let plans: Vec<_> = catalogue::requests()
        .map(|request| search::run(&request, |_| {}).unwrap())
        .collect();
    assert_eq!(catalogue::text(&plans), TEXT);
}
