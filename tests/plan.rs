//! `potluck plan` and `potluck verify`, as a user runs them.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

const LINE: &str = include_str!("../examples/line.json");

struct Outcome {
    code: i32,
    stdout: String,
    stderr: String,
}

/// Runs in a folder of its own that has the line example as `line.json`.
fn potluck(args: &[&str], input: &[u8]) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("line.json"), LINE).unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_potluck"));
    command.args(args).current_dir(folder.path());
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Outcome {
        code: output.status.code().unwrap(),
        stdout: text(output.stdout),
        stderr: text(output.stderr),
    }
}

#[test]
fn the_line_takes_three_transmissions_in_any_encoding() {
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{LINE}").encode_utf16().flat_map(unit).collect()
    };
    for input in [LINE.into(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] as [Vec<u8>; 3] {
        let plan: Value =
            serde_json::from_str(&potluck(&["plan", "-", "--json"], &input).stdout).unwrap();
        let expected = json!({
            "transmissions": 3, "cost": 3, "lower_bound": 3, "optimal": true, "split": 1,
            "rounds": [{"a": 1, "c": 1}, {"b": 1}],
            "bounds": {"neighbourhood": 3.0, "cut_set": 3.0},
        });
        assert_eq!(plan, expected);
    }
}

#[test]
fn every_example_plans_draws_and_verifies() {
    let examples = [
        LINE,
        include_str!("../examples/triangle.json"),
        include_str!("../examples/office.json"),
        include_str!("../examples/farm.json"),
    ];
    for example in examples {
        let folder = tempfile::tempdir().unwrap();
        let [file, svg] =
            ["in.json", "out.svg"].map(|name| folder.path().join(name).display().to_string());
        std::fs::write(&file, example).unwrap();
        let plan = potluck(&["plan", &file, "--json", "--code", "--svg", &svg], b"");
        let checked = potluck(&["verify", &file, "-"], plan.stdout.as_bytes());
        assert!(
            checked.code == 0 && checked.stdout.contains("every node decodes"),
            "{}",
            checked.stderr
        );
        assert!(std::fs::read_to_string(svg).unwrap().ends_with("</svg>\n"));
    }
}

#[test]
fn a_relay_that_speaks_too_early_starves_an_end() {
    let plan = br#"{"rounds": [{"a": 1, "b": 1}, {"c": 1}]}"#;
    let Outcome { code, stderr, .. } = potluck(&["verify", "line.json", "-"], plan);
    assert_eq!(code, 1);
    assert!(stderr.contains("\"a\" is starved") && stderr.contains("S2 = S1 + {b}"), "{stderr}");
}

#[test]
fn failures_exit_with_1_and_bad_input_with_2() {
    let cases: [(&[&str], i32, &str); 8] = [
        (&["plan", "line.json", "--rounds", "1"], 1, "allow 2 or more"),
        (&["plan", "line.json", "--svg", "no/such.svg"], 1, "cannot write no/such.svg"),
        (&["plan", "absent.json"], 2, "cannot read absent.json"),
        (&["plan", "line.json", "--split", "4000000000"], 2, "too many pieces"),
        (&["plan", "line.json", "--time-limit", "soon"], 2, "write a time such as"),
        (&["plan", "line.json", "--compromised", "z"], 2, "unknown id \"z\""),
        (&["verify", "line.json", "line.json"], 2, "missing field `rounds`"),
        (&["verify", "-", "-"], 2, "only one"),
    ];
    for (args, code, expected) in cases {
        let outcome = potluck(args, b"");
        assert!(
            outcome.code == code && outcome.stderr.contains(expected),
            "{args:?}: {}",
            outcome.stderr
        );
    }
}
