//! What `--help` and the manual say below the flags.

use clap::Command;

const ENVIRONMENT: &str = "\
Any flag can also be a variable, such as POTLUCK_MAX_RATE, or a key in the config file, such as \
max-rate. Flags win, then variables, then the file.";

const EXIT_CODES: &str = "Exit codes: 0 done, 1 failed or timed out, 2 bad usage or input.";

/// A command's name, and lines that use it.
const EXAMPLES: &[(&str, &[&str])] = &[
    (
        "potluck",
        &[
            "potluck demo",
            "potluck secret --ensure cluster.secret",
            "potluck run data --secret-file cluster.secret",
            "potluck status data",
        ],
    ),
    ("demo", &["potluck demo", "potluck demo --nodes 4 --have 0.5 --from photos --keep replicas"]),
    ("secret", &["potluck secret --ensure cluster.secret"]),
    (
        "sync",
        &[
            "potluck sync data --nodes 3 --secret-file cluster.secret",
            "potluck sync data --dry-run --secret-file cluster.secret",
            "potluck sync data --nodes 2 --config potluck.toml --peer db2 --timeout 10m",
        ],
    ),
    (
        "run",
        &[
            "potluck run data --secret-file cluster.secret --peer db2 --max-rate 100mbit",
            "potluck run data --config potluck.toml --http 127.0.0.1:8400",
            "potluck run site --config potluck.toml --role mirror --on-change /usr/local/bin/reload",
        ],
    ),
    ("status", &["potluck status data", "potluck status data --check --peers 2"]),
    ("publish", &["potluck publish site v42 --from build --nodes 20", "potluck publish site v41"]),
    ("wait", &["potluck wait data --nodes 3 --timeout 2m"]),
    ("override", &["potluck override site"]),
    ("scrub", &["potluck scrub data"]),
    (
        "trash",
        &[
            "potluck trash data list",
            "potluck trash data restore notes/plan.txt",
            "potluck trash data empty --older-than 7d",
        ],
    ),
    ("deletes", &["potluck deletes data undo"]),
    (
        "plan",
        &[
            "potluck plan network.json --svg load.svg",
            "potluck plan network.json --code --json > plan.json",
        ],
    ),
    ("verify", &["potluck verify network.json plan.json"]),
    ("deal", &["potluck deal replicas --nodes 5 --have 0.8"]),
    ("pads", &["potluck pads dealt --nodes 3 --packets 100 --have 0.8"]),
    ("key", &["potluck key pads --nodes 3 --out group.key --secret-file cluster.secret"]),
    ("completions", &["potluck completions bash > /etc/bash_completion.d/potluck"]),
    ("man", &["potluck man /usr/local/share/man/man1"]),
];

/// Gives a command its examples, unless it has its own.
pub fn add(command: Command) -> Command {
    let examples = EXAMPLES.iter().find(|(name, _)| *name == command.get_name());
    let Some((name, lines)) = examples.filter(|_| command.get_after_help().is_none()) else {
        return command;
    };
    let mut text = format!("Examples:\n  {}", lines.join("\n  "));
    if command.get_arguments().any(|arg| arg.get_long() == Some("config")) {
        text += &format!("\n\n{ENVIRONMENT}");
    } else if *name == "potluck" {
        text += &format!("\n\n{EXIT_CODES}");
    }
    command.after_help(text)
}

#[cfg(test)]
mod tests {
    use crate::commands::program;

    #[test]
    fn every_command_has_examples_that_parse() {
        let whole = program();
        for command in whole.get_subcommands().chain([&whole]) {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let lines: Vec<_> = help.lines().filter(|line| line.starts_with("  potluck")).collect();
            assert!(!lines.is_empty(), "{} has no examples", command.get_name());
            for line in lines {
                let words = line.split_whitespace().take_while(|&word| word != ">");
                program().try_get_matches_from(words).unwrap();
            }
        }
    }
}
