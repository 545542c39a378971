//! Characters that come with text from a web page or a word processor, and that look like plain ones or like nothing.

pub(crate) const OLD_CODE_PAGE: &str =
    "it is in an old code page, and which one cannot be told; save the file as UTF-8";

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}')
}

/// What `c` is and what to do about it, if it is a lookalike.
fn advice(c: char) -> Option<String> {
    let (name, remedy) = match c {
        char::REPLACEMENT_CHARACTER => return Some(OLD_CODE_PAGE.into()),
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a non-breaking space", "type a plain space"),
        '\u{200b}' => ("a zero-width space", "delete it"),
        '\u{2018}'..='\u{201f}' | '«' | '»' => ("a curly quote", "type a straight one"),
        '\u{2010}'..='\u{2015}' | '\u{2212}' => ("a typographic dash", "type a plain hyphen"),
        '\u{ff01}'..='\u{ff5e}' => ("a full-width character", "type the plain one"),
        _ if is_invisible(c) => ("an invisible character", "delete it"),
        _ if c.is_whitespace() && !c.is_ascii() => ("a typographic space", "type a plain space"),
        _ => return None,
    };
    Some(format!("it has {name} (U+{:04X}); {remedy}", u32::from(c)))
}

/// Takes white space and invisible characters off both ends.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || is_invisible(c))
}

/// Advice on the first lookalike in `text`.
pub fn first_in(text: &str) -> Option<String> {
    text.chars().find_map(advice)
}

/// Advice on the lookalike that is nearest to the byte `at` of a TOML file, on the same line and before any comment.
pub(crate) fn near(file: &str, at: usize) -> Option<String> {
    let start = file.get(..at)?.rfind('\n').map_or(0, |end| end + 1);
    let line = file[start..].lines().next()?;
    let mut open_quote = None;
    // Those in a string count only if the string is never closed.
    let mut in_string = Vec::new();
    let mut suspects = Vec::new();
    for (offset, c) in line.char_indices() {
        match (open_quote, c) {
            (None, '#') => break,
            (None, '"' | '\'') => open_quote = Some(c),
            (None, _) => suspects.push((offset, c)),
            (Some(quote), _) if quote == c => {
                open_quote = None;
                in_string.clear();
            }
            (Some(_), _) => in_string.push((offset, c)),
        }
    }
    suspects.append(&mut in_string);
    suspects.sort_by_key(|(offset, _)| (start + offset).abs_diff(at));
    suspects.into_iter().find_map(|(_, c)| advice(c))
}
