//! Splits what has been typed so far into words, and quotes a completion for bash.

/// A command line up to the cursor.
#[derive(Debug, Default, PartialEq)]
pub struct Typed {
    /// Without their quotes. The last is the one to complete, and may be empty.
    pub words: Vec<Vec<u8>>,
    /// The quote that is open at the cursor.
    open_quote: Option<u8>,
    /// How much of the last word bash keeps. It replaces only what follows an open quote, or a character such as `:`.
    kept_by_bash: usize,
}

impl Typed {
    /// `breaks` is bash's `COMP_WORDBREAKS`.
    pub fn parse(line: &[u8], breaks: &[u8]) -> Self {
        let mut typed = Self::default();
        let mut word = Vec::new();
        let mut is_in_word = false;
        let mut after_break = 0;
        let mut bytes = line.iter().copied();
        while let Some(byte) = bytes.next() {
            match (byte, typed.open_quote) {
                (b' ' | b'\t' | b'\n', None) => {
                    typed.words.extend(is_in_word.then(|| std::mem::take(&mut word)));
                    is_in_word = false;
                    after_break = 0;
                    continue;
                }
                (_, Some(quote)) if byte == quote => typed.open_quote = None,
                (b'\'' | b'"', None) => {
                    typed.open_quote = Some(byte);
                    typed.kept_by_bash = word.len();
                }
                (b'\\', None | Some(b'"')) => word.extend(bytes.next()),
                (_, quote) => {
                    word.push(byte);
                    // bash counts `@` and `$` as part of the word that they begin.
                    if quote.is_none() && breaks.contains(&byte) {
                        after_break = word.len() - usize::from(b"@$".contains(&byte));
                    }
                }
            }
            is_in_word = true;
        }
        if typed.open_quote.is_none() {
            typed.kept_by_bash = after_break;
        }
        typed.words.push(word);
        typed
    }

    /// What bash is to put in place for a completion of the last word. No name can thereby become a command.
    pub fn for_bash(&self, candidate: &[u8]) -> Vec<u8> {
        let is_in_home = candidate.starts_with(b"~/");
        let mut quoted = Vec::new();
        for (at, &byte) in candidate.iter().enumerate().skip(self.kept_by_bash) {
            let is_plain = byte.is_ascii_alphanumeric() || !byte.is_ascii() || b"-_./:=,+@%".contains(&byte);
            let stands_for_home = is_in_home && at == 0;
            match (self.open_quote, byte) {
                (Some(b'\''), b'\'') => quoted.extend(b"'\\''"),
                (Some(b'"'), b'!') => quoted.extend(b"\"\\!\""),
                (Some(b'"'), b'"' | b'$' | b'`' | b'\\') => quoted.extend([b'\\', byte]),
                (None, _) if !is_plain && !stands_for_home => quoted.extend([b'\\', byte]),
                _ => quoted.push(byte),
            }
        }
        quoted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn completed(line: &str, candidate: &str) -> String {
        String::from_utf8(Typed::parse(line.as_bytes(), b":=").for_bash(candidate.as_bytes())).unwrap()
    }

    #[test]
    fn words_lose_their_quotes_and_the_last_may_be_empty() {
        assert_eq!(Typed::parse(b"d  'a b' c\\ d \"\" ", b"").words, [&b"d"[..], b"a b", b"c d", b"", b""]);
        assert_eq!(Typed::parse(b"d s:'a b", b"").words, [&b"d"[..], b"s:a b"]);
    }

    #[test]
    fn bash_gets_only_the_part_that_it_replaces_and_gets_it_as_text() {
        assert_eq!(completed("d s:a", "s:a $(b)"), r"a\ \$\(b\)");
        assert_eq!(completed("d 's:a", "s:a's"), r"s:a'\''s");
        assert_eq!(completed("d s:x/\"a", "s:x/a`$"), r"a\`\$");
        assert_eq!(completed("d --to=a", "--to=a1"), "a1");
    }
}
