//! Completion, in the real shells.

use std::{io::Write, process::Stdio};

use drover_integration_tests::{Cluster, process::output_of, until};

use super::with_a_tree;

/// Types a line into a shell on a terminal, and returns the words that the shell has made of it.
fn typed(cluster: &Cluster, shell: &str, setup: &str, keys: &str) -> String {
    let result = cluster.path("words");
    let _ = std::fs::remove_file(&result);
    let mut terminal = cluster.program("timeout");
    terminal.args(["80", "script", "-qec", shell, "/dev/null"]).env("TERM", "dumb");
    let screen = cluster.path("screen");
    let mut child = terminal.stdin(Stdio::piped()).stdout(std::fs::File::create(&screen).unwrap()).spawn().unwrap();
    let mut keyboard = child.stdin.take().unwrap();
    writeln!(keyboard, "{setup}; PS1=rea'dy>'").unwrap();
    until("the shell prompts", || String::from_utf8_lossy(&std::fs::read(&screen).unwrap()).contains("ready>"));
    // Ctrl-A goes to the start of the line.
    writeln!(keyboard, "{keys}\x01>words printf '[%s]' \nexit").unwrap();
    assert!(child.wait().unwrap().success());
    std::fs::read_to_string(result).unwrap()
}

#[test]
fn bash_and_zsh_complete_scopes_names_and_locations_and_a_name_stays_text() {
    let cluster = with_a_tree();
    cluster.bash(
        "drover put src/a.txt 'team:odd/a $(touch run) \"b\"'; drover location add zone --agent a1 --path $PWD/zone",
    );
    let shells = [
        ("bash --norc", "source <(drover completions bash)"),
        ("zsh -f", "bindkey -e; autoload compinit; compinit -u -D; source <(drover completions zsh)"),
    ];
    for (shell, setup) in shells {
        let words = |keys: &str| typed(&cluster, shell, setup, keys);
        assert_eq!(words("drover ca\tte\to\t\t"), "[drover][cat][team:odd/a $(touch run) \"b\"]", "{shell}");
        assert_eq!(
            words("drover put sr\ta\tt:src/d/e\t\t--to z\t"),
            "[drover][put][src/a.txt][t:src/d/e/f.txt][--to][zone]",
            "{shell}"
        );
    }
    assert!(!cluster.path("run").exists());
}

#[test]
fn fish_is_offered_one_level_at_a_time() {
    let cluster = with_a_tree();
    cluster.ok("container add t:shelf");
    let offered = |line: &str| {
        let script = format!("drover completions fish | source; complete --do-complete '{line}'");
        output_of(cluster.program("fish").args(["--no-config", "-c", &script]))
            .split_whitespace()
            .collect::<Vec<_>>()
            .join(" ")
    };
    assert_eq!(offered("drover ls t:"), "t:shelf t:src/");
    assert_eq!(offered("drover rule add t:src/a.txt t:src/d"), "t:src/d.txt t:src/d/");
    assert_eq!(offered("drover location show a"), "a1 a2");
    assert_eq!(offered("drover scope set t"), "t");
    assert_eq!(offered("drover ls --config /dev/null t"), "");
    assert_eq!(offered("drover get --exclude-f"), "--exclude-from");
}
