//! Merges the sources of the configuration: the file, the `STREW_` variables that override it, and
//! the files and variables that values refer to.

use std::{collections::BTreeMap, path::Path};

use ::config::{ConfigError, File, FileFormat, Value, ValueKind};
use anyhow::{Context, Result, anyhow, bail, ensure};

use super::{schema::Config, text::read_text, values::resolve};

pub(super) type Variables = BTreeMap<String, String>;

/// How deep the schema goes, as in `backends[0].options.region`.
const MAX_DEPTH: usize = 4;

pub(super) fn merge(text: &str, folder: &Path, variables: &Variables) -> Result<Config> {
    // The builder reports a text that is not TOML.
    for key in text.parse::<toml::Table>().unwrap_or_default().keys() {
        check_path(key)?;
    }
    let mut builder =
        ::config::Config::builder().add_source(File::from_str(text, FileFormat::Toml));
    let mut overrides = Vec::new();
    for (name, value) in variables.iter().filter(|(_, value)| !value.is_empty()) {
        let Some(key) = overridden_key(name)? else {
            continue;
        };
        check_path(&key).with_context(|| format!("the variable {name}"))?;
        builder = builder
            .set_override(key, value.as_str())
            .with_context(|| format!("the variable {name}"))?;
        overrides.push(name.as_str());
    }
    let mut tree = builder
        .build()
        .map_err(|error| describe(&error, text))?
        .cache;
    follow_references(&mut tree, "", folder, variables)?;
    tree.try_deserialize()
        .map_err(|error| match describe(&error, text) {
            error if overrides.is_empty() => error,
            error => anyhow!(
                "{error} (with {} from the environment)",
                overrides.join(", ")
            ),
        })
}

/// The `config` crate reads a top-level key or an override as a path, such as `backends[0].quota`,
/// and builds all that leads there. A large index would use up the memory, and a long path the
/// stack.
fn check_path(key: &str) -> Result<()> {
    let mut indices = key
        .split('[')
        .skip(1)
        .filter_map(|rest| rest.split_once(']'));
    // The last step may be the `file` or `env` of a reference.
    let is_shallow = key.split(['.', '[']).count() <= MAX_DEPTH + 1;
    ensure!(
        is_shallow && indices.all(|(index, _)| index.trim().parse::<u8>().is_ok()),
        "the key {key:?} leads to no setting: it has too many parts, or an index outside 0 to 255"
    );
    Ok(())
}

/// `STREW_CACHE__SIZE` and `STREW_CACHE_SIZE` are `cache.size`; `STREW_BACKENDS__0__QUOTA` is
/// `backends[0].quota`. Other names that start with `STREW_` are the client's or the user's own,
/// unless they are a key misspelt.
fn overridden_key(variable: &str) -> Result<Option<String>> {
    let Some(name) = variable.strip_prefix("STREW_").map(str::to_ascii_lowercase) else {
        return Ok(None);
    };
    if name.contains("__") {
        let step = |step: &str| match step.parse::<u8>() {
            Ok(index) => format!("[{index}]"),
            Err(_) => format!(".{step}"),
        };
        let steps: Vec<_> = name.splitn(MAX_DEPTH, "__").map(step).collect();
        return Ok(Some(steps.concat().trim_start_matches('.').to_owned()));
    }
    if let Some((table, key)) = name
        .split_once('_')
        .filter(|(table, _)| Config::TABLES.contains(table))
    {
        return Ok(Some(format!("{table}.{key}")));
    }
    match Config::VALUES
        .iter()
        .find(|key| strsim::osa_distance(key, &name) <= 1)
    {
        Some(key) if *key != name => bail!(
            "{variable} sets nothing; did you mean STREW_{}?",
            key.to_uppercase()
        ),
        key => Ok(key.map(|_| name)),
    }
}

/// Replaces each `{ file = "..." }` and `{ env = "..." }` with the text that it names.
fn follow_references(
    value: &mut Value,
    key: &str,
    folder: &Path,
    variables: &Variables,
) -> Result<()> {
    match &mut value.kind {
        ValueKind::Table(table) => {
            let text = match table
                .iter()
                .next()
                .filter(|_| table.len() == 1 && !key.is_empty())
            {
                Some((kind, path)) if kind == "file" => {
                    resolve(folder, path.to_string().as_ref()).and_then(|path| read_text(&path))
                }
                Some((kind, name)) if kind == "env" => {
                    let text = variables.get(&name.to_string()).cloned();
                    text.with_context(|| format!("the variable {name} is not set"))
                }
                _ => {
                    return table.iter_mut().try_for_each(|(name, value)| {
                        follow_references(
                            value,
                            format!("{key}.{name}").trim_start_matches('.'),
                            folder,
                            variables,
                        )
                    });
                }
            };
            value.kind = ValueKind::String(text.with_context(|| key.to_owned())?.trim().to_owned());
        }
        ValueKind::Array(items) => {
            for (index, item) in items.iter_mut().enumerate() {
                follow_references(item, &format!("{key}[{index}]"), folder, variables)?;
            }
        }
        _ => {}
    }
    Ok(())
}

/// Describes a parse error by its position alone. The libraries' own messages quote the faulty line
/// or value, which may be a secret.
fn describe(error: &ConfigError, text: &str) -> anyhow::Error {
    if let ConfigError::FileParse { cause, .. } = error {
        let Some(error) = cause.downcast_ref::<toml::de::Error>() else {
            return anyhow!("this is not TOML");
        };
        let before = &text[..text.floor_char_boundary(error.span().map_or(0, |span| span.start))];
        let line = before.split('\n').count();
        let column = before.chars().rev().take_while(|&c| c != '\n').count() + 1;
        let hint = match text.lines().nth(line - 1) {
            Some(line) if line.contains(['“', '”', '‘', '’']) => {
                "; TOML takes straight quotes only"
            }
            Some(line) if line.contains('\u{a0}') => "; the line holds a no-break space",
            _ => "",
        };
        return anyhow!("line {line}, column {column}: {}{hint}", error.message());
    }
    if let ConfigError::NotFound(key) = error {
        return anyhow!("`{}` is missing", key.replace("].", "]").replace(']', "]."));
    }
    let mut message = error.to_string();
    if let (Some(start), Some(end)) = (message.find("string \""), message.rfind("\", expected"))
        && start < end
    {
        message.replace_range(start..=end, "text");
    }
    anyhow!(message)
}
