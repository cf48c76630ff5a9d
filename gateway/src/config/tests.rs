use std::{path::Path, time::Duration};

use anyhow::Result;
use proptest::prelude::*;
use strew_store::MasterKey;

use super::*;
use crate::{access::Keys, backends};

const BASE: &str = r#"
[[access_keys]]
id = "ann"
secret = "hunter2-hunter2"
user = "Zoë"
[[backends]]
name = "a"
url = "file://a"
[[backends]]
name = "b"
url = "file://./b"
[[backends]]
name = "c"
url = "file:///mnt/c"
"#;

fn parse(text: &str, variables: &[(&str, &str)]) -> Result<Config> {
    let variables = variables
        .iter()
        .map(|(name, value)| (name.to_string(), value.to_string()));
    Config::parse(text, Path::new("/srv/strew"), &variables.collect())
}

#[track_caller]
fn assert_refused(text: &str, variables: &[(&str, &str)], cause: &str) {
    let message = format!("{:#}", parse(text, variables).unwrap_err());
    assert!(
        message.contains(cause) && !message.contains("hunter2"),
        "wanted {cause:?}, got: {message}"
    );
}

#[test]
fn values_reach_the_engine() {
    let head = r#"
        memory = "1 GiB"
        chunk_size = 16384
        data_dir = "../data"
        gc.grace = "0s"
        upkeep = { scrub_period = "7d", rate = "1MB" }
        coding = { family = "reed-solomon", write_quorum = 3 }
    "#;
    let tail = "quota = \"1.5GiB\"\nmin_age = \"90d\"\negress_price = 9";
    let config = parse(&format!("{head}{BASE}{tail}"), &[]).unwrap();
    let options = config
        .store_options(MasterKey::generate(), backends::pool(&config).unwrap())
        .unwrap();
    assert_eq!((options.memory, options.chunk_size), (1 << 30, 16384));
    assert_eq!(options.data_dir, Path::new("/srv/data"));
    assert_eq!(
        (options.upkeep.grace, options.upkeep.rate),
        (Duration::ZERO, 1_000_000)
    );
    assert_eq!(options.upkeep.scrub_period, Duration::from_hours(7 * 24));
    assert_eq!(options.upkeep.gc_period, Duration::from_hours(1));
    assert_eq!(
        (options.pool.family, options.pool.write_quorum),
        (strew_codes::Family::ReedSolomon, Some(3))
    );
    let folders: Vec<_> = options
        .pool
        .backends
        .iter()
        .map(|backend| backend.folder.clone().unwrap())
        .collect();
    assert_eq!(
        folders,
        ["/srv/strew/a", "/srv/strew/b", "/mnt/c"].map(Path::new)
    );
    let last = &options.pool.backends[2];
    assert_eq!(
        (last.quota, last.min_age, last.egress_price),
        (Some(3 << 29), Duration::from_hours(90 * 24), 9.0)
    );
    assert!(!format!("{config:?}").contains("hunter2"));
}

#[test]
fn prices_are_optional_and_checked() {
    let prices =
        |tail: &str| parse(&format!("{BASE}{tail}"), &[]).map(|config| config.backends[2].prices());
    assert_eq!(prices("").unwrap(), None);
    assert_eq!(prices("egress_price = 2").unwrap(), None);
    let given = prices("egress_price = 2\nput_price = 5").unwrap().unwrap();
    assert_eq!((given.egress, given.put, given.storage), (2.0, 5.0, 0.0));
    for key in ["storage_price", "put_price", "get_price", "delete_price"] {
        for value in ["-1", "nan", "inf", "'cheap'"] {
            let error = prices(&format!("{key} = {value}")).unwrap_err();
            assert!(format!("{error:#}").contains(key), "{error:#}");
        }
    }
}

#[test]
fn variables_override_the_file() {
    let variables = [
        ("STREW_LISTEN", "[::1]:1"),
        ("STREW_CACHE__SIZE", "0"),
        ("STREW_CODING_WRITE_QUORUM", "3"),
        ("STREW_PUBLIC_ACCESS", "true"),
        ("STREW_ACCESS_KEYS__0__SECRET", "007"),
        ("STREW_DOMAIN", ""),
        ("STREW_ENDPOINT", "is the client's"),
    ];
    let config = parse(BASE, &variables).unwrap();
    assert_eq!(
        (
            config.listen.as_str(),
            config.cache.size.0,
            config.coding.write_quorum
        ),
        ("[::1]:1", 0, Some(3))
    );
    assert!(
        config.public_access
            && config.domain.is_none()
            && Keys::from_config(&config).verify("ann", "007").is_some()
    );
    assert_eq!(
        parse(BASE, &[]).unwrap().needing_restart(&config),
        ["listen", "public_access", "cache"]
    );
    assert_refused(BASE, &[("STREW_LISTNE", "x")], "did you mean STREW_LISTEN?");
    assert_refused(BASE, &[("STREW_CACHE__SZE", "1")], "STREW_CACHE__SZE");
    assert_refused(
        BASE,
        &[("STREW_BACKENDS__99999999999__URL", "hunter2")],
        "STREW_BACKENDS__99999999999__URL",
    );
}

#[test]
fn secrets_come_from_files_and_variables() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "\u{feff}sesame\r\n").unwrap();
    let with = |secret: &str| BASE.replace("\"hunter2-hunter2\"", secret);
    for reference in [
        format!("{{ file = {:?} }}", file.path()),
        "{ env = \"MINE\" }".into(),
    ] {
        let config = parse(&with(&reference), &[("MINE", "sesame")]).unwrap();
        assert!(
            Keys::from_config(&config).verify("ann", "sesame").is_some(),
            "{reference}"
        );
    }
    assert_refused(
        &with("{ env = \"MINE\" }"),
        &[],
        "access_keys[0].secret: the variable MINE is not set",
    );
    assert_refused(
        &with("{ file = \"gone\" }"),
        &[],
        "cannot read /srv/strew/gone",
    );
    assert_refused(&with("{ file = \"/dev/zero\" }"), &[], "larger than 1 MiB");
}

#[test]
fn a_key_that_is_a_path_cannot_make_a_huge_tree() {
    let deep = ["a"; 100].join(".");
    for key in ["backends[100000]", "backends[-100000]", &deep] {
        assert_refused(&format!("{key:?} = 1{BASE}"), &[], "leads to no setting");
        let variable = format!("STREW_CACHE_{key}");
        assert_refused(BASE, &[(&variable, "1")], "leads to no setting");
    }
    parse(&format!("\"cache.size\" = \"1GiB\"{BASE}"), &[]).unwrap();
}

#[test]
fn a_mistake_is_named_and_no_secret_is() {
    for (head, cause) in [
        ("lisen = \"x\"", "`lisen`"),
        ("[cache]\nsise = 1", "`sise`"),
        ("catalog = \"postgres://u:hunter2@h\"", "`catalog`"),
        ("catalog.url = \"mysql://u:hunter2@h\"", "postgres://"),
        ("public_access = \"hunter2\"", "`public_access`"),
        ("x = \"hunter2", "line 1"),
        ("\nx = “hunter2”", "straight quotes"),
        ("memory = \"1,5GB\"", "`memory`"),
        ("memory = -1", "`memory`"),
        ("memory = \"1MiB\"", "at least 32MiB"),
        ("chunk_size = \"64KB\"", "power of two"),
        ("gc.grace = 3600", "with its unit"),
        ("listen = \"9000\"", "listen must"),
        ("domain = \"https://s3.example.com\"", "host name"),
        ("key_file = \"strew-data/key\"", "outside data_dir"),
        ("key_file = \"a/key\"", "inside backend a"),
        ("data_dir = \"C:\\temp\"", "forward slashes"),
        ("coding.needed = 3", "from 2 to 2"),
        ("coding.write_quorum = 1", "write_quorum"),
        ("coding.privacy = 2", "out of reach"),
        ("coding.family = \"raid\"", "reed-solomon"),
    ] {
        assert_refused(&format!("{head}{BASE}"), &[], cause);
    }
    for (old, new, cause) in [
        ("secret =", "secert =", "`secert`"),
        ("user = \"Zoë\"", "", "`access_keys[0].user` is missing"),
        ("id = \"ann\"", "id = \"a/n\"", "id must"),
        ("hunter2-hunter2", "...", "secret is empty"),
        ("hunter2-hunter2", "hunter2 ", "ends with a space"),
        ("name = \"b\"", "name = \"a\"", "two backends are named a"),
        (
            "name = \"b\"",
            "name = \"b\"\nretired = true",
            "at least 3 backends",
        ),
        ("file://./b", "file://b/../a/inner", "inside the other"),
        (
            "file://./b",
            "ftp://u:hunter2@host/",
            "backend b: url must start with",
        ),
        ("file://./b", "s3://id:hunter2@bucket/", "under options"),
    ] {
        assert_refused(&BASE.replace(old, new), &[], cause);
    }
}

#[test]
fn files_saved_on_windows_load() {
    let crlf = BASE.replace('\n', "\r\n");
    for text in [crlf.clone(), format!("\u{feff}{crlf}")] {
        let utf16 =
            |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        for bytes in [
            text.clone().into_bytes(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
        ] {
            assert_eq!(text::decode(bytes).unwrap(), BASE);
        }
    }
    let latin1 = BASE.chars().map(|c| c as u8).collect();
    assert_eq!(
        text::decode(latin1).unwrap_err().to_string(),
        "line 5 is not UTF-8; save the file as UTF-8"
    );
}

#[test]
fn the_example_and_the_starter_load() {
    crate::cli::install_cryptography();
    let example = include_str!("../../../config.example.toml");
    let names = example
        .split("{ env = \"")
        .skip(1)
        .filter_map(|rest| rest.split('"').next());
    let variables: Vec<_> = names.map(|name| (name, "c2VjcmV0")).collect();
    assert_eq!(
        backends::pool(&parse(example, &variables).unwrap())
            .unwrap()
            .backends
            .len(),
        3
    );

    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("strew.toml");
    write_starter(&path, "127.0.0.1:1").unwrap();
    assert!(parse(&read_text(&path).unwrap(), &[]).unwrap().access_keys[0].admin);
    assert!(
        write_starter(&path, "127.0.0.1:2").is_err(),
        "an existing file was replaced"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn a_damaged_file_never_shows_its_secret(at in 0..BASE.len(), cut in 0..12usize, noise in "[ -~\n]{0,3}") {
        let mut bytes = BASE.as_bytes().to_vec();
        bytes.splice(at..(at + cut).min(BASE.len()), noise.bytes());
        if let Err(error) = text::decode(bytes).and_then(|text| parse(&text, &[])) {
            let message = format!("{error:#}");
            prop_assert!(!message.contains("hunter2-hunter2"), "{}", message);
        }
    }
}

#[test]
fn trusted_proxies_are_a_list_or_one_text() {
    let proxies = |head: &str, variables: &[(&str, &str)]| {
        let config = parse(&format!("{head}{BASE}"), variables).unwrap();
        format!("{:?}", config.server.trusted_proxies.0)
    };
    let both = "[::1/128, 10.0.0.0/8]";
    let list = r#"server.trusted_proxies = ["::1", "::ffff:10.0.0.0/104"]"#;
    let variable = [("STREW_SERVER_TRUSTED_PROXIES", "::1, 10.0.0.0/8")];
    assert_eq!(proxies("", &[]), "[]");
    assert_eq!(proxies(list, &[]), both);
    assert_eq!(proxies("", &variable), both);
    for wrong in [r#"["::1", "localhost"]"#, r#""10.0.0.0/33""#, "true"] {
        let text = format!("server.trusted_proxies = {wrong}{BASE}");
        assert_refused(&text, &[], "server.trusted_proxies");
    }
}
