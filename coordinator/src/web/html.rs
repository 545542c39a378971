//! The status page. Text gets into it only through [`text`].

use drover_proto::{
    units::{Size, Span, Time},
    v1::*,
};
use drover_text::{Escaped, count, printable};

/// The plot has a bar for each ten seconds of the last quarter of an hour.
const BARS: i64 = 90;
const BAR_MILLIS: i64 = 10_000;

/// Markup that is safe to send.
struct Html(String);

fn text(value: impl ToString) -> Html {
    let plain = printable(&value.to_string());
    Html(plain.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;"))
}

fn tag(name: &'static str, children: impl IntoIterator<Item = Html>) -> Html {
    Html(format!("<{name}>{}</{name}>", children.into_iter().map(|child| child.0).collect::<String>()))
}

fn bar(done: u64, total: u64) -> Html {
    let percent = (done as f64 * 100.0 / total.max(1) as f64).min(100.0);
    Html(format!("<span class=bar><i style='width:{percent:.1}%'></i></span>{} of {}", Size(done), Size(total)))
}

/// Nothing, if there are no rows.
fn section<const N: usize>(title: &str, headings: [&str; N], rows: impl Iterator<Item = [Html; N]>) -> Html {
    let rows: Vec<_> = rows.map(|cells| tag("tr", cells.map(|cell| tag("td", [cell])))).collect();
    if rows.is_empty() {
        return text("");
    }
    let headings = tag("tr", headings.map(|heading| tag("th", [text(heading)])));
    tag("section", [tag("h2", [text(title)]), tag("table", [headings].into_iter().chain(rows))])
}

fn state(name: &str) -> Html {
    text(drover_text::word(name))
}

fn why(trouble: &Option<Trouble>) -> Html {
    text(trouble.as_ref().map_or("", |trouble| &trouble.reason))
}

fn location_row(at: &LocationInfo) -> [Html; 6] {
    let spec = at.spec.clone().unwrap_or_default();
    let fill = match (spec.capacity_bytes, at.free_bytes) {
        (1.., _) => bar(at.used_bytes + at.history_bytes, spec.capacity_bytes),
        (0, Some(free)) => bar(at.stored_bytes, at.stored_bytes + free),
        (0, None) => text(Size(at.used_bytes + at.history_bytes)),
    };
    let state =
        if at.online || at.state() == LocationState::Lost { state(at.state().as_str_name()) } else { text("OFFLINE") };
    [text(spec.name), text(spec.agent), state, fill, text(at.copies), text(Size(at.pending_bytes))]
}

fn rule_row(rule: &RuleInfo) -> [Html; 5] {
    let spec = rule.spec.clone().unwrap_or_default();
    let locks = rule.locks.unwrap_or_default();
    let wanted = text(format_args!("{} on {}", spec.copies, spec.expression));
    [
        text(Escaped(&spec.name)),
        wanted,
        state(rule.state().as_str_name()),
        bar(locks.ok_bytes, locks.total_bytes),
        why(&rule.trouble),
    ]
}

fn target_row(mirror: &MirrorInfo, target: &TargetInfo) -> [Html; 5] {
    let lag = if target.snapshot.is_empty() {
        text("no snapshot yet")
    } else {
        text(Span::from_millis(target.lag_millis / 1000 * 1000))
    };
    let name = mirror.spec.as_ref().map_or("", |spec| &spec.name);
    let volume = target.volume.clone().unwrap_or_default();
    [text(name), text(volume), state(target.state().as_str_name()), lag, why(&target.trouble)]
}

fn job_row(job: &BulkJobInfo) -> [Html; 5] {
    let kind = if job.source.is_empty() { "dump to" } else { "load from" };
    let done = match job.finished_ms {
        0 => tag("div", job.done.iter().take(5).map(|range| tag("div", [text(range)]))),
        _ if job.problem_count > 0 => text(format_args!("done, with {}", count(job.problem_count, "problem"))),
        _ => text("all of it"),
    };
    let range = text(job.range.clone().unwrap_or_default());
    [text(format_args!("{kind} {}", job.root)), range, bar(job.done_bytes, job.total_bytes), done, why(&job.trouble)]
}

fn plot(samples: &[ThroughputSample], now: Time) -> Html {
    let place =
        |sample: &ThroughputSample| (BARS - 1 - (now.0 + BAR_MILLIS - sample.time_ms) / BAR_MILLIS).min(BARS - 1);
    let recent: Vec<_> = samples.iter().filter(|sample| place(sample) >= 0).collect();
    let most = recent.iter().map(|sample| sample.bytes).max().unwrap_or(0);
    let bars = recent.iter().map(|sample| {
        let height = (sample.bytes as f64 * 70.0 / most.max(1) as f64).max(1.0);
        format!("<rect x='{}' y='{:.1}' width='10' height='{height:.1}'/>", place(sample) * 12, 90.0 - height)
    });
    Html(format!(
        "<svg viewBox='0 0 1080 110' role=img aria-label=throughput><line x2=1080 y1=20 y2=20 /><line x2=1080 y1=90 y2=90 />\
         <text y=14>{}/s</text><text y=106>15 minutes ago</text><text x=1080 y=106 text-anchor=end>now</text>{}</svg>",
        Size(most / (BAR_MILLIS as u64 / 1000)),
        bars.collect::<String>()
    ))
}

pub fn render(status: &GetStatusResponse, now: Time) -> String {
    let rules: Vec<_> = status
        .rules
        .iter()
        .filter(|(_, number)| **number > 0)
        .map(|(state, number)| format!("{number} {state}"))
        .collect();
    let summary = format!(
        "{} of {}, and {} of history. Rules: {}. {} of {} online. Tasks: {} running, {} queued. Leader {}, at {now}. Backup of the catalogue: {}.",
        count(status.files, "file"),
        Size(status.bytes),
        Size(status.history_bytes),
        if rules.is_empty() { "none".into() } else { rules.join(", ") },
        status.agents_online,
        count(status.agents, "agent"),
        status.tasks_running,
        status.tasks_queued,
        status.leader,
        status.backup.clone().unwrap_or_default()
    );
    let targets =
        status.mirrors.iter().flat_map(|mirror| mirror.targets.iter().map(move |target| target_row(mirror, target)));
    let body = [
        Html(format!("<h1 class=\"{}\">{}</h1>", text(status.verdict.replace(':', "")).0, text(&status.verdict).0)),
        tag("p", [text(summary)]),
        tag("ul", status.attention.iter().map(|line| tag("li", [text(line)]))),
        section(
            "Locations",
            ["name", "agent", "state", "full", "copies", "backlog"],
            status.locations.iter().map(location_row),
        ),
        section(
            "Rules that are not met",
            ["name", "copies", "state", "progress", "why"],
            status.unfinished_rules.iter().map(rule_row),
        ),
        section("Mirrors", ["job", "target", "state", "lag", "why"], targets),
        section("Dump or load", ["job", "range", "progress", "written", "why"], status.bulk_job.iter().map(job_row)),
        tag("section", [tag("h2", [text("Bytes that reached locations")]), plot(&status.throughput, now)]),
    ];
    format!(
        "<!doctype html><html lang=en><meta charset=utf-8><meta http-equiv=refresh content=5>\
         <meta name=viewport content='width=device-width'><title>Drover</title><style>{}</style>{}</html>",
        include_str!("page.css"),
        tag("body", body).0
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_that_ended_with_problems_is_not_shown_as_whole() {
        let written = |problem_count| {
            let [.., done, _] = job_row(&BulkJobInfo { finished_ms: 1, problem_count, ..BulkJobInfo::default() });
            done.0
        };
        assert_eq!([written(0), written(2)], ["all of it", "done, with 2 problems"]);
    }
}
