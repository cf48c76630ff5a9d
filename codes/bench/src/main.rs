//! The coding benchmark: `cargo run --release -p strew-coding-bench [SECTION...]`.
//!
//! It prints the tables of `docs/codes.md`. The peers are loaded by the sections that use them, so
//! building it needs none of them.

mod coding;
mod executors;
mod hashing;
mod ladder;
mod peers;
mod report;

use std::process::ExitCode;

use peers::Peers;

enum Section {
    Alone(fn()),
    WithPeers(fn(&Peers)),
}

const SECTIONS: [(&str, Section); 8] = [
    ("ladder", Section::Alone(ladder::run)),
    ("executors", Section::Alone(executors::run)),
    ("peers", Section::WithPeers(coding::beside_peers)),
    ("packs", Section::Alone(coding::packs)),
    ("threads", Section::Alone(coding::threads)),
    ("sha1", Section::WithPeers(hashing::sha1)),
    ("md5", Section::WithPeers(hashing::md5)),
    ("saved", Section::Alone(ladder::saved)),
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
    println!(
        "GB/s of input, best of five, on {}",
        strew_schedules::Isa::best()
    );
    for (name, section) in SECTIONS {
        if wanted.is_empty() || wanted.iter().any(|wanted| wanted == name) {
            match section {
                Section::Alone(run) => run(),
                Section::WithPeers(run) => run(&load_peers()?),
            }
        }
    }
    Ok(())
}

fn load_peers() -> Result<Peers, String> {
    Peers::load().map_err(|error| {
        format!(
            "{error}\nInstall the peers: apt-get install libisal-dev libjerasure-dev libssl-dev"
        )
    })
}
