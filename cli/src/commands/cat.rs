//! `cat`, which `get NAME -` also runs.

use std::{
    fs::File,
    io::{self, IsTerminal},
    os::fd::AsFd,
    str::FromStr,
};

use clap::Args;
use drover_client::GetOptions;
use drover_proto::{Fault, Name, units::Size};
use drover_text::{count, quoted};

use crate::{
    args::{self, At},
    exit::{Exit, Outcome},
    session::Session,
    waiting::with_progress,
};

#[derive(Args)]
pub struct Cat {
    #[arg(value_parser = args::name())]
    name: Name,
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
        print(session, &self.name, self.range, &options).await
    }
}

/// Every byte that is printed has been verified. If the rest cannot be, the command fails.
pub async fn print(session: &Session, name: &Name, range: Option<ByteRange>, options: &GetOptions) -> Outcome {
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
