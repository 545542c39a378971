//! A moment in the past, as people type it.

use std::str::FromStr;

use drover_text::quoted;
use drover_values::units::{Span, Time};

use crate::{Fault, Result, v1::When};

impl FromStr for When {
    type Err = Fault;

    /// Takes a snapshot's label, a date or time such as `2026-03-01 14:00`, or an age such as `3d`. A label may look like
    /// one of the others, so both readings are kept.
    fn from_str(text: &str) -> Result<Self> {
        let text = text.trim();
        let age = if text.eq_ignore_ascii_case("yesterday") { "1d" } else { text.trim_end_matches(" ago") };
        let when = Self {
            snapshot: text.into(),
            time_ms: Time::parse(text).map(|time| time.0),
            age_millis: age.parse::<Span>().ok().map(Span::millis),
        };
        let may_be_a_label = !text.is_empty() && !text.contains([' ', '/']);
        if when.time_ms.is_none() && when.age_millis.is_none() && !may_be_a_label {
            return Err(Fault::invalid(format!(
                "{} is not a snapshot's label, a time such as 2026-03-01 14:00, or an age such as 3d",
                quoted(text)
            )));
        }
        Ok(when)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_moment_is_read_as_people_type_it() {
        let time = |text: &str| text.parse::<When>().unwrap().time_ms;
        for text in ["2026-03-01T14:00:00Z", "2026-03-01 15:00+01:00", "2026-03-01 14:00 UTC", "2026/03/01 14:00Z"] {
            assert_eq!(time(text), Some(1_772_373_600_000), "{text}");
        }
        assert_eq!(time("2026-03-01T14:00:00.250Z"), Some(1_772_373_600_250));
        assert_eq!(time("2026-03-01 14:00").unwrap() - time("2026-03-01").unwrap(), 14 * 3_600_000);

        let age = |text: &str| text.parse::<When>().unwrap().age_millis;
        assert_eq!([age("2h"), age("3 days ago"), age("yesterday")], [2, 72, 24].map(|hours| Some(hours * 3_600_000)));
        assert_eq!("nightly".parse::<When>().unwrap(), When { snapshot: "nightly".into(), ..When::default() });
        for text in ["", "last week", "01/03/2026", "2026-13-01 10:00"] {
            assert!(text.parse::<When>().is_err(), "{text}");
        }
    }
}
