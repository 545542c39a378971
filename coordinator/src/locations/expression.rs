//! Location expressions.
//!
//! ```text
//! expression = term { ("|" | "&" | "\") term }
//! term       = "(" expression ")" | "*" | key ("=" | "!=" | "<" | "<=" | ">" | ">=") value | tag
//! ```
//! The three operators have equal precedence and apply from left to right.

use std::{cmp::Ordering, collections::BTreeMap, str::FromStr};

use drover_proto::{Fault, Result, limits};
use drover_text::quoted;

#[derive(Debug)]
pub struct Expression {
    first: Term,
    rest: Vec<(char, Term)>,
}

#[derive(Debug)]
enum Term {
    All,
    Nested(Box<Expression>),
    Equals { key: String, value: String, negated: bool },
    Compares { key: String, bound: f64, wanted: Ordering, or_equal: bool },
}

/// A finite decimal number.
pub fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite())
}

pub fn is_word_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-')
}

impl Expression {
    /// Whether a location with this name and these attributes is in the set.
    pub fn matches(&self, name: &str, attributes: &BTreeMap<String, String>) -> bool {
        self.rest.iter().fold(self.first.matches(name, attributes), |so_far, (operator, term)| match operator {
            '|' => so_far || term.matches(name, attributes),
            '&' => so_far && term.matches(name, attributes),
            _ => so_far && !term.matches(name, attributes),
        })
    }

    /// The names and attribute keys that it mentions.
    pub fn keys(&self) -> Vec<&str> {
        let terms = std::iter::once(&self.first).chain(self.rest.iter().map(|(_, term)| term));
        terms
            .flat_map(|term| match term {
                Term::All => Vec::new(),
                Term::Nested(inner) => inner.keys(),
                Term::Equals { key, .. } | Term::Compares { key, .. } => vec![&**key],
            })
            .collect()
    }
}

impl Term {
    fn matches(&self, name: &str, attributes: &BTreeMap<String, String>) -> bool {
        let value_of =
            |key: &String| if key == name { Some("true") } else { attributes.get(key).map(|value| &**value) };
        match self {
            Self::All => true,
            Self::Nested(inner) => inner.matches(name, attributes),
            Self::Equals { key, value, negated } => {
                let is_flag = ["true", "false"].iter().any(|flag| value.eq_ignore_ascii_case(flag));
                value_of(key).is_some_and(|has| has == value || (is_flag && has.eq_ignore_ascii_case(value)))
                    != *negated
            }
            Self::Compares { key, bound, wanted, or_equal } => value_of(key)
                .and_then(number)
                .and_then(|has| has.partial_cmp(bound))
                .is_some_and(|order| order == *wanted || (*or_equal && order.is_eq())),
        }
    }
}

impl FromStr for Expression {
    type Err = Fault;

    fn from_str(text: &str) -> Result<Self> {
        limits::at_most("bytes in an expression", text.len(), limits::EXPRESSION_BYTES)?;
        let mut parser = Parser { text, rest: text };
        let expression = parser.expression(0)?;
        if parser.rest.is_empty() { Ok(expression) } else { Err(parser.expected("|, & or \\")) }
    }
}

struct Parser<'a> {
    text: &'a str,
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn expected(&self, what: &str) -> Fault {
        let place = match self.rest {
            "" => "at its end".into(),
            rest => format!("at character {}", self.text[..self.text.len() - rest.len()].chars().count() + 1),
        };
        Fault::invalid(format!("{} is not a location expression: expected {what} {place}", quoted(self.text)))
    }

    fn eat(&mut self, symbol: &str) -> bool {
        self.rest = self.rest.trim_start();
        let Some(rest) = self.rest.strip_prefix(symbol) else { return false };
        self.rest = rest;
        true
    }

    /// The next word, if `accept` makes something of it.
    fn word<T>(&mut self, what: &str, accept: impl FnOnce(&'a str) -> Option<T>) -> Result<T> {
        self.rest = self.rest.trim_start();
        let (word, rest) = self.rest.split_at(self.rest.find(|c| !is_word_char(c)).unwrap_or(self.rest.len()));
        let accepted = if word.is_empty() { None } else { accept(word) };
        let value = accepted.ok_or_else(|| self.expected(what))?;
        self.rest = rest;
        Ok(value)
    }

    fn expression(&mut self, depth: usize) -> Result<Expression> {
        limits::at_most("nested parentheses in an expression", depth, limits::EXPRESSION_DEPTH)?;
        let mut expression = Expression { first: self.term(depth)?, rest: Vec::new() };
        while let Some(operator) = ['|', '&', '\\'].into_iter().find(|operator| self.eat(&operator.to_string())) {
            expression.rest.push((operator, self.term(depth)?));
        }
        Ok(expression)
    }

    fn term(&mut self, depth: usize) -> Result<Term> {
        if self.eat("*") {
            return Ok(Term::All);
        }
        if self.eat("(") {
            let inner = self.expression(depth + 1)?;
            return if self.eat(")") { Ok(Term::Nested(Box::new(inner))) } else { Err(self.expected("|, &, \\ or )")) };
        }
        let start = self.rest;
        let key = self.word("a name, an attribute, * or (", |word| Some(word.to_owned()))?;
        match ["!=", "<=", ">=", "=", "<", ">"].into_iter().find(|symbol| self.eat(symbol)) {
            Some(symbol @ ("=" | "!=")) => Ok(Term::Equals {
                key,
                value: self.word("a value", |word| Some(word.into()))?,
                negated: symbol == "!=",
            }),
            Some(symbol) => {
                let wanted = if symbol.starts_with('<') { Ordering::Less } else { Ordering::Greater };
                Ok(Term::Compares { key, bound: self.word("a number", number)?, wanted, or_equal: symbol.len() == 2 })
            }
            None if key.split(['.', '_', '-']).any(str::is_empty) => {
                self.rest = start;
                Err(self.expected("a name with single - _ or . between its letters and digits"))
            }
            None => Ok(Term::Equals { key, value: "true".into(), negated: false }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    #[test]
    fn answers_as_rucio_does() {
        let cases: Value = serde_json::from_str(include_str!("expression_cases.json")).unwrap();
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        for case in cases["cases"].as_array().unwrap() {
            let answer = text(&case["expression"]).parse::<Expression>().map_or(Value::from("invalid"), |expression| {
                let mut names = Vec::new();
                for (name, attributes) in cases["locations"].as_object().unwrap() {
                    let attributes =
                        attributes.as_object().unwrap().iter().map(|(k, v)| (k.clone(), text(v))).collect();
                    names.extend(expression.matches(name, &attributes).then(|| name.clone()));
                }
                names.sort();
                names.into()
            });
            assert_eq!(answer, case["expect"], "{}", case["expression"]);
        }
    }

    #[test]
    fn says_where_the_mistake_is_and_refuses_what_is_past_the_limits() {
        let error = |text: &str| text.parse::<Expression>().unwrap_err().message;
        assert!(error("tier>high").ends_with("expected a number at character 6"));
        assert!(error(&"(".repeat(10_000)).contains("limit of 32"));
        assert!(error(&"a|".repeat(10_000)).contains("limit of 16384"));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn whatever_parses_is_disjoint_from_its_complement(text in r"[ab*()|&\\=<1 é]{0,8}") {
            if let Ok(expression) = text.parse::<Expression>() {
                let complement: Expression = format!("*\\({text})").parse().unwrap();
                let attributes = [("b".to_owned(), "1".to_owned())].into();
                prop_assert_ne!(expression.matches("a", &attributes), complement.matches("a", &attributes));
            }
        }
    }
}
