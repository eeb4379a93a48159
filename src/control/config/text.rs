//! From a file's bytes to TOML, and from the parser's complaint to a useful one.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::de::DeserializeOwned;

use super::Findings;

const MAX_KEY_FILE: u64 = 16 << 10;

/// The text of a file that holds a secret. No error quotes it.
pub fn read_key_file(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_KEY_FILE + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    if bytes.len() as u64 > MAX_KEY_FILE {
        return Err(format!("{} is too large to be a key", path.display()));
    }
    match decode(&bytes) {
        (text, None) => Ok(text),
        (_, Some(_)) => Err(format!("{} is not UTF-8 text", path.display())),
    }
}

/// PEM as its parser wants it, however it was saved or indented.
pub fn plain_pem(bytes: &[u8]) -> Vec<u8> {
    let (text, _) = decode(bytes);
    // Files that were joined may each have brought a byte-order mark.
    let lines = text.lines().map(|line| line.trim_start_matches('\u{FEFF}').trim());
    lines.flat_map(|line| line.bytes().chain([b'\n'])).collect()
}

/// The text without its byte-order mark, and the offset of the first thing that was not text.
pub fn decode(bytes: &[u8]) -> (String, Option<usize>) {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xFF, 0xFE, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => String::from_utf8_lossy(rest).into_owned(),
    };
    let text = if text.contains('\n') { text } else { text.replace('\r', "\n") };
    let undecodable = text.find([char::REPLACEMENT_CHARACTER, '\0']);
    (text.replace([char::REPLACEMENT_CHARACTER, '\0'], "?"), undecodable)
}

/// What a TOML file holds, with the findings to which its own checks can add. `bytes` are the
/// contents of `file`.
pub fn read_toml<T: DeserializeOwned>(
    file: &Path,
    bytes: &[u8],
) -> Result<(T, Findings), Findings> {
    let (text, undecodable) = decode(bytes);
    let mut findings = Findings::new(&file.to_string_lossy(), &text);
    if let Some(at) = undecodable {
        findings.error(at..at + 1, "this is not UTF-8 text").help("save the file as UTF-8");
        return Err(findings);
    }
    match toml::from_str(&text) {
        Ok(value) => Ok((value, findings)),
        Err(error) => {
            explain(&text, &error, &mut findings);
            Err(findings)
        }
    }
}

fn explain(text: &str, error: &toml::de::Error, findings: &mut Findings) {
    let span = error.span().unwrap_or(0..0);
    let message = error.message().trim();
    let reworded = [
        ("unknown field", "unknown key"),
        ("missing field", "missing key"),
        ("unknown variant", "unknown value"),
    ]
    .iter()
    .fold(message.to_owned(), |message, (from, to)| message.replacen(from, to, 1));
    let line = text[..text.floor_char_boundary(span.start)].matches('\n').count();
    let line = text.lines().nth(line).unwrap_or_default();
    let finding = findings.error(span, reworded);
    if line.contains(['\u{201C}', '\u{201D}', '\u{2018}', '\u{2019}']) {
        finding.help("this line has curly quotes: type them again as \"");
    } else if line.contains('\u{A0}') {
        finding.help("this line has a no-break space: type it again as a plain one");
    } else if line.starts_with("```") {
        finding.help("remove this line, which is Markdown around the file");
    } else if let Some(meant) = nearest(message) {
        finding.help(format!("did you mean `{meant}`?"));
    }
}

/// In "unknown field `a`, expected one of `b`, `c`", the choice that is a slip away from `a`.
fn nearest(message: &str) -> Option<&str> {
    let mut quoted = message.strip_prefix("unknown ")?.split('`').skip(1).step_by(2);
    let typed = quoted.next()?.to_lowercase();
    let distances = quoted.map(|choice| (strsim::damerau_levenshtein(&typed, choice), choice));
    distances.min().filter(|(distance, _)| *distance <= 2).map(|(_, choice)| choice)
}
