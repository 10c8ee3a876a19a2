//! Text that comes from outside: files as editors save them, names that reach a terminal.

use std::path::Path;

use super::error::{Error, Result};

const MAX_TEXT_FILE_BYTES: u64 = 1 << 30;

/// Reads a whole text file in UTF-8 or UTF-16, without its byte-order mark and with `\n` line ends.
pub fn read_file(path: &Path) -> Result<String> {
    use std::io::Read;
    let mut bytes = Vec::new();
    let mut read = || {
        let file = std::fs::File::open(path);
        file.and_then(|file| file.take(MAX_TEXT_FILE_BYTES + 1).read_to_end(&mut bytes)).map_err(
            |cause| {
                Error::input(format!(
                    "{}: {cause}; check the path and its permissions",
                    path.display()
                ))
            },
        )
    };
    // A pipe or a terminal may keep us waiting.
    if path.is_file() { read() } else { super::interrupt::abandonable(read) }?;
    if bytes.len() as u64 > MAX_TEXT_FILE_BYTES {
        return Err(Error::input(format!("{}: larger than 1 GiB; check the path", path.display())));
    }
    // Without a mark, UTF-16 shows by the zero half of an ASCII first character.
    let unmarked = match bytes[..] {
        [1..=255, 0, ..] => encoding_rs::UTF_16LE,
        [0, 1..=255, ..] => encoding_rs::UTF_16BE,
        _ => encoding_rs::UTF_8,
    };
    Ok(unmarked.decode(&bytes).0.replace("\r\n", "\n").replace('\r', "\n"))
}

/// Escapes control characters other than newline, so that a name cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if reorders || (character.is_control() && character != '\n') {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// The remedy for a mistyped name: the nearest known one, if any is near, and the whole list.
pub fn suggest(typed: &str, known: &[&str]) -> String {
    let nearest = known
        .iter()
        .map(|name| (strsim::jaro_winkler(&typed.to_lowercase(), name), name))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        Some((_, name)) => format!("did you mean `{name}`? Known: {}", known.join(", ")),
        None => format!("use one of: {}", known.join(", ")),
    }
}

/// Quotes a word for a shell, if it needs that.
pub fn shell_word(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "%+,-./:=@_".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.into();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// Breaks lines between words. A number stays with its unit. Further lines get `indent` spaces.
pub fn wrapped(text: &str, width: usize, indent: usize) -> String {
    const UNITS: [&str; 17] = [
        "B", "KiB", "MiB", "GiB", "TiB", "ns", "µs", "ms", "s", "min", "h", "J", "mJ", "µJ", "W",
        "IOPS", "MiB/s",
    ];
    let mut words: Vec<String> = Vec::new();
    for word in text.split(' ') {
        let is_unit = UNITS.contains(&word.trim_end_matches([',', '.', ';', ':', ')']));
        match words
            .last_mut()
            .filter(|last| is_unit && last.ends_with(|it: char| it.is_ascii_digit()))
        {
            Some(number) => *number += &format!(" {word}"),
            None => words.push(word.into()),
        }
    }
    let (mut out, mut column) = (String::new(), 0);
    for (index, word) in words.iter().enumerate() {
        let len = word.chars().count();
        if index > 0 && column > indent && column + 1 + len > width {
            out += &format!("\n{:indent$}", "");
            column = indent;
        } else if index > 0 {
            out.push(' ');
            column += 1;
        }
        out += word;
        column += len;
    }
    out
}

/// As text or an attribute's value in HTML or SVG.
pub fn escape_markup(text: &str) -> String {
    let entities = [
        ("&", "&amp;"),
        ("<", "&lt;"),
        (">", "&gt;"),
        ("\"", "&quot;"),
        ("'", "&#39;"),
        ("\u{fffe}", ""),
        ("\u{ffff}", ""),
    ];
    entities.iter().fold(printable(text), |text, (raw, entity)| text.replace(raw, entity))
}

/// Letters, digits and dashes, for the name of a file.
pub fn slug(text: &str) -> String {
    let words = text.split(|it: char| !it.is_ascii_alphanumeric()).filter(|it| !it.is_empty());
    Vec::from_iter(words).join("-").to_lowercase().chars().take(80).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_terminal_controls() {
        assert_eq!(printable("a\u{1b}[2J\u{202e}é\n"), "a\\u{1b}[2J\\u{202e}é\n");
    }

    #[test]
    fn reads_utf16_with_and_without_a_mark() {
        let file = tempfile::NamedTempFile::new().unwrap();
        for text in ["\u{feff}a = 1\r\n", "a = 1\r\n"] {
            let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            std::fs::write(file.path(), bytes).unwrap();
            assert_eq!(read_file(file.path()).unwrap(), "a = 1\n");
        }
    }

    #[test]
    fn suggests_only_near_names() {
        assert!(suggest("jornal", &["ubj", "journal"]).starts_with("did you mean `journal`"));
        assert!(suggest("xyz", &["ubj", "journal"]).starts_with("use one of"));
    }
}
