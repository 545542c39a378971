//! Declares a process's settings once, with their keys, defaults and descriptions. [`mod@file`] reads the TOML files
//! that people write them in.

pub mod file;
pub mod lookalikes;

use drover_proto::Fault;
pub use drover_proto::Result;
use drover_text::quoted;

/// One setting, for help and for error messages.
pub struct Setting {
    pub key: &'static str,
    pub default: &'static str,
    pub help: &'static str,
}

/// A set of settings that can be changed by key.
pub trait Configurable: Default {
    const SETTINGS: &'static [Setting];
    /// Settings whose keys can also have a name in their middle.
    const PATTERNS: &'static [Setting] = &[];

    /// Returns whether the key is one of these settings.
    fn set(&mut self, key: &str, value: &str) -> Result<bool>;
}

/// A type that a setting can have.
pub trait Value: Sized {
    fn parse(text: &str) -> Result<Self>;
}

impl Value for drover_proto::units::Size {
    fn parse(text: &str) -> Result<Self> {
        Ok(text.parse()?)
    }
}

impl Value for drover_proto::units::Span {
    fn parse(text: &str) -> Result<Self> {
        Ok(text.parse()?)
    }
}

impl Value for String {
    fn parse(text: &str) -> Result<Self> {
        Ok(text.into())
    }
}

/// Zero is refused, because these count slots and attempts, and with none the work would stop for good.
impl Value for usize {
    fn parse(text: &str) -> Result<Self> {
        let count = text.trim().parse().ok().filter(|count| (1..=1_000_000).contains(count));
        count.ok_or_else(|| Fault::invalid(format!("{} is not a whole number from 1 to 1000000", quoted(text))))
    }
}

impl Value for bool {
    fn parse(text: &str) -> Result<Self> {
        match &*text.trim().to_ascii_lowercase() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err(Fault::invalid(format!("{} is neither true nor false", quoted(text)))),
        }
    }
}

/// Text that is never shown.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secret(pub String);

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(secret)")
    }
}

impl Value for Secret {
    fn parse(text: &str) -> Result<Self> {
        Ok(Self(text.trim().into()))
    }
}

/// Defines a struct of settings. Each line is `field: Type = "key", "default";` under its description.
#[macro_export]
macro_rules! settings {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[doc = $help:literal])+ $field:ident: $type:ty = $key:literal, $default:literal;)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug)]
        pub struct $name {
            $($(#[doc = $help])+ pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: $crate::Value::parse($default).expect("a default is valid"),)* }
            }
        }

        impl $crate::Configurable for $name {
            const SETTINGS: &'static [$crate::Setting] =
                &[$($crate::Setting { key: $key, default: $default, help: concat!($($help),+) },)*];

            fn set(&mut self, key: &str, value: &str) -> $crate::Result<bool> {
                match key {
                    $($key => self.$field = $crate::Value::parse(value)?,)*
                    _ => return Ok(false),
                }
                Ok(true)
            }
        }
    };
}
