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
use parking_lot::Mutex;
use serde_json::{Value, json};

/// Rows that are aligned with each other. A long list is printed as it comes.
const ROWS_AT_ONCE: usize = 10_000;

/// With `-q`, what a person would have been shown. It is printed after all if the command fails.
static HELD_LINES: Mutex<Option<Vec<u8>>> = Mutex::new(None);

pub fn hold_lines() {
    HELD_LINES.lock().get_or_insert_default();
}

pub fn is_quiet() -> bool {
    HELD_LINES.lock().is_some()
}

pub fn release_held_lines() {
    let _ = io::stdout().write_all(&HELD_LINES.lock().take().unwrap_or_default());
}

/// Says something on stderr. If that is closed there is nobody to tell.
pub fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}

pub fn warn(warnings: &[String]) {
    for warning in warnings {
        note(format_args!("warning: {}", printable(warning)));
    }
}

/// How a field is shown to a person.
#[derive(Clone, Copy)]
enum Format {
    Text,
    /// Text that is cut to so many characters.
    Short(usize),
    /// A name in the catalogue, from the object that [`named`] made.
    Name,
    Bytes,
    /// Bytes, unless the row is that of a directory.
    FileSize,
    Seconds,
}

/// A column of a table, or a line of a record.
#[derive(Clone, Copy)]
pub struct Column {
    heading: &'static str,
    /// Where its value is in a row's JSON, such as `/trouble/reason`.
    pointer: &'static str,
    format: Format,
}

impl Column {
    pub const fn text(heading: &'static str, pointer: &'static str) -> Self {
        Self { heading, pointer, format: Format::Text }
    }

    pub const fn short(heading: &'static str, pointer: &'static str, width: usize) -> Self {
        Self { heading, pointer, format: Format::Short(width) }
    }

    pub const fn name(heading: &'static str, pointer: &'static str) -> Self {
        Self { heading, pointer, format: Format::Name }
    }

    pub const fn bytes(heading: &'static str, pointer: &'static str) -> Self {
        Self { heading, pointer, format: Format::Bytes }
    }

    pub const fn file_size(heading: &'static str, pointer: &'static str) -> Self {
        Self { heading, pointer, format: Format::FileSize }
    }

    pub const fn seconds(heading: &'static str, pointer: &'static str) -> Self {
        Self { heading, pointer, format: Format::Seconds }
    }

    fn value_in<'a>(&self, row: &'a Value) -> &'a Value {
        row.pointer(self.pointer).unwrap_or(&Value::Null)
    }

    fn cell(&self, row: &Value) -> String {
        match (self.value_in(row), self.format) {
            (Value::String(name), Format::Name) if row.get("name_hex").is_none() => {
                Escaped(name.as_bytes()).to_string()
            }
            (_, Format::FileSize) if row["kind"] == "directory" => "-".into(),
            (Value::Number(bytes), Format::Bytes | Format::FileSize) => Size(bytes.as_u64().unwrap_or(0)).to_string(),
            (Value::Number(seconds), Format::Seconds) => {
                Span::from_millis(seconds.as_u64().unwrap_or(0) * 1000).to_string()
            }
            (value, Format::Short(width)) => cut_to(width, plain(value)),
            (value, _) => plain(value),
        }
    }
}

/// Leaves out the middle of a text that is too long, since names often differ only at one end.
fn cut_to(width: usize, text: String) -> String {
    let length = text.chars().count();
    if length <= width {
        return text;
    }
    let kept = width - 1;
    let start: String = text.chars().take(kept / 2).collect();
    let end: String = text.chars().skip(length - kept.div_ceil(2)).collect();
    format!("{start}…{end}")
}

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

/// To the millisecond, so that `--at` with it finds just what it stands beside.
pub fn exact_time(millis: i64) -> Value {
    if millis == 0 { Value::Null } else { Time(millis).exact().into() }
}

/// Empty text as null.
pub fn optional(text: &str) -> Value {
    if text.is_empty() { Value::Null } else { text.into() }
}

pub fn trouble(trouble: Option<&Trouble>) -> Value {
    let Some(trouble) = trouble else { return Value::Null };
    json!({
        "reason": trouble.reason,
        "since": time(trouble.since_ms),
        "next_try": time(trouble.next_try_ms),
        "attempts": trouble.attempts,
    })
}

fn plain(value: &Value) -> String {
    let joined = |parts: Vec<String>| if parts.is_empty() { "-".into() } else { parts.join(",") };
    match value {
        Value::Null => "-".into(),
        Value::Bool(true) => "yes".into(),
        Value::Bool(false) => "no".into(),
        Value::String(text) => printable(text),
        Value::Array(items) => joined(items.iter().map(plain).collect()),
        Value::Object(fields) => {
            joined(fields.iter().map(|(key, value)| format!("{}={}", printable(key), plain(value))).collect())
        }
        number => number.to_string(),
    }
}

/// Standard output. Once its reader has closed it, as `head` does, writes are discarded. So the command still does its
/// work, and has its own exit code.
struct Pipe {
    closed: bool,
    /// `-q` does not hold back a JSON document, since that was asked for.
    is_for_a_person: bool,
}

impl Pipe {
    fn unless_closed(&mut self, write: impl FnOnce(Stdout) -> io::Result<()>) -> io::Result<()> {
        if self.closed {
            return Ok(());
        }
        match write(io::stdout()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => self.closed = true,
            other => other?,
        }
        Ok(())
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.is_for_a_person
            && let Some(held) = &mut *HELD_LINES.lock()
        {
            return held.write(bytes);
        }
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
        Self { json, stdout: BufWriter::with_capacity(64 << 10, Pipe { closed: false, is_for_a_person: !json }) }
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

    /// Bytes for another program, which are neither escaped nor flushed.
    pub fn raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stdout.write_all(bytes)
    }

    pub fn flush(&mut self) -> io::Result<()> {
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
        let present = fields.iter().filter(|field| !field.value_in(value).is_null());
        self.aligned(present.map(|field| vec![field.heading.into(), field.cell(value)]).collect())
    }

    /// A table for a person. With `--json` there is none.
    pub fn table(&mut self, rows: &[Value], columns: &[Column]) -> io::Result<()> {
        self.rows(rows, columns, true)
    }

    fn rows(&mut self, rows: &[Value], columns: &[Column], with_headings: bool) -> io::Result<()> {
        let mut lines = Vec::new();
        if with_headings {
            lines.push(columns.iter().map(|column| column.heading.into()).collect());
        }
        for row in rows {
            lines.push(columns.iter().map(|column| column.cell(row)).collect());
        }
        self.aligned(lines)
    }

    fn aligned(&mut self, lines: Vec<Vec<String>>) -> io::Result<()> {
        if self.json {
            return self.stdout.flush();
        }
        let width = |column: usize| lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<_> = (0..lines.first().map_or(0, Vec::len)).map(width).collect();
        for line in &lines {
            let Some((last, others)) = line.split_last() else { continue };
            for (cell, width) in others.iter().zip(&widths) {
                write!(self.stdout, "{cell:width$}  ")?;
            }
            writeln!(self.stdout, "{last}")?;
        }
        self.stdout.flush()
    }

    /// A list of any length, as a JSON array or as a table.
    pub async fn list<T>(
        &mut self,
        items: impl Stream<Item = drover_proto::Result<T>>,
        to_json: impl Fn(&T) -> Value,
        columns: &[Column],
    ) -> anyhow::Result<()> {
        let mut chunks = std::pin::pin!(items.chunks(ROWS_AT_ONCE));
        let mut count = 0;
        while !self.is_closed()
            && let Some(chunk) = chunks.next().await
        {
            let rows = chunk.into_iter().map(|item| item.map(|item| to_json(&item))).collect::<Result<Vec<_>, _>>()?;
            if self.json {
                for (index, row) in rows.iter().enumerate() {
                    let separator = if count + index == 0 { '[' } else { ',' };
                    write!(self.stdout, "{separator}\n{row}")?;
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
