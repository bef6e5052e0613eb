use potluck_planner::{Instance, Options, Plan, plan};

fn planned(text: &str) -> Plan {
    plan(&Instance::from_json(text).unwrap(), &Options::default()).unwrap()
}

#[test]
fn untidy_instances_give_the_same_plan() {
    let tidy = r#"{"packets": 4,
        "nodes": [{"id": "1", "holds": [0, 1, 2]}, {"id": "2", "holds": []}, {"id": "3", "holds": [3], "cost": 2}],
        "links": [{"source": "1", "target": "2"}, {"source": "2", "target": "3"}]}"#;
    let untidy = r#"{"type": "NetworkGraph", "packets": "4", "label": null,
        "nodes": [{"id": 1, "holds": [2, "0 - 1", "1", 0.0], "cost": null, "properties": {"x": [1]}},
                  {"id": 2.0, "holds": null}, {"id": "3", "holds": "3-3", "cost": "2"}],
        "links": [{"source": 1, "target": "2", "cost": 9}, {"source": 2, "target": 1},
                  {"source": 3, "target": 3}, {"source": 3, "target": 2}, {"source": 3, "target": 2}]}"#;
    assert_eq!(planned(&format!("\u{FEFF}{}", untidy.replace('\n', "\r\n"))), planned(tidy));
}

#[test]
fn nothing_to_do_is_a_valid_plan() {
    let path = r#""links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}]"#;
    for text in [
        r#"{"packets": 5, "nodes": [{"id": "a", "holds": ["0-4"]}], "links": []}"#.to_owned(),
        r#"{"packets": 0, "nodes": [{"id": "a"}, {"id": "b"}]}"#.to_owned(),
        format!(r#"{{"packets": 0, "nodes": [{{"id": 0}}, {{"id": 1}}, {{"id": 2}}], {path}}}"#),
        format!(
            r#"{{"packets": 1, "nodes": [{{"id": 0, "holds": 0}}, {{"id": 1, "holds": 0}}, {{"id": 2, "holds": 0}}], {path}}}"#
        ),
    ] {
        let plan = planned(&text);
        assert_eq!((plan.cost, plan.optimal, plan.rounds.len()), (0.0, true, 0), "{text}");
        assert_eq!((plan.bounds.neighbourhood, plan.bounds.cut_set), (Some(0.0), Some(0.0)));
    }
}

#[test]
fn ranges_keep_a_billion_packets_cheap() {
    let nodes = r#""nodes": [{"id": 0, "holds": ["0-599999999"]}, {"id": 1}, {"id": 2, "holds": ["400000000-999999999"]}]"#;
    assert_eq!(planned(&format!(r#"{{"packets": 1e9, {nodes}}}"#)).transmissions, 1_000_000_000);
    let path = r#""links": [{"source": 0, "target": 1}, {"source": 1, "target": 2}]"#;
    let plan = planned(&format!(r#"{{"packets": 1e9, {nodes}, {path}}}"#));
    assert_eq!((plan.transmissions, plan.optimal), (1_400_000_000, true));
}

#[test]
fn refusals_name_the_place_and_the_cause() {
    let with_nodes = |nodes: &str| format!(r#"{{"packets": 2, "nodes": [{nodes}]}}"#);
    let with_links = |links: &str| {
        format!(r#"{{"packets": 0, "nodes": [{{"id": "a"}}, {{"id": "b"}}], "links": [{links}]}}"#)
    };
    let crowd: Vec<String> = (0..8193).map(|id| format!(r#"{{"id": {id}}}"#)).collect();
    let cases = [
        (String::new(), "the instance: it is empty"),
        ("[2, []]".to_owned(), "give one JSON object"),
        (r#"{"nodes": []}"#.to_owned(), "missing field `packets`"),
        (r#"{"packets": 1e12, "nodes": []}"#.to_owned(), "too many packets"),
        (r#"{"packets": 1.5, "nodes": []}"#.to_owned(), "packets: 1.5 is not a whole number"),
        (with_nodes(""), "nodes: the list is empty"),
        (with_nodes(&crowd.join(",")), "too many nodes: 8193"),
        (with_nodes(r#"{"id": "a", "holds": [0]}"#), "nobody holds packet 1"),
        (with_nodes(r#"{"id": 1}, {"id": "1"}"#), r#"nodes[1].id: the id "1" is repeated"#),
        (with_nodes(r#"{"holds": [0]}"#), "nodes[0]: missing field `id`"),
        (
            with_nodes(r#"{"id": "a", "holds": ["0-2"]}"#),
            r#"nodes[0].holds (node "a"): packet 2 is out"#,
        ),
        (with_nodes(r#"{"id": "a", "holds": [0, -1]}"#), "nodes[0].holds[1]: packet out of range"),
        (with_nodes(r#"{"id": "a", "holds": ["1-0"]}"#), "runs backwards"),
        (with_nodes(r#"{"id": "a", "holds": [[0, 1]]}"#), "a range such as"),
        (
            with_nodes(r#"{"id": "a", "cost": -1}"#),
            r#"nodes[0].cost (node "a"): the cost -1 is negative"#,
        ),
        (with_nodes(r#"{"id": "a", "cost": "1,5"}"#), r#"nodes[0].cost: "1,5" is not a number"#),
        (with_links(""), r#"no path joins "a" and "b""#),
        (with_links(r#"{"source": "a", "target": "c"}"#), r#"links[0].target: unknown id "c""#),
    ];
    for (text, expected) in cases {
        let found = Instance::from_json(&text).unwrap_err().to_string();
        assert!(found.contains(expected), "{found}");
    }
}
