//! Turns wildcards into regular expressions over bytes. `*`, `?` and `[...]` stop at a slash, and `**` does not.

pub fn has_wildcard(pattern: &[u8]) -> bool {
    pattern.iter().any(|byte| b"*?[".contains(byte))
}

/// The expression is not anchored. A backslash makes the next character stand for itself.
pub fn translate(mut rest: &[u8]) -> Result<String, &'static str> {
    let mut expression = String::new();
    while let Some(first) = take(&mut rest) {
        match first {
            b'*' if rest.starts_with(b"*") => {
                rest = after_stars(rest);
                expression += ".*";
            }
            b'*' => expression += "[^/]*",
            b'?' => expression += "[^/]",
            b'[' => expression += &translate_class(&mut rest)?,
            b'\\' => expression += &literal(take(&mut rest).ok_or("it ends in a backslash")?),
            other => expression += &literal(other),
        }
    }
    Ok(expression)
}

pub fn after_stars(pattern: &[u8]) -> &[u8] {
    &pattern[pattern.iter().take_while(|byte| **byte == b'*').count()..]
}

fn take(rest: &mut &[u8]) -> Option<u8> {
    rest.split_off_first().copied()
}

fn literal(byte: u8) -> String {
    format!("\\x{byte:02x}")
}

/// Reads what follows a `[`, up to and with its `]`.
fn translate_class(rest: &mut &[u8]) -> Result<String, &'static str> {
    const UNCLOSED: &str = "a [ has no ]; write \\[ for the character itself";
    let negated = matches!(rest.first(), Some(b'!' | b'^'));
    if negated {
        *rest = &rest[1..];
    }
    let mut members = String::new();
    loop {
        if let Some(name) = named_class(rest) {
            members += name;
            *rest = &rest[name.len()..];
            continue;
        }
        match take(rest).ok_or(UNCLOSED)? {
            b']' if !members.is_empty() => break,
            b'\\' => members += &literal(take(rest).ok_or(UNCLOSED)?),
            low => members += &literal(low),
        }
        if let [b'-', high, after @ ..] = *rest
            && *high != b']'
        {
            members += &format!("-{}", literal(*high));
            *rest = after;
        }
    }
    Ok(format!("[[{}{members}]&&[^/]]", if negated { "^" } else { "" }))
}

/// A class such as `[:digit:]` at the start of `rest`.
fn named_class(rest: &[u8]) -> Option<&'static str> {
    const NAMES: &str = "[:alnum:] [:alpha:] [:blank:] [:cntrl:] [:digit:] [:graph:] [:lower:] [:print:] [:punct:] \
                         [:space:] [:upper:] [:xdigit:]";
    NAMES.split(' ').find(|name| rest.starts_with(name.as_bytes()))
}
