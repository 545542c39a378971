//! `cat`, which `get NAME -` also runs.

use std::{
    fs::File,
    io::{self, IsTerminal},
    os::fd::AsFd,
    str::FromStr,
};

use clap::Args;
use drover_client::GetOptions;
use drover_proto::{Fault, Name, units::Size, v1::ListFilesRequest};
use drover_text::{count, printable, quoted};
use drover_tree::Glob;
use futures::TryStreamExt;

use super::matching::{Matching, name_of};
use crate::{
    args::{self, At},
    exit::{Exit, Outcome},
    output,
    session::Session,
    waiting::with_progress,
};

#[derive(Args)]
pub struct Cat {
    /// Several files, or the matches of a pattern, are printed one after another
    #[arg(value_name = "NAME", required = true, value_parser = args::name())]
    names: Vec<Name>,
    /// Only these bytes, counted from 0 and with both ends: 0-511, or 1GiB- for all from there on
    #[arg(long, value_name = "FIRST-LAST")]
    range: Option<ByteRange>,
    /// Read from this location
    #[arg(long, value_name = "LOCATION")]
    from: Option<String>,
    #[command(flatten)]
    at: At,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ByteRange {
    first: u64,
    /// It may lie beyond the file's end.
    last: u64,
}

impl FromStr for ByteRange {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self, Fault> {
        let wrong =
            || Fault::invalid(format!("{} is not a range: write FIRST-LAST, such as 0-511, or FIRST-", quoted(text)));
        let offset = |text: &str| text.parse::<Size>().map(|size| size.0).map_err(|_| wrong());
        let (first, last) = text.split_once('-').ok_or_else(wrong)?;
        let range = Self { first: offset(first)?, last: if last.is_empty() { u64::MAX } else { offset(last)? } };
        if range.last < range.first {
            return Err(Fault::invalid(format!("the range {} ends before it begins", quoted(text))));
        }
        Ok(range)
    }
}

impl Cat {
    pub async fn run(self, session: &mut Session) -> Outcome {
        let mut options = GetOptions::default();
        options.from = self.from;
        options.at = self.at.at;
        print_all(session, &self.names, self.range, &options).await
    }
}

/// A file that fails is named, and the others are still printed.
pub async fn print_all(session: &Session, names: &[Name], range: Option<ByteRange>, options: &GetOptions) -> Outcome {
    let mut files = Vec::new();
    for name in names {
        files.extend(matches_of(session, name, options).await?);
    }
    if let [only] = &files[..] {
        return print(session, only, range, options).await;
    }
    let mut failed = 0;
    for name in &files {
        match print(session, name, range, options).await.map_err(anyhow::Error::downcast::<Fault>) {
            Ok(_) => {}
            Err(Ok(fault)) => {
                output::note(format_args!("skipped {name}: {}", printable(&fault.message)));
                failed += 1;
            }
            Err(Err(other)) => return Err(other),
        }
    }
    Ok(match failed {
        0 => Exit::Done,
        _ if failed < files.len() => Exit::Partly,
        _ => Exit::Failed,
    })
}

/// The files that a pattern matches, or else the name itself.
async fn matches_of(session: &Session, name: &Name, options: &GetOptions) -> Result<Vec<Name>, Fault> {
    if !matches!(Glob::of_name(name.as_bytes()), Ok(Some(_))) {
        return Ok(vec![name.clone()]);
    }
    let request = ListFilesRequest { brief: true, ..ListFilesRequest::default() };
    let (matching, files) = Matching::open(&session.client, name.as_bytes(), options.at.clone(), request).await?;
    let names = match matching.glob {
        Some(_) => files.and_then(async |file| Name::parse(name_of(&file))).try_collect().await?,
        None => vec![name.clone()],
    };
    if matching.finish().await == Exit::Done {
        Ok(names)
    } else {
        Err(Fault::not_found("its matches are not all known"))
    }
}

/// Every byte that is printed has been verified. If the rest cannot be, the command fails.
async fn print(session: &Session, name: &Name, range: Option<ByteRange>, options: &GetOptions) -> Outcome {
    let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    // A bar would be drawn over what is printed.
    let shows_progress = !stdout.is_terminal();
    let file = session.client.open(name, options).await?;
    let print = async {
        match range {
            Some(ByteRange { first, .. }) if first >= file.size() => Err(Fault::invalid(format!(
                "{name} has {}, so a range cannot begin at {first}",
                count(file.size(), "byte")
            ))),
            Some(ByteRange { first, last }) => file.write_to(first..=last, stdout, "cannot write to stdout").await,
            None => file.write_to(.., stdout, "cannot write to stdout").await,
        }
    };
    let printed = if shows_progress { with_progress("receiving", &options.progress, print).await } else { print.await };
    file.close().await;
    printed?;
    Ok(Exit::Done)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_has_both_of_its_ends_and_may_leave_out_the_last() {
        assert_eq!("0-511".parse(), Ok(ByteRange { first: 0, last: 511 }));
        assert_eq!("7-7".parse(), Ok(ByteRange { first: 7, last: 7 }));
        assert_eq!("1KiB-".parse(), Ok(ByteRange { first: 1024, last: u64::MAX }));
        for wrong in ["", "5", "-5", "9-8", "1-2-3", "a-b"] {
            assert!(wrong.parse::<ByteRange>().is_err(), "{wrong}");
        }
    }
}
