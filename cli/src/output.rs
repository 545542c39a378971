//! Prints results. Each is built once, as JSON, and a table is a choice of its fields.

use std::{
    fmt::Display,
    io::{self, BufWriter, Stdout, Write},
};

use drover_proto::{
    units::{Size, Span, Time},
    v1::Trouble,
};
use drover_text::{Escaped, printable};
use futures::{Stream, StreamExt};
use serde_json::{Value, json};

/// Rows that are aligned with each other. A long list is printed as it comes.
const ROWS_AT_ONCE: usize = 10_000;

/// Says something on stderr. If that is closed there is nobody to tell.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| note(format_args!("warning: {}", printable(warning))));
}

/// How a field is shown to a person.
#[derive(Clone, Copy)]
pub enum As {
    Text,
    /// A name in the catalogue, from the object that [`named`] made.
    Name,
    Bytes,
    Seconds,
}

/// A heading, a JSON pointer, and a format.
pub type Column = (&'static str, &'static str, As);

/// `fields` with a name in front. One that is not UTF-8 is escaped, and given exactly in `name_hex`.
pub fn named(name: &[u8], fields: Value) -> Value {
    let mut object = match std::str::from_utf8(name) {
        Ok(text) => json!({ "name": text }),
        Err(_) => json!({ "name": Escaped(name).to_string(), "name_hex": hex::encode(name) }),
    };
    if let (Some(object), Value::Object(fields)) = (object.as_object_mut(), fields) {
        object.extend(fields);
    }
    object
}

pub fn time(millis: i64) -> Value {
    if millis == 0 { Value::Null } else { Time(millis).to_string().into() }
}

/// Empty text as null.
pub fn optional(text: &str) -> Value {
    if text.is_empty() { Value::Null } else { text.into() }
}

pub fn trouble(trouble: Option<&Trouble>) -> Value {
    trouble.map_or(Value::Null, |trouble| {
        json!({ "reason": trouble.reason, "since": time(trouble.since_ms), "next_try": time(trouble.next_try_ms), "attempts": trouble.attempts })
    })
}

fn plain(value: &Value) -> String {
    let joined = |parts: Vec<String>| if parts.is_empty() { "-".into() } else { parts.join(",") };
    match value {
        Value::Null => "-".into(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.into(),
        Value::String(text) => printable(text),
        Value::Array(items) => joined(items.iter().map(plain).collect()),
        Value::Object(fields) => {
            joined(fields.iter().map(|(key, value)| format!("{}={}", printable(key), plain(value))).collect())
        }
        number => number.to_string(),
    }
}

fn cell(row: &Value, (_, pointer, format): &Column) -> String {
    match (row.pointer(pointer).unwrap_or(&Value::Null), format) {
        (Value::String(name), As::Name) if row.get("name_hex").is_none() => Escaped(name.as_bytes()).to_string(),
        (Value::Number(bytes), As::Bytes) => Size(bytes.as_u64().unwrap_or(0)).to_string(),
        (Value::Number(seconds), As::Seconds) => Span::from_millis(seconds.as_u64().unwrap_or(0) * 1000).to_string(),
        (value, _) => plain(value),
    }
}

/// Standard output. Once its reader has had enough, as `head` has, it takes anything, so that the command still does
/// its work and has its own exit code.
struct Pipe {
    closed: bool,
}

impl Pipe {
    fn unless_closed(&mut self, write: impl FnOnce(Stdout) -> io::Result<()>) -> io::Result<()> {
        match if self.closed { Ok(()) } else { write(io::stdout()) } {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.closed = true,
            other => other?,
        }
        Ok(())
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.unless_closed(|mut stdout| stdout.write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unless_closed(|mut stdout| stdout.flush())
    }
}

pub struct Output {
    pub json: bool,
    stdout: BufWriter<Pipe>,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self { json, stdout: BufWriter::with_capacity(64 << 10, Pipe { closed: false }) }
    }

    /// Whether nobody is reading any more.
    pub fn is_closed(&self) -> bool {
        self.stdout.get_ref().closed
    }

    /// A line for a person. With `--json` there is none.
    pub fn line(&mut self, text: impl Display) -> io::Result<()> {
        if !self.json {
            writeln!(self.stdout, "{text}")?;
        }
        self.stdout.flush()
    }

    /// The document, with `--json`.
    pub fn document(&mut self, value: &Value) -> io::Result<()> {
        if self.json {
            writeln!(self.stdout, "{value:#}")?;
        }
        self.stdout.flush()
    }

    /// A result, as its document or as a line.
    pub fn result(&mut self, value: &Value, text: impl Display) -> io::Result<()> {
        self.document(value)?;
        self.line(text)
    }

    /// One thing, as its document or as a line for each field that it has.
    pub fn record(&mut self, value: &Value, fields: &[Column]) -> io::Result<()> {
        self.document(value)?;
        let present =
            fields.iter().filter(|(_, pointer, _)| value.pointer(pointer).is_some_and(|field| !field.is_null()));
        self.aligned(present.map(|field| vec![field.0.into(), cell(value, field)]).collect())
    }

    /// A table for a person. With `--json` there is none.
    pub fn table(&mut self, rows: &[Value], columns: &[Column]) -> io::Result<()> {
        self.rows(rows, columns, true)
    }

    fn rows(&mut self, rows: &[Value], columns: &[Column], headed: bool) -> io::Result<()> {
        let heading = headed.then(|| columns.iter().map(|column| column.0.into()).collect());
        self.aligned(
            heading
                .into_iter()
                .chain(rows.iter().map(|row| columns.iter().map(|column| cell(row, column)).collect()))
                .collect(),
        )
    }

    fn aligned(&mut self, lines: Vec<Vec<String>>) -> io::Result<()> {
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..lines.first().map_or(0, Vec::len)).map(width).collect();
        for line in lines.iter().filter(|_| !self.json) {
            let Some((last, others)) = line.split_last() else { continue };
            others.iter().zip(&widths).try_for_each(|(cell, width)| write!(self.stdout, "{cell:width$}  "))?;
            writeln!(self.stdout, "{last}")?;
        }
        self.stdout.flush()
    }

    /// A list of any length, as a JSON array or as a table.
    pub async fn list<T>(
        &mut self,
        items: impl Stream<Item = drover_proto::Result<T>>,
        row: impl Fn(&T) -> Value,
        columns: &[Column],
    ) -> anyhow::Result<()> {
        let (mut chunks, mut count) = (std::pin::pin!(items.chunks(ROWS_AT_ONCE)), 0);
        while !self.is_closed()
            && let Some(chunk) = chunks.next().await
        {
            let rows = chunk.into_iter().map(|item| item.map(|item| row(&item))).collect::<Result<Vec<_>, _>>()?;
            if self.json {
                for (nth, row) in rows.iter().enumerate() {
                    write!(self.stdout, "{}\n{row}", if count + nth == 0 { '[' } else { ',' })?;
                }
            } else {
                self.rows(&rows, columns, count == 0)?;
            }
            count += rows.len();
        }
        match (self.json, count) {
            (true, 0) => writeln!(self.stdout, "[]")?,
            (true, _) => writeln!(self.stdout, "\n]")?,
            (false, 0) => self.table(&[], columns)?,
            (false, _) => {}
        }
        Ok(self.stdout.flush()?)
    }
}
