//! Fills in flags from `POTLUCK_*` variables and from the config file.
//!
//! Every flag of a command that has `--config` can be given in three ways. The command line wins,
//! then the variable, then the file. The other two are turned into arguments here, so that clap's
//! definition of a flag is its only one.

mod file;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use anyhow::{Context, anyhow, bail, ensure};
use clap::builder::ValueParser;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, Command};

const CONFIG: &str = "config";
const PREFIX: &str = "POTLUCK_";
/// Holds the secret itself, which no flag or key may do.
pub const SECRET_VARIABLE: &str = "POTLUCK_SECRET";

pub type Variables = BTreeMap<OsString, OsString>;

/// `arguments`, with the flags that they leave out and that are set elsewhere.
pub fn complete(
    mut program: Command,
    mut arguments: Vec<OsString>,
    variables: &Variables,
) -> anyhow::Result<Vec<OsString>> {
    // Mistakes in the arguments are left for the real parse, which explains them.
    let Ok(matches) = program.clone().ignore_errors(true).try_get_matches_from(&arguments) else {
        return Ok(arguments);
    };
    program.build();
    let Some((name, given)) = matches.subcommand() else { return Ok(arguments) };
    let Some(command) = configurable(&program).find(|command| command.get_name() == name) else {
        return Ok(arguments);
    };
    let variable = |name: &str| variables.get(OsStr::new(name)).filter(|value| !value.is_empty());
    let path = given.get_one::<PathBuf>(CONFIG).cloned();
    let path = path.or_else(|| variable(&variable_of(CONFIG)).map(PathBuf::from));
    // One file can serve several commands, so it may hold any of their flags.
    let known: Vec<_> =
        [command].into_iter().chain(configurable(&program)).flat_map(flags).collect();
    let mut saved = path.map(|path| file::read(&path, &known)).transpose()?.unwrap_or_default();
    if variable(SECRET_VARIABLE).is_some() {
        saved.remove("secret-file");
    }

    let mut added = Vec::new();
    for flag in flags(command) {
        if given.value_source(flag.arg.get_id().as_str()) == Some(ValueSource::CommandLine) {
            continue;
        }
        let name = variable_of(flag.name);
        added.extend(match variable(&name) {
            Some(text) => flag.arguments(flag.split(text)).context(format!("in {name}"))?,
            None => saved.remove(flag.name).unwrap_or_default(),
        });
    }
    let end = arguments.iter().position(|argument| argument == "--").unwrap_or(arguments.len());
    arguments.splice(end..end, added);
    Ok(arguments)
}

/// Warnings about variables that are nearly a flag's. Others may well belong to other programs.
pub fn misspelt_variables(mut program: Command, variables: &Variables) -> Vec<String> {
    program.build();
    let names = configurable(&program).flat_map(flags).map(|flag| flag.name);
    let known: BTreeSet<String> = names.chain([CONFIG, "secret"]).map(variable_of).collect();
    let warning = |name: &str| {
        let stems = known.iter().map(|known| &known[PREFIX.len()..]);
        let meant = closest(name.strip_prefix(PREFIX)?, stems).filter(|_| !known.contains(name))?;
        Some(format!("{name} is ignored. Did you mean {PREFIX}{meant}?"))
    };
    variables.keys().filter_map(|name| warning(name.to_str()?)).collect()
}

fn closest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let distances = known.map(|known| (strsim::osa_distance(word, known), known));
    distances.filter(|&(distance, _)| distance <= 1 + word.len() / 8).min().map(|(_, known)| known)
}

fn variable_of(flag: &str) -> String {
    PREFIX.to_owned() + &flag.to_uppercase().replace('-', "_")
}

fn configurable(program: &Command) -> impl Iterator<Item = &Command> {
    let has_config = |c: &&Command| c.get_arguments().any(|arg| arg.get_long() == Some(CONFIG));
    program.get_subcommands().filter(has_config)
}

fn flags(command: &Command) -> impl Iterator<Item = Flag<'_>> {
    let shown = command.get_arguments().filter(|arg| !arg.is_hide_set());
    shown
        .filter_map(|arg| Some(Flag { name: arg.get_long()?, arg }))
        .filter(|flag| ![CONFIG, "help"].contains(&flag.name))
}

#[derive(Clone, Copy)]
struct Flag<'a> {
    name: &'a str,
    arg: &'a Arg,
}

impl Flag<'_> {
    fn is_list(self) -> bool {
        matches!(self.arg.get_action(), ArgAction::Append)
    }

    fn is_path(self) -> bool {
        self.arg.get_value_parser().type_id() == ValueParser::path_buf().type_id()
    }

    /// The values in a variable.
    fn split(self, text: &OsStr) -> Vec<OsString> {
        match text.to_str() {
            Some(text) if self.is_list() => (text.split([',', ' ', '\t', '\r', '\n']))
                .filter(|item| !item.is_empty())
                .map(OsString::from)
                .collect(),
            Some(text) => vec![text.trim().into()],
            None => vec![text.into()],
        }
    }

    /// Checks `values` as clap would, and writes them as arguments.
    fn arguments(self, values: Vec<OsString>) -> anyhow::Result<Vec<OsString>> {
        let name = self.name;
        ensure!(self.is_list() || values.len() == 1, "{name} takes one value, not a list");
        if !self.arg.get_action().takes_values() {
            return match values[0].to_string_lossy().to_lowercase().as_str() {
                "true" | "yes" | "on" | "1" => Ok(vec![format!("--{name}").into()]),
                "false" | "no" | "off" | "0" => Ok(Vec::new()),
                other => bail!("{other:?} is no value for {name}: write true or false"),
            };
        }
        let argument = |mut value: OsString| {
            if !self.arg.get_possible_values().is_empty() {
                value.make_ascii_lowercase();
            }
            self.check(&value).map_err(|why| anyhow!("{value:?} is no value for {name}: {why}"))?;
            Ok([format!("--{name}=").into(), value].into_iter().collect::<OsString>())
        };
        values.into_iter().map(argument).collect()
    }

    fn check(self, value: &OsStr) -> Result<(), String> {
        let alone = Arg::new("value").value_parser(self.arg.get_value_parser().clone());
        let parser = Command::new("check").no_binary_name(true).arg(alone);
        let Err(error) = parser.try_get_matches_from([OsStr::new("--"), value]) else {
            return Ok(());
        };
        let choices = self.arg.get_possible_values();
        let choices: Vec<_> = choices.iter().map(|choice| choice.get_name()).collect();
        Err(match error.source() {
            Some(cause) => cause.to_string(),
            None if choices.is_empty() => error.kind().to_string(),
            None => format!("write one of {}", choices.join(", ")),
        })
    }
}
