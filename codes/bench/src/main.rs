//! The coding benchmark: `cargo run --release -p strew-coding-bench [SECTION...]`.
//!
//! It prints the tables of `docs/codes.md`. The peers are loaded when it runs, so building it needs
//! none of them.

mod coding;
mod hashing;
mod ladder;
mod peers;
mod report;

use std::process::ExitCode;

use peers::Peers;

type Section = (&'static str, fn(&Peers));

const SECTIONS: [Section; 7] = [
    ("ladder", ladder::run),
    ("peers", coding::beside_peers),
    ("packs", coding::packs),
    ("threads", coding::threads),
    ("sha1", hashing::sha1),
    ("md5", hashing::md5),
    ("saved", ladder::saved),
];

fn main() -> ExitCode {
    match run(&Vec::from_iter(std::env::args().skip(1))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(problem) => {
            eprintln!("{problem}");
            ExitCode::FAILURE
        }
    }
}

fn run(wanted: &[String]) -> Result<(), String> {
    let names = SECTIONS.map(|(name, _)| name);
    if let Some(unknown) = wanted.iter().find(|name| !names.contains(&name.as_str())) {
        return Err(format!(
            "there is no section {unknown:?}; choose from {}",
            names.join(", ")
        ));
    }
    let peers = Peers::load().map_err(|error| {
        format!(
            "{error}\nInstall the peers: apt-get install libisal-dev libjerasure-dev libssl-dev"
        )
    })?;
    println!(
        "GB/s of input, best of five, on {}",
        strew_schedules::Isa::best()
    );
    for (name, section) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            section(&peers);
        }
    }
    Ok(())
}
