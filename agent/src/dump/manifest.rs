//! The manifest of a batch, and that of a job.
//!
//! A reader accepts a line only if writing what it understood gives the same line. So no path is ever taken from a
//! manifest: paths are built from an id and two numbers.

use bytes::Bytes;
use drover_proto::{
    Code, Context, Fault, Result,
    dump::check_id,
    limits::BATCH_ITEMS,
    v1::{DumpPart, KeyRange},
};
use drover_text::Escaped;
use tokio::io::{AsyncBufReadExt, AsyncReadExt};

use super::{
    root::{Reader, Root},
    rows::{SAMPLE_FACTOR, SAMPLE_OVERHEAD},
};

pub const JOB_FILE: &str = "job-manifest.txt";
pub const MANIFEST: &str = "manifest.txt";
pub const DATA: &str = "data.sst";
pub const SAMPLE: &str = "sample.sst";
/// Two keys of 10,000 bytes at three characters a byte, and the rest.
const MOST_LINE_BYTES: u64 = 72 << 10;

pub fn folder(part: &DumpPart) -> String {
    format!("{}/{}", part.task, part.batch)
}

/// The path of one of a batch's files, within the job's folder.
pub fn path(part: &DumpPart, file: &str) -> String {
    format!("{}/{}-{file}", folder(part), part.version)
}

fn join(fields: &[(&str, &dyn ToString)]) -> String {
    fields.iter().map(|(name, value)| format!("[{name}]: {}", value.to_string())).collect::<Vec<_>>().join(", ")
}

fn field<'a>(line: &'a str, name: &str) -> Option<&'a str> {
    line.split(", [").find_map(|field| field.trim_start_matches('[').strip_prefix(name)?.strip_prefix("]: "))
}

fn spaced_hex(key: &[u8]) -> String {
    key.iter().map(|byte| format!("{byte:02x}")).collect::<Vec<_>>().join(" ")
}

fn check_version(line: &str) -> Result<()> {
    match field(line, "FormatVersion").and_then(|version| version.parse::<u32>().ok()) {
        Some(1) => Ok(()),
        Some(other) => Err(Fault::corrupt(format!("it has format {other}, and this release reads format 1"))),
        None => Err(malformed()),
    }
}

fn malformed() -> Fault {
    Fault::corrupt("it is damaged or cut short")
}

/// What a batch's manifest says beyond its line in the job's.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Manifest {
    pub root: String,
    pub in_bucket: bool,
    pub rows: u64,
    pub sampled: bool,
    /// The BLAKE3 of the data table, or of nothing if there is none.
    pub checksum: String,
    pub sampling: Sampling,
}

/// How the sample was drawn, as the manifest says it. The default is Drover's own way.
#[derive(Clone, Debug, PartialEq)]
pub struct Sampling {
    version: String,
    method: String,
    factor: String,
    overhead: String,
    least_probability: String,
}

impl Default for Sampling {
    fn default() -> Self {
        Self {
            version: "0".into(),
            method: "hashlittle2".into(),
            factor: SAMPLE_FACTOR.to_string(),
            overhead: SAMPLE_OVERHEAD.to_string(),
            least_probability: "0.000000".into(),
        }
    }
}

impl Sampling {
    fn parse(line: &str) -> Option<Self> {
        let number = |name| field(line, name).filter(|text| text.parse::<f64>().is_ok()).map(String::from);
        Some(Self {
            version: number("ByteSampleVersion")?,
            method: field(line, "ByteSampleMethod")?.into(),
            factor: number("ByteSampleFactor")?,
            overhead: number("ByteSampleOverhead")?,
            least_probability: number("ByteSampleMinimalProbability")?,
        })
    }
}

impl Manifest {
    pub fn render(&self, job: &str, part: &DumpPart) -> String {
        let name = |file: &str, present: bool| if present { format!("{}-{file}", part.version) } else { String::new() };
        let range = part.range.clone().unwrap_or_default();
        join(&[
            ("FormatVersion", &1),
            ("RootPath", &self.root),
            ("RelativePath", &format!("{job}/{}", folder(part))),
            ("ManifestFileName", &name(MANIFEST, true)),
            ("DataFileName", &name(DATA, self.rows > 0)),
            ("ByteSampleFileName", &name(SAMPLE, self.sampled)),
            ("ChecksumValue", &self.checksum),
            ("ChecksumMethod", &"blake3"),
            ("BeginKey", &spaced_hex(&range.begin)),
            ("EndKey", &spaced_hex(&range.end)),
            ("Version", &part.version),
            ("Bytes", &part.bytes),
            ("KeyCount", &self.rows),
            ("ByteSampleVersion", &self.sampling.version),
            ("ByteSampleMethod", &self.sampling.method),
            ("ByteSampleFactor", &self.sampling.factor),
            ("ByteSampleOverhead", &self.sampling.overhead),
            ("ByteSampleMinimalProbability", &self.sampling.least_probability),
            ("loadType", &1),
            ("TransportMethod", &if self.in_bucket { 2 } else { 1 }),
        ])
    }

    fn parse(text: &str, job: &str, part: &DumpPart) -> Result<Self> {
        let line = trim_line(text);
        check_version(line)?;
        let parse = || {
            Some(Self {
                root: field(line, "RootPath")?.into(),
                in_bucket: field(line, "TransportMethod")? == "2",
                rows: field(line, "KeyCount")?.parse().ok()?,
                sampled: !field(line, "ByteSampleFileName")?.is_empty(),
                checksum: field(line, "ChecksumValue")?.into(),
                sampling: Sampling::parse(line)?,
            })
        };
        match parse() {
            Some(manifest) if manifest.render(job, part) == line => Ok(manifest),
            _ => Err(Fault::corrupt("it is damaged, or does not agree with the job manifest")),
        }
    }

    pub async fn read(root: &Root, part: &DumpPart) -> Result<Self> {
        let path = path(part, MANIFEST);
        root.size(&path).await?;
        let read = async {
            let mut text = Vec::new();
            root.read(&path, 0).await?.take(MOST_LINE_BYTES).read_to_end(&mut text).await.map_err(read_failed)?;
            Self::parse(&String::from_utf8_lossy(&text), root.job(), part)
        };
        read.await.about(root.name(&path))
    }
}

/// Without what an editor or a transfer in text mode adds.
fn trim_line(line: &str) -> &str {
    line.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n'])
}

fn read_failed(error: std::io::Error) -> Fault {
    Fault::unavailable(error.to_string())
}

pub fn job_header(count: u64) -> String {
    join(&[("FormatVersion", &1), ("ManifestCount", &count)]) + "\n"
}

/// A batch's line, and after it one for each name that it has left out.
pub fn job_line(job: &str, part: &DumpPart) -> String {
    let skipped = part.skipped.iter().map(|name| skipped_line(name) + "\n");
    batch_line(job, part, part.skipped.len()) + "\n" + &skipped.collect::<String>()
}

fn skipped_line(name: &[u8]) -> String {
    join(&[("SkippedKey", &spaced_hex(name)), ("SkippedName", &Escaped(name))])
}

fn batch_line(job: &str, part: &DumpPart, skipped: usize) -> String {
    let range = part.range.clone().unwrap_or_default();
    let line = join(&[
        ("BeginKey", &spaced_hex(&range.begin)),
        ("EndKey", &spaced_hex(&range.end)),
        ("ManifestRelativePath", &format!("{job}/{}", path(part, MANIFEST))),
        ("Version", &part.version),
        ("Bytes", &part.bytes),
    ]);
    if skipped == 0 { line } else { format!("{line}, [SkippedCount]: {skipped}") }
}

fn key(line: &str, name: &str) -> Option<Vec<u8>> {
    hex::decode(field(line, name)?.replace(' ', "")).ok()
}

/// Also gives the number of lines that follow it.
fn parse_batch_line(job: &str, line: &str) -> Option<(DumpPart, usize)> {
    let skipped = field(line, "SkippedCount").map_or(Some(0), |count| count.parse().ok())?;
    let mut path = field(line, "ManifestRelativePath")?.split('/').skip(1);
    let range = KeyRange::new(key(line, "BeginKey")?, key(line, "EndKey")?);
    if range.begin >= range.end {
        return None;
    }
    let part = DumpPart {
        range: Some(range),
        task: path.next().filter(|task| check_id(task).is_ok())?.into(),
        batch: path.next()?.parse().ok()?,
        version: field(line, "Version")?.parse().ok()?,
        bytes: field(line, "Bytes")?.parse().ok()?,
        skipped: Vec::new(),
    };
    let is_sound = skipped <= BATCH_ITEMS && batch_line(job, &part, skipped) == line;
    is_sound.then_some((part, skipped))
}

pub fn explain_missing(fault: Fault) -> Fault {
    match fault.code {
        Code::NotFound => Fault::not_found(format!("{fault}; there is no such dump, or it never finished")),
        _ => fault,
    }
}

/// Gives a job's batches in order, and checks that they tile a range.
pub struct JobReader {
    job: String,
    name: String,
    file: Reader,
    batches_left: u64,
    /// Where the range of the last batch ended.
    end: Option<Bytes>,
}

impl JobReader {
    pub async fn open(root: &Root) -> Result<Self> {
        root.size(JOB_FILE).await.map_err(explain_missing)?;
        Self::start(root.job().into(), root.name(JOB_FILE), root.read(JOB_FILE, 0).await?).await
    }

    async fn start(job: String, name: String, file: Reader) -> Result<Self> {
        let mut reader = Self { job, name, file, batches_left: 0, end: None };
        let line = reader.line().await?.unwrap_or_default();
        check_version(&line).about(&reader.name)?;
        let count = field(&line, "ManifestCount").and_then(|count| count.parse().ok());
        let count = count.filter(|count| *count > 0 && trim_line(&job_header(*count)) == line);
        reader.batches_left = count.ok_or_else(malformed).about(&reader.name)?;
        Ok(reader)
    }

    async fn line(&mut self) -> Result<Option<String>> {
        let mut line = Vec::new();
        (&mut self.file).take(MOST_LINE_BYTES).read_until(b'\n', &mut line).await.map_err(read_failed)?;
        match line.last() {
            None => Ok(None),
            Some(b'\n') => Ok(Some(trim_line(&String::from_utf8_lossy(&line)).into())),
            Some(_) => Err(malformed().about(&self.name)),
        }
    }

    pub async fn next(&mut self) -> Result<Option<DumpPart>> {
        let part = match (self.line().await?, self.batches_left) {
            (None, 0) => return Ok(None),
            (Some(line), 1..) => parse_batch_line(&self.job, &line),
            _ => None,
        };
        let (mut part, skipped) = part.ok_or_else(malformed).about(&self.name)?;
        for _ in 0..skipped {
            let line = self.line().await?.unwrap_or_default();
            let name = key(&line, "SkippedKey").filter(|name| skipped_line(name) == line);
            part.skipped.push(name.ok_or_else(malformed).about(&self.name)?.into());
        }
        let range = part.range.clone().unwrap_or_default();
        if self.end.replace(range.end).is_some_and(|end| end != range.begin) {
            return Err(Fault::corrupt("its ranges have a gap or an overlap").about(&self.name));
        }
        self.batches_left -= 1;
        Ok(Some(part))
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    const JOB: &str = "0123456789abcdef0123456789abcdef";

    fn part(begin: &'static [u8], end: &'static [u8]) -> DumpPart {
        DumpPart {
            range: Some(KeyRange::new(begin, end)),
            task: "a".repeat(32),
            batch: 3,
            version: 77,
            bytes: 1234,
            skipped: Vec::new(),
        }
    }

    async fn read_job(text: &[u8]) -> Result<Vec<DumpPart>> {
        let file = Box::pin(std::io::Cursor::new(text.to_vec()));
        let mut reader = JobReader::start(JOB.into(), "job".into(), file).await?;
        let mut parts = Vec::new();
        while let Some(part) = reader.next().await? {
            parts.push(part);
        }
        Ok(parts)
    }

    /// Each way to cut the text short, and a changed byte at each place.
    fn damaged(text: &str) -> impl Iterator<Item = Vec<u8>> {
        let mut rng = StdRng::seed_from_u64(3);
        (0..text.len() * 8).flat_map(move |round| {
            let at = round / 8;
            let mut changed = text.as_bytes().to_vec();
            changed[at] ^= rng.random_range(1..=255);
            [changed, text.as_bytes()[..at].to_vec()]
        })
    }

    #[tokio::test]
    async fn a_damaged_job_manifest_is_refused_or_disagrees_with_a_batch() {
        let lacking = DumpPart { skipped: vec!["a:b, [c]: d\n".into()], ..part(b"", b"m\0") };
        let parts = [lacking, part(b"m\0", b"\xff")];
        let manifest = Manifest::default();
        let text = job_header(2) + &job_line(JOB, &parts[0]) + &job_line(JOB, &parts[1]);
        for good in [text.clone(), format!("\u{feff}{}", text.replace('\n', "\r\n"))] {
            assert_eq!(read_job(good.as_bytes()).await.unwrap(), parts);
        }
        for bad in damaged(&text).chain([text.replace(&"a".repeat(32), "..").into()]) {
            let Ok(read) = read_job(&bad).await else { continue };
            let agrees = |(read, real)| Manifest::parse(&manifest.render(JOB, real), JOB, read).is_ok();
            assert!(!read.iter().zip(&parts).all(agrees), "{}", String::from_utf8_lossy(&bad));
        }
    }

    #[test]
    fn a_damaged_batch_manifest_is_never_taken_for_the_original() {
        let part = part(b"a", b"b");
        let manifest =
            Manifest { root: "/a, b".into(), rows: 12, sampled: true, checksum: "c".repeat(64), ..Manifest::default() };
        let text = manifest.render(JOB, &part);
        assert_eq!(Manifest::parse(&text, JOB, &part).unwrap(), manifest);
        for bad in damaged(&text).chain([text.replace("77-data", "../../77-data").into()]) {
            assert_ne!(Manifest::parse(&String::from_utf8_lossy(&bad), JOB, &part).ok(), Some(manifest.clone()));
        }
    }
}
