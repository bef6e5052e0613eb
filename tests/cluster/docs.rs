//! Runs the examples in the operator's manual, and holds the manual to the command line.
//!
//! In a `console` block, `db1$ COMMAND` runs in that host's home, and is repeated until it succeeds
//! and prints the lines that follow it. `...` stands for any text.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use potluck::commands::program;

use crate::harness::{Cluster, Process, potluck, wait_until};

fn page(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("docs").join(name)).unwrap()
}

fn manual() -> String {
    page("operating.md")
}

fn lines_in_blocks<'a>(text: &'a str, language: &str) -> Vec<&'a str> {
    let blocks = text.split("```").skip(1).step_by(2);
    blocks
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .flat_map(str::lines)
        .collect()
}

fn prompt<'a>(hosts: &[&str], line: &'a str) -> Option<(usize, &'a str)> {
    let (host, script) = line.split_once("$ ")?;
    Some((hosts.iter().position(|&name| name == host)?, script))
}

/// A shell in which the manual's hosts are addresses on loopback.
fn shell(cluster: &Cluster, hosts: &[&str], host: usize, script: &str) -> Command {
    let script =
        hosts.iter().zip(&cluster.addresses).fold(script.to_owned(), |script, (name, at)| {
            script.replace(&format!("--peer {name}"), &format!("--peer {at}"))
        });
    let programs = Path::new(env!("CARGO_BIN_EXE_potluck")).parent().unwrap().display();
    let mut shell = Command::new("sh");
    shell
        .arg("-c")
        .arg(format!("scp() {{ for home in ../[1-9]; do cp \"$1\" $home; done; }}; {script}"));
    shell.env_clear().env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
    shell.env("POTLUCK_LISTEN", &cluster.addresses[host]).env("POTLUCK_NAME", hosts[host]);
    shell.current_dir(cluster.dir(host)).stdin(Stdio::null());
    shell
}

#[test]
fn the_sessions_in_the_manual_run_as_shown() {
    run_sessions(&manual(), &["db1", "db2"]);
}

#[test]
fn the_worked_deployment_runs_as_shown() {
    run_sessions(&page("deploying.md"), &["ci", "web1", "web2"]);
}

fn run_sessions(text: &str, hosts: &[&str]) {
    let cluster = Cluster::new(hosts.len());
    let lines = lines_in_blocks(text, "console");
    assert!(lines.len() > 20);
    let mut background: Vec<Process> = Vec::new();
    for step in lines.chunk_by(|_, next| prompt(hosts, next).is_none()) {
        let (host, script) = prompt(hosts, step[0]).unwrap();
        if let Some(script) = script.strip_suffix(" &") {
            background.push(cluster.spawn(&mut shell(
                &cluster,
                hosts,
                host,
                &format!("exec {script}"),
            )));
        } else if script == "wait" {
            assert_eq!(background.pop().unwrap().exit_code(), 0);
        } else {
            wait_until(&step.join("\n"), || {
                let output = shell(&cluster, hosts, host, script).output().unwrap();
                let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
                let mut expected = step[1..].iter().flat_map(|line| line.split("..."));
                output.status.success() && expected.all(|part| printed.contains(part))
            });
        }
    }
}

#[test]
fn the_other_commands_in_the_manual_parse() {
    let manual = manual();
    let lines = lines_in_blocks(&manual, "sh").into_iter();
    let lines =
        lines.map(|line| line.trim_start_matches("sudo ").trim_start_matches("-u potluck "));
    let commands: Vec<_> = lines.filter(|line| line.starts_with("potluck ")).collect();
    assert!(!commands.is_empty());
    for line in commands {
        program().try_get_matches_from(line.split(' ').take_while(|&word| word != ">")).unwrap();
    }
}

#[test]
fn the_manual_names_every_command_and_every_flag_for_syncing() {
    let manual = manual();
    for command in program().get_subcommands().filter(|command| !command.is_hide_set()) {
        let name = command.get_name();
        assert!(manual.contains(&format!("`potluck {name}")), "docs/operating.md lacks {name}");
        let flags = command.get_arguments().filter(|arg| !arg.is_hide_set());
        for flag in flags.filter_map(|arg| arg.get_long()) {
            let is_due = ["sync", "run", "status"].contains(&name);
            assert!(!is_due || manual.contains(&format!("--{flag}")), "it lacks {name} --{flag}");
        }
    }
}

#[test]
fn completions_and_manual_pages_cover_the_flags() {
    let script = potluck().args(["completions", "bash"]).output().unwrap().stdout;
    assert!(String::from_utf8(script).unwrap().contains("--max-rate"));
    let folder = tempfile::tempdir().unwrap();
    assert!(potluck().arg("man").arg(folder.path().join("man1")).status().unwrap().success());
    let manual_page = |name| fs::read_to_string(folder.path().join("man1").join(name)).unwrap();
    assert!(manual_page("potluck.1").contains(r"potluck\-run(1)"));
    assert!(manual_page("potluck-run.1").contains(r"\-\-max\-rate"));
}
