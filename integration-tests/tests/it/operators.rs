//! What operators watch and script with: the page, metrics, logs, examples and the README.

use std::fs;

use drover_integration_tests::{
    Cluster,
    cluster::{binary, drover},
    process::{Process, build_dir, clean, output_of, python_tool, repository},
    trees, until,
    web::request,
};
use drover_settings::Configurable;

/// A cluster with something in every part of the page.
fn busy_cluster() -> Cluster {
    let mut cluster = Cluster::of(3).set_on_agents("metrics.token=scrape").start();
    for name in ["photos", "projects"] {
        cluster.make_tree(name, 300);
    }
    let volume = |agent: &str, name: &str| format!("{agent}:dir:{}", cluster.path(name).display());
    for words in [
        "location set a1 --capacity 20MB",
        "location set a2 --capacity 50MB",
        "put photos home:photos --copies 2 --on a1|a2 --wait",
        "put photos home:<b>bold</b> --copies 2 --on a1|a3 --wait",
        &format!("mirror add projects --from {} --to {}", volume("a1", "projects"), volume("a2", "standby")),
        "mirror run projects --wait",
        "dump start --scope home dumps --wait",
    ] {
        cluster.ok(words);
    }
    cluster.agent("a3").kill();
    until("the location is offline", || cluster.ok("status").contains("DEGRADED"));
    cluster
}

#[test]
fn the_page_and_the_metrics_show_the_cluster_to_those_with_a_key() {
    let mut cluster = busy_cluster();
    let link = cluster.ok("status --link");
    let key = cluster.field("status --link", "/key");
    let leader = cluster.addresses[0].clone();
    let mut chromium = clean("chromium");
    chromium.env("HOME", cluster.path("")).args([
        "--headless",
        "--no-sandbox",
        "--disable-gpu",
        "--disable-dev-shm-usage",
    ]);
    // Every name fails to resolve, so that the browser's own requests go nowhere.
    chromium.arg(format!("--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE {}", cluster.host));
    chromium.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--no-proxy-server",
        "--window-size=1120,800",
    ]);
    let screenshot = build_dir().join("status.png");
    let page =
        output_of(chromium.arg(format!("--screenshot={}", screenshot.display())).args(["--dump-dom", link.trim()]));
    for shown in ["DEGRADED", "OFFLINE", "of 20", "home:&lt;b&gt;bold&lt;/b&gt;", "standby", "dump to ", "<rect"] {
        assert!(page.contains(shown), "{shown}: {page}");
    }
    assert!(!page.contains("<b>"));
    assert!(fs::metadata(screenshot).unwrap().len() > 10_000);

    let agent = cluster.agent_address("a2");
    let answers = [request(&leader, "GET /metrics", &key), request(&agent, "GET /metrics", "scrape")];
    let mut metrics = String::new();
    for answer in &answers {
        let (_, body) = answer.split_once("\r\n\r\n").unwrap();
        metrics.push_str(body);
    }
    for line in
        ["drover_files 600", "drover_location_online{location=\"a3\"} 0", "drover_agent_tasks_running{kind=\"step\"} 0"]
    {
        assert!(metrics.lines().any(|other| other == line), "{line}: {metrics}");
    }
    cluster.write("metrics", &metrics);
    output_of(clean("promtool").args(["check", "metrics"]).stdin(fs::File::open(cluster.path("metrics")).unwrap()));
    let alerts = repository().join("packaging/alerts.yml");
    output_of(clean("promtool").args(["check", "rules"]).arg(&alerts));
    let alerts = fs::read_to_string(alerts).unwrap();
    let words = alerts.split(|c: char| !c.is_alphanumeric() && c != '_');
    for word in words.filter(|word| word.starts_with("drover_")) {
        assert!(metrics.contains(&format!("# TYPE {word} ")), "{word}");
    }

    let other = cluster.ok("token add admin").trim().to_owned();
    assert!(request(&leader, "GET /", &other).starts_with("HTTP/1.1 200"));
    cluster.ok(&format!("token revoke {}", &other[4..20]));
    let revoked = other.parse::<drover_trust::Token>().unwrap().view_key();
    for (address, path, token) in
        [(&leader, "/", ""), (&leader, "/metrics", &revoked), (&agent, "/metrics", ""), (&agent, "/metrics", &key)]
    {
        assert!(request(address, &format!("GET {path}"), token).starts_with("HTTP/1.1 401"), "{path} {token}");
    }
    let admin = cluster.config().token;
    assert!(request(&leader, "GET /drover.v1.Cluster/GetStatus", &admin).starts_with("HTTP/1.1 403"));
    assert!(!request(&leader, "POST /drover.v1.Cluster/GetStatus", &admin).starts_with("HTTP"));
    assert!(!cluster.command("status").env("DROVER_TOKEN", key).output().unwrap().status.success());
    cluster.restart_agent("a3", "");
}

#[test]
fn one_task_id_is_in_the_json_logs_of_both_processes() {
    let mut cluster = Cluster::of(2).start();
    for process in cluster.coordinators.iter_mut().chain(cluster.agents.values_mut()) {
        process.command.env("DROVER_LOG", "drover=debug").arg("--log-format=json");
        process.start();
    }
    cluster.write("file", "text");
    cluster.ok("put file s:file --copies 2 --to a1 --wait");
    let tasks = |log: String, pointer: &str| -> Vec<_> {
        let lines = log
            .lines()
            .filter(|line| !line.starts_with("ready"))
            .map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        lines.filter_map(|line| line.pointer(pointer).cloned()).collect()
    };
    let sent = tasks(cluster.coordinators[0].output(), "/task");
    assert!(tasks(cluster.agent("a2").output(), "/span/task").contains(&sent[0]));
}

#[test]
fn the_python_and_rust_examples_put_a_file_add_a_rule_and_read_it_back() {
    let cluster = Cluster::of(2).start();
    cluster.write("file", trees::noise("file", 5 << 20));
    fs::create_dir(cluster.path("generated")).unwrap();
    output_of(
        clean(repository().join("examples/python/generate"))
            .env("PYTHON", python_tool("python"))
            .arg(cluster.path("generated")),
    );
    let mut python = clean(python_tool("python"));
    python.env("PYTHONPATH", cluster.path("generated")).arg(repository().join("examples/python/quickstart.py"));
    for (mut example, name) in [(python, "python"), (clean(build_dir().join("examples/quickstart")), "rust")] {
        example.current_dir(cluster.path("")).env("DROVER_TOKEN", cluster.config().token);
        output_of(example.args([&cluster.addresses[0], "coordinator/ca.pem", "file", &format!("s:{name}"), name]));
        assert!(fs::read(cluster.path(name)).unwrap() == fs::read(cluster.path("file")).unwrap());
        assert_eq!(cluster.places(&format!("s:{name}")), "a1,a2");
    }
}

#[test]
fn the_walk_through_in_the_readme_runs_as_written() {
    let home = tempfile::tempdir().unwrap();
    let readme = fs::read_to_string(repository().join("README.md")).unwrap();
    let (_, from_heading) = readme.split_once("## A walk through").unwrap();
    let section = from_heading.split("\n## ").next().unwrap();
    let blocks: Vec<_> = section.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    let mut up =
        Process::started(drover(home.path(), blocks[0].strip_prefix("drover").unwrap()), home.path().join("up.log"));
    up.wait_for("ready");
    assert!(up.output().contains("status page: http://127.0.0.1:"));
    trees::make(&home.path().join("docs"), 10);
    let mut shell = clean("bash");
    shell
        .current_dir(home.path())
        .env("HOME", home.path())
        .env("PATH", format!("{}:/usr/bin:/bin", binary().parent().unwrap().display()));
    assert!(output_of(shell.args(["-ec", &blocks[1..].concat()])).contains("SAFE"));
    trees::assert_same(&home.path().join("docs"), &home.path().join("docs-again"));
}

#[test]
fn the_settings_page_and_the_samples_have_every_setting() {
    let dir = tempfile::tempdir().unwrap();
    let read = |path: &str| fs::read_to_string(repository().join(path)).unwrap();
    let page = read("docs/settings.md");
    for setting in drover_coordinator::Settings::SETTINGS.iter().chain(drover_agent::Settings::SETTINGS) {
        let default = if setting.default.is_empty() { String::new() } else { format!("`{}` ", setting.default) };
        let row = format!("| `{}` | {default}| {} |", setting.key, setting.help.trim());
        assert!(page.contains(&row), "docs/settings.md lacks {row}");
    }
    // Each gets past its settings, and then misses what only a real host has.
    for (process, missing) in [("coordinator", "drover init"), ("agent", "--join")] {
        let sample = repository().join(format!("packaging/{process}.toml"));
        let words = format!(
            "{process} --config {} --dir state --listen 127.0.0.1:0 --coordinator 127.0.0.1:1",
            sample.display()
        );
        let ran = drover_integration_tests::cluster::Ran::of(drover(dir.path(), &words).env("DROVER_NAME", "h1"));
        assert!(ran.stderr.contains(missing), "{ran:?}");
    }
}

#[test]
fn the_services_start_after_local_and_network_mounts() {
    for process in ["agent", "coordinator"] {
        let unit = fs::read_to_string(repository().join(format!("packaging/drover-{process}.service"))).unwrap();
        let after: Vec<_> =
            unit.lines().filter_map(|line| line.strip_prefix("After=")).flat_map(str::split_whitespace).collect();
        for target in ["network-online.target", "local-fs.target", "remote-fs.target", "zfs.target"] {
            assert!(after.contains(&target), "the {process} may start before {target}");
        }
    }
}
