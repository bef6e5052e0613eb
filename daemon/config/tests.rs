use super::*;
use crate::commands::program;

fn variables(pairs: &[(&str, &str)]) -> Variables {
    pairs.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}

/// The arguments that are added to `line`, or the error. The file's folder is written `HERE`.
fn added(line: &str, pairs: &[(&str, &str)], file: impl AsRef<[u8]>) -> String {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("c.toml");
    std::fs::write(&path, file).unwrap();
    let mut variables = variables(pairs);
    variables.insert("POTLUCK_CONFIG".into(), path.into());
    let given: Vec<OsString> = format!("potluck {line}").split(' ').map(OsString::from).collect();
    let text = match complete(program(), given.clone(), &variables) {
        Ok(all) => {
            program().try_get_matches_from(&all).unwrap();
            let new = all.iter().filter(|argument| !given.contains(argument));
            let mut new: Vec<_> = new.map(|argument| argument.to_str().unwrap()).collect();
            new.sort();
            new.join(" ")
        }
        Err(error) => format!("{error:#}"),
    };
    text.replace(folder.path().to_str().unwrap(), "HERE")
}

#[test]
fn flags_win_then_variables_then_the_file() {
    let file = "name = 'file'\ncost = 2.5\nmax_rate = '1MB/s'\npeer = ['a', 'b']\njson = true";
    let set = [("POTLUCK_NAME", "variable"), ("POTLUCK_COST", "3"), ("POTLUCK_MAX_RATE", "")];
    let expected = "--cost=3 --json --max-rate=1MB/s --peer=a --peer=b";
    assert_eq!(added("run d --name flag", &set, file), expected);
    assert_eq!(added("run d", &[], "transport = 'QUIC'"), "--transport=quic");
    let set = [("POTLUCK_PEER", "x:1, y:2"), ("POTLUCK_JSON", "0")];
    let expected = "--cost=2.5 --max-rate=1MB/s --name=file --peer=x:1 --peer=y:2";
    assert_eq!(added("run -- -d", &set, file), expected);
    assert_eq!(added("run d --peer z", &set, ""), "");
}

#[test]
fn a_required_or_global_flag_can_come_from_the_file_and_other_commands_skip_it() {
    let file = "nodes = 1_0\nrescan = '1h'\nlog-format = 'json'";
    assert_eq!(added("sync d", &[], file), "--log-format=json --nodes=10");
    assert_eq!(added("--log-format text run d", &[], file), "--rescan=1h");
    assert_eq!(added("status d", &[("POTLUCK_JSON", "1")], "nonsense"), "");
}

#[test]
fn the_secret_file_is_beside_the_config_and_yields_to_the_variable() {
    let file = "secret-file = 'secret'";
    assert_eq!(added("run d", &[], file), "--secret-file=HERE/secret");
    assert_eq!(added("run d", &[(SECRET_VARIABLE, "x")], file), "");
}

#[test]
fn files_are_read_as_people_save_them() {
    let notepad = "\u{FEFF}# é\r\n\u{A0} Name\u{A0}=\u{A0}' é ' \r\n\r\ncost=2";
    let utf16: Vec<u8> = notepad.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for file in [notepad.as_bytes(), &utf16, notepad.replace('\n', "").as_bytes()] {
        assert_eq!(added("run d", &[], file), "--cost=2 --name=é");
    }
}

#[test]
fn mistakes_are_named_with_their_line() {
    for (line, words) in [
        ("peers = ['a']", "unknown key `peers`. Did you mean `peer`?"),
        ("supervised = true", "unknown key `supervised`"),
        ("[network]", "no sections"),
        ("secret = 'hunter2'", "secret-file"),
        ("hunter2", "key = \"value\""),
        ("max-rate = 100mbit", "key = \"value\""),
        ("max-rate = 'fast'", "write a rate such as"),
        ("transport = 'tcp'", "one of auto, group, quic"),
        ("nodes = 0", "1 to 250"),
        ("name = ['a', 'b']", "one value"),
        ("json = []", "one value"),
        ("name = 2020-01-01", "in quotes"),
        ("COST = 2", "set twice"),
    ] {
        let error = added("run d", &[], format!("cost = 1\r\n\r\n{line}\r\n"));
        assert!(error.starts_with("HERE/c.toml, line 3: ") && error.contains(words), "{error}");
        assert!(!error.contains("hunter2"));
    }
    assert!(added("run d", &[("POTLUCK_COST", "-1")], "").starts_with("in POTLUCK_COST: \"-1\""));
}

#[test]
fn only_near_misses_among_variables_are_warned_of() {
    let set = ["POTLUCK_PEERS", "POTLUCK_PEER", "POTLUCK_SECRET", "POTLUCK_SERVICE_HOST", "PEERS"];
    let warnings = misspelt_variables(program(), &variables(&set.map(|name| (name, "x"))));
    assert_eq!(warnings, ["POTLUCK_PEERS is ignored. Did you mean POTLUCK_PEER?"]);
}
