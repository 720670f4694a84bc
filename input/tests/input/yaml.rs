use crate::support::{gives, import, refused};

#[test]
fn scalars_stay_as_written_and_mappings_give_names() {
    let file = "# note\n---\npassword: pear\nno: no\nzip: 0123\nv: 1.10\nurl: a=b # note\nq: 'it''s'\nd: \"a\\tb\"\nn: 'null'\n\
        db:\n  key: |\n    one\n    two\n  folded: >-\n    one\n    two\n  raw: !!binary cGVhcg==\n\
        list: [1, 007, no, true, ~, {a: 2, b: '2'}]\n---\n";
    let expected = [
        "password=pear",
        "no=no",
        "zip=0123",
        "v=1.10",
        "url=a=b",
        "q=it's",
        "d=a\tb",
        "n=null",
        "db/key=one\ntwo\n",
        "db/folded=one two",
        "db/raw=pear",
        r#"list=[1,"007","no",true,null,{"a":2,"b":"2"}]"#,
    ];
    gives(file, &expected);
    gives(
        "db:\n  a: 1\n  b: #pear\n",
        &["db/a=1", "db/b=", "note: app, line 3"],
    );
}

#[test]
fn aliases_and_merges_are_spelt_out_within_bounds() {
    let file = "a: &a {x: 1, y: &y 2}\nb:\n  <<: *a\n  x: 3\nc:\n  <<: [{x: 4}, *a]\nd: *y\n";
    gives(
        file,
        &["a/x=1", "a/y=2", "b/x=3", "b/y=2", "c/x=4", "c/y=2", "d=2"],
    );
    gives(
        "d: &d {port: 80}\nl: [*d]\n",
        &["d/port=80", r#"l=[{"port":80}]"#],
    );
    let doubling = |level: &str| {
        let lines = (0..70).map(|number| {
            format!(
                "k{0}: &k{0} {1}\n",
                number + 1,
                level.replace('*', &format!("*k{number}"))
            )
        });
        import(format!("k0: &k0 CANARY\n{}", String::from_iter(lines)))
    };
    refused(doubling("[*, *]"), &["too large"]);
    refused(doubling("{a: *}"), &["64 deep"]);
    refused(import("a: &a [*a]"), &["alias"]);
    refused(
        import(format!("a:\n  {}CANARY", "- ".repeat(10_000))),
        &["64 deep"],
    );
}

#[test]
fn errors_give_the_line_and_none_of_its_text() {
    for (line, word) in [
        ("CANARY: 2", "already given on line 1"),
        ("pw: null", "null is no value"),
        ("pw: @CANARY", "not valid YAML"),
        ("pw: *CANARY", "not valid YAML"),
        ("pw: CANARY: x", "not valid YAML"),
        ("pw: !CANARY x", "tag"),
        ("pw: !vault CANARY", "still encrypted"),
        ("pw: {{ CANARY }}", "put it in quotes"),
        ("pw: !!binary CANARY!", "not base64"),
        ("--- {CANARY: 1}", "second YAML document"),
        ("../CANARY: 1", "component"),
    ] {
        refused(
            import(format!("CANARY: é\n\n{line}\n")),
            &["app, line 3:", word],
        );
    }
    refused(import("---\n- CANARY\n"), &["name: value"]);
}
