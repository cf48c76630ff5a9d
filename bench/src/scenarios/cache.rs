//! What filling the cache costs a first read, and what it gives the second. Local backends are the
//! hardest case: there is no network wait to hide the writing behind.

use anyhow::Result;

use super::rounds::rounds;
use crate::{
    arguments::Medium,
    bench::Bench,
    load::{MIB, Set},
    report::{comparison, median, number, table},
    strew::{Settings, Strew},
};

const SET: Set = Set {
    name: "cached",
    size: 32 * MIB,
};
const OBJECTS: u64 = 24;
/// This many objects are read before the clock starts, so that the process is warm though the cache
/// is not.
const WARM_UP: u64 = 4;

pub fn run(bench: &Bench) -> Result<()> {
    let strew = Strew::init(bench, Medium::Tmpfs)?;
    let server = strew.serve(Settings::default())?;
    SET.put_all(&server, 4, 0..WARM_UP + OBJECTS)?;
    server.stop()?;

    let serve = |cache_mib| {
        let server = strew.serve(Settings {
            cache_mib,
            ..Settings::default()
        })?;
        SET.get_all(&server, 4, 0..WARM_UP).map(|_| server)
    };
    let mut rows = Vec::new();
    for clients in [1, 4] {
        let read = |server: &_| {
            SET.get_all(server, clients, WARM_UP..WARM_UP + OBJECTS)
                .map(|sample| sample.rate())
        };
        let figures = rounds(bench, &format!("cache x{clients}"), |_| {
            // Starting without a cache also empties the last round's.
            let server = serve(0)?;
            let off = read(&server)?;
            server.stop()?;

            let server = serve(1024)?;
            let cold = read(&server)?;
            let kept = strew.scratch.bytes_in("data/cache") as f64
                / ((WARM_UP + OBJECTS) * SET.size) as f64;
            let again = read(&server)?;
            server.stop().map(|()| [off, cold, kept, again])
        })?;
        let [off, cold, kept, again] =
            [0, 1, 2, 3].map(|index| median(&figures, |round| round[index]));
        rows.push(
            [
                comparison(&format!("GET 32 MiB x{clients}, MB/s"), off, cold),
                [kept, again].map(number).into(),
            ]
            .concat(),
        );
    }
    table(
        "The cache",
        &[
            "",
            "Off",
            "On, cold",
            "Ratio",
            "Part that was cached",
            "Second read",
        ],
        rows,
    );
    Ok(())
}
