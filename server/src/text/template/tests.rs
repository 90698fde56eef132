use serde_json::json;

use super::*;

/// Renders a template whose only variable is `x`.
fn render(source: &str, x: Value) -> Result<String, String> {
    let template = ChatTemplate::in_process(source).unwrap();
    match template.render(&Map::from_iter([("x".into(), x)]), &Reservation::unlimited()) {
        Err(RenderError::Refused(reason)) => Err(reason),
        text => Ok(text.unwrap()),
    }
}

#[test]
fn templates_render_as_in_python() {
    for (source, x, text) in [
        ("{{ x is iterable }} {{ 'a' is sequence }}", json!(null), "False True"),
        ("{{ x }} {{ x | string }} {{ 2.0 }}", json!(1e-7), "1e-07 1e-07 2.0"),
        ("{{ x.strip().title() }}", json!(" a cat "), "A Cat"),
        ("{{ x.split('>')[-1].lstrip('\\n') }}", json!("a>\n b"), " b"),
        ("{{ x }} {{ x[0] }} {{ x[1] }}", json!([null, true, "a"]), "[None, True, 'a'] None True"),
        ("  {% if x %}\r\n<{{ x }}>\r\n  {% endif %}\r\n", json!("&"), "<&>\n"),
        ("a {%- generation -%} {{ x }} {%- endgeneration %}\nb", json!(1), "a1b"),
        ("{% for k, v in x.items() %}{{ k }}{% break %}{% endfor %}", json!({"z": 1, "a": 2}), "z"),
    ] {
        assert_eq!(render(source, x).unwrap(), text, "{source}");
    }
}

#[test]
fn a_template_uses_the_variables_that_it_reads_from_outside() {
    for (source, uses) in [
        ("{% if x is defined and x is false %}off{% endif %}", true),
        ("{%- set x = x | default(true) -%}{{ x }}", true),
        ("{% set x = x if x is defined else 'low' %}{{ x }}", true),
        ("{% if x is undefined %}{% set x = 1 %}{% endif %}", true),
        ("{% macro f() %}{{ x }}{% endmacro %}{{ f() }}", true),
        ("{% set y = '%}' %}{{ x }}", true),
        ("{% set x = true %}{% set y = x %}{{ x }}", false),
        ("{# {% set x = x %} #} x {{ 'x' }} {{ message.x }} {{ x_y }}", false),
        ("{% for x in messages %}{% set x = x.content %}{{ x }}{% endfor %}", false),
    ] {
        assert_eq!(ChatTemplate::in_process(source).unwrap().uses("x"), uses, "{source}");
    }
}

#[test]
fn tojson_writes_what_json_dumps_does() {
    let x = json!({"z": "<é&😀>\n", "a": [1, 2.0, 1e-7, 1e16, null], "e": {}});
    for (arguments, text) in [
        ("", r#"{"z": "<é&😀>\n", "a": [1, 2.0, 1e-07, 1e+16, null], "e": {}}"#),
        (
            "ensure_ascii=true, sort_keys=true, separators=(',', ':')",
            r#"{"a":[1,2.0,1e-07,1e+16,null],"e":{},"z":"<\u00e9&\ud83d\ude00>\n"}"#,
        ),
    ] {
        assert_eq!(render(&format!("{{{{ x | tojson({arguments}) }}}}"), x.clone()).unwrap(), text);
    }
    let indented = render("{{ x | tojson(indent=2) }}", json!({"a": [1, []]})).unwrap();
    assert_eq!(indented, "{\n  \"a\": [\n    1,\n    []\n  ]\n}");
}

#[test]
fn a_template_can_read_the_date_and_raise_an_exception() {
    let year: u32 = render("{{ strftime_now('%Y') }}", json!(0)).unwrap().parse().unwrap();
    assert!(year >= 2025);
    let error = render("{{ raise_exception('roles must alternate') }}", json!(0)).unwrap_err();
    assert_eq!(error, "roles must alternate");
}

#[test]
fn a_template_cannot_run_for_ever() {
    let endless = "{% for _ in range(99999) %}{% for _ in range(99999) %}{% endfor %}{% endfor %}";
    assert!(render(endless, json!(0)).unwrap_err().contains("out of fuel"));
}
