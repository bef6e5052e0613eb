use potluck_planner::{Instance, Options, plan, verify};

const LINE: &str = r#"{"packets": 2,
    "nodes": [{"id": "a<&>", "holds": [0]}, {"id": "b\u0007"}, {"id": "c", "holds": [1]}],
    "links": [{"source": "a<&>", "target": "b\u0007"}, {"source": "b\u0007", "target": "c"}]}"#;

#[test]
fn the_summary_compares_with_uncoded_sending() {
    let instance = Instance::from_json(LINE).unwrap();
    let summary = plan(&instance, &Options::default()).unwrap().summary(&instance);
    for line in [
        "3 transmissions in 2 rounds, cost 3",
        "3, so the plan is optimal",
        "Unicast:          4 transmissions; the plan saves 25.0%",
        "Plain broadcast:  4 transmissions; the plan saves 25.0%",
    ] {
        assert!(summary.contains(line), "{summary}");
    }
}

#[test]
fn the_drawing_has_every_node_and_escapes_their_ids() {
    let instance = Instance::from_json(LINE).unwrap();
    let svg = plan(&instance, &Options::default()).unwrap().to_svg(&instance);
    assert_eq!(svg.matches("<circle").count(), 3);
    assert!(svg.contains("<title>a&lt;&amp;&gt; sends 1</title>"), "{svg}");
    assert!(!svg.contains('\u{7}') && !svg.contains("NaN"));
}

#[test]
fn a_starved_set_is_printed_without_control_characters() {
    let verdict = verify(&Instance::from_json(LINE).unwrap(), r#"{"rounds": [{"b\u0007": 1}]}"#);
    let text = verdict.unwrap().to_string();
    assert!(text.contains("{b\u{FFFD}}") && !text.contains('\u{7}'), "{text:?}");
}
