//! Settings files as editors and web pages leave them.

use std::fs;

use drover_integration_tests::Cluster;

#[test]
fn an_old_code_page_is_accepted_in_a_comment_and_refused_in_a_value() {
    let cluster = Cluster::of(0).start();
    let clean = fs::read(cluster.path("coordinator/client.toml")).unwrap();
    cluster.write("comment.toml", [&b"# Ren\xe9e's cluster\r\n"[..], &clean].concat());
    cluster.ok("status --config comment.toml");
    cluster.write("value.toml", b"# Ren\xe9e's agent\ndir = \"caf\xe9\"\n");
    cluster.fails("agent --config value.toml", 2, "line 2: it is in an old code page");
}

#[test]
fn a_character_that_looks_like_another_is_named_with_its_line() {
    let cluster = Cluster::of(0).start();
    for (line, name) in [
        ("gc.grace =\u{a0}\"1h\"", "a non-breaking space (U+00A0)"),
        ("\u{a0}\u{a0}gc.grace = \"1h\"", "a non-breaking space (U+00A0)"),
        ("gc.grace = \"1h\"\u{202f}# later", "a non-breaking space (U+202F)"),
        ("gc.grace = \u{201c}1h\u{201d}", "a curly quote (U+201C)"),
        ("gc.grace = \"1h\u{201d}", "a curly quote (U+201D)"),
        ("gc.grace\u{200b} = \"1h\"", "a zero-width space (U+200B)"),
        ("gc.grace = \"1\u{200b}h\"", "a zero-width space (U+200B)"),
        ("\u{feff}gc.grace = \"1h\"", "an invisible character (U+FEFF)"),
        ("listen = \"127.0.0.1\u{ff1a}0\"", "a full-width character (U+FF1A)"),
    ] {
        cluster.write("odd.toml", format!("# \u{201c}pasted\u{201d}\n{line}\n"));
        let ran = cluster.fails("coordinator --config odd.toml", 2, name);
        assert!(ran.stderr.contains("odd.toml line 2"), "{ran:?}");
    }
    // One in a comment is not blamed for another mistake.
    cluster.write("odd.toml", "gc.grace = 1h # \u{201c}pasted\u{201d}\n");
    cluster.fails("coordinator --config odd.toml", 2, "straight quotes, as in");
}

#[test]
fn invisible_characters_around_a_pasted_token_or_address_are_dropped() {
    let cluster = Cluster::of(0).start();
    let mut text = fs::read_to_string(cluster.path("coordinator/client.toml")).unwrap();
    for pasted in [&cluster.config().token, &cluster.addresses[0]] {
        text = text.replace(pasted, &format!("\u{a0}{pasted}\u{200b}"));
    }
    cluster.write("pasted.toml", text);
    cluster.ok("status --config pasted.toml");
}
