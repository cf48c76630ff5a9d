//! What must hold for any text of a configuration.

use std::path::Path;

use toml::{Table, Value};

use super::{location::Location, schema::Config, sources::Variables, text};

/// The seeds and the dictionary use this text for every secret.
const SECRET: &str = "hunter2";
const FOLDER: &str = "/nonexistent/strew";

/// `input` is a file. A comment such as `#STREW_MEMORY=1GiB` also sets that variable.
pub fn config(input: &[u8]) {
    let Ok(text) = text::decode(input.to_vec()) else {
        return;
    };
    check_encodings(&text);
    let assignments = text.lines().filter_map(|line| line.strip_prefix('#'));
    let variables: Variables = assignments
        .filter_map(|line| line.split_once('='))
        .map(|(name, value)| (name.into(), value.into()))
        .collect();

    let mut survey = Survey::default();
    survey.table(&text.parse().unwrap_or_default(), "");
    for (name, value) in &variables {
        survey.key(&name.replace('_', "."));
        survey.text(value);
    }
    if survey.may_name_a_file {
        return;
    }

    let shown = match Config::parse(&text, Path::new(FOLDER), &variables) {
        Ok(config) => {
            check_accepted(&config);
            format!("{config:?}")
        }
        Err(error) => format!("{error:#}"),
    };
    assert!(survey.has_open_secret || !shown.contains(SECRET), "{shown}");
}

/// Saving the text as Windows does changes nothing.
fn check_encodings(text: &str) {
    assert!(!text.contains('\r'));
    // With a zero for its first character, UTF-16 looks like UTF-32.
    if !text.starts_with('\0') {
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(text::decode(utf16).unwrap(), text);
    }
}

/// What the rest of the gateway takes for granted.
fn check_accepted(config: &Config) {
    assert!(config.data_dir.is_absolute() && config.key_file.is_absolute());
    assert!(!config.key_file.starts_with(&config.data_dir));
    let active = config.backends.iter().filter(|it| !it.retired).count();
    assert!((2..active).contains(&config.coding.needed));
    let mut earlier: Vec<Location> = Vec::new();
    for backend in &config.backends {
        let location = Location::of(backend, &config.folder).unwrap();
        assert!(!location.address().is_empty());
        assert!(!earlier.iter().any(|other| other.overlaps(&location)));
        if let Location::Folder(folder) = &location {
            assert!(!config.key_file.starts_with(folder));
            assert!(location.is_local());
        }
        location.provider();
        earlier.push(location);
    }
}

/// What is known of a configuration before it is parsed.
#[derive(Default)]
struct Survey {
    /// Whether parsing might follow a `{ file = ... }`, which a target must never do.
    may_name_a_file: bool,
    /// Whether [`SECRET`] stands where no secret belongs, so that an error may quote it.
    has_open_secret: bool,
}

impl Survey {
    fn table(&mut self, table: &Table, parent: &str) {
        for (key, value) in table {
            self.key(key);
            self.value(value, key, parent);
        }
    }

    fn value(&mut self, value: &Value, key: &str, parent: &str) {
        match value {
            Value::Table(table) => self.table(table, key),
            Value::Array(items) => items.iter().for_each(|it| self.value(it, key, parent)),
            Value::String(text) if key == "env" => self.text(text),
            Value::String(_) if key == "secret" || parent == "options" => {}
            Value::String(url) if key == "url" => self.text(&without_password(url)),
            Value::String(text) => self.text(text),
            _ => {}
        }
    }

    /// A key may be a whole path, as in `"backends[0].url.file"`.
    fn key(&mut self, key: &str) {
        let mut steps = key.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        self.may_name_a_file |= steps.any(|step| step.eq_ignore_ascii_case("file"));
        self.text(key);
    }

    fn text(&mut self, text: &str) {
        self.has_open_secret |= text.to_ascii_lowercase().contains(SECRET);
    }
}

fn without_password(url: &str) -> String {
    let has_password = url::Url::parse(url).is_ok_and(|url| url.password() == Some(SECRET));
    if has_password {
        url.replacen(&format!(":{SECRET}@"), "@", 1)
    } else {
        url.into()
    }
}
