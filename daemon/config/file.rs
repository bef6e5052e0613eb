//! The config file: TOML whose keys are the names of flags.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use potluck_store::decode_text;
use toml::de::{DeTable, DeValue};

use super::{Flag, closest};
use crate::text::escaped;

const MAX_FILE_BYTES: u64 = 1 << 20;
/// A longer word is no key, and might be a secret.
const MAX_KEY_SHOWN: usize = 24;

/// The arguments that each key stands for.
pub fn read(path: &Path, known: &[Flag]) -> anyhow::Result<BTreeMap<String, Vec<OsString>>> {
    let text = load(path).context(format!("cannot read the config file {}", path.display()))?;
    // Errors give the line's number and not its text, in case this is the secret file by mistake.
    let place = |offset: usize| {
        let line = 1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        format!("{}, line {line}", path.display())
    };
    let table = DeTable::parse(&text).map_err(|error| {
        let place = place(error.span().map_or(0, |span| span.start));
        anyhow!("{place}: {}. Write each line as key = \"value\"", error.message())
    })?;
    let mut entries: Vec<_> = table.get_ref().iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);

    let (mut saved, folder) = (BTreeMap::new(), path.parent().unwrap_or(path));
    for (key, value) in entries {
        let mut save = || {
            let flag = find(key.get_ref(), value.get_ref(), known)?;
            let mut values = values_of(value.get_ref()).context(flag.name.to_owned())?;
            if flag.is_path() {
                values.iter_mut().for_each(|value| *value = folder.join(&value).into());
            }
            let earlier = saved.insert(flag.name.to_owned(), flag.arguments(values)?);
            ensure!(earlier.is_none(), "{} is set twice; remove one", flag.name);
            Ok(())
        };
        save().with_context(|| place(key.span().start))?;
    }
    Ok(saved)
}

fn load(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over the limit of 1 MiB");
    let text = decode_text(&bytes)?.replace("\r\n", "\n").replace('\r', "\n");
    // Text copied from a web page often has no-break spaces, which TOML does not count as spaces.
    let tidy = |line: &str| match line.split_once('=') {
        Some((key, value)) => format!("{}={}\n", key.trim(), value.trim()),
        None => format!("{}\n", line.trim()),
    };
    Ok(text.lines().map(tidy).collect())
}

fn find<'a>(key: &str, value: &DeValue, known: &[Flag<'a>]) -> anyhow::Result<Flag<'a>> {
    let name = key.to_lowercase().replace('_', "-");
    if let Some(&flag) = known.iter().find(|flag| flag.name == name) {
        return Ok(flag);
    }
    let remedy = match closest(&name, known.iter().map(|flag| flag.name)) {
        _ if value.is_table() => "The file has no sections; put every key at the top".into(),
        _ if name == "secret" => "Keep the secret in a file, and name that with secret-file".into(),
        Some(meant) => format!("Did you mean `{meant}`?"),
        None => "Keys are the flags that `potluck run --help` lists, without the dashes".into(),
    };
    let shown = &key[..key.floor_char_boundary(MAX_KEY_SHOWN)];
    let cut = if shown.len() < key.len() { "..." } else { "" };
    bail!("unknown key `{}{cut}`. {remedy}", escaped(shown))
}

fn values_of(value: &DeValue) -> anyhow::Result<Vec<OsString>> {
    let scalar = |value: &DeValue| {
        Ok(OsString::from(match value {
            DeValue::String(text) => text.trim().to_owned(),
            DeValue::Integer(number) => {
                i128::from_str_radix(number.as_str(), number.radix())?.to_string()
            }
            DeValue::Float(number) => number.as_str().to_owned(),
            DeValue::Boolean(truth) => truth.to_string(),
            other => bail!("this {} should be text in quotes, or a number", other.type_str()),
        }))
    };
    match value {
        DeValue::Array(items) => items.iter().map(|item| scalar(item.get_ref())).collect(),
        value => Ok(vec![scalar(value)?]),
    }
}
