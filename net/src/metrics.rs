//! Prometheus' text format.

use std::fmt::Write;

#[derive(Default)]
pub struct Metrics(String);

/// A sample's labels, each a name and a value, and its number.
pub type Sample = (Vec<(&'static str, String)>, f64);

impl Metrics {
    /// Adds the family `drover_<name>`. It is a counter if its name ends in `_total`, and else a gauge.
    pub fn family(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = Sample>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP drover_{name} {help}\n# TYPE drover_{name} {kind}");
        for (labels, value) in samples {
            let escape = |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            let labels: Vec<_> = labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
            let labels = if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
            let _ = writeln!(self.0, "drover_{name}{labels} {value}");
        }
    }

    pub fn single(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [(Vec::new(), value as f64)]);
    }

    /// A family with one label.
    pub fn by<K: ToString>(
        &mut self,
        name: &str,
        label: &'static str,
        help: &str,
        values: impl IntoIterator<Item = (K, u64)>,
    ) {
        self.family(name, help, values.into_iter().map(|(key, value)| (vec![(label, key.to_string())], value as f64)));
    }
}

impl axum::response::IntoResponse for Metrics {
    fn into_response(self) -> axum::response::Response {
        ([("content-type", "text/plain; version=0.0.4; charset=utf-8")], self.0).into_response()
    }
}
