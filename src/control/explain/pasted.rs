//! From a request as it was saved or pasted to the request as it was sent.

use std::io::Read;

use encoding_rs_io::DecodeReaderBytesBuilder;
use regex::bytes::Regex;

use crate::wire::sip::MAX_MESSAGE;

/// The request, and what was mended beyond its encoding, colours, line ends and indentation.
pub fn restore(file: &[u8]) -> Result<(Vec<u8>, Vec<String>), String> {
    let colours = Regex::new(r"\x1b\[[0-9;]*[mK]").expect("it is a valid expression");
    let text = colours.replace_all(&decode(file), b"").into_owned();
    if text.len() > MAX_MESSAGE {
        return Err(format!("a SIP message is at most {} KiB", MAX_MESSAGE >> 10));
    }
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    let lines: Vec<_> = text.split(|&byte| byte == line_end).collect();
    let mut notes = Vec::new();

    let Some(first) = lines.iter().position(|line| is_request_line(line)) else {
        return Err(match lines.iter().any(|line| is_status_line(line)) {
            true => "this is a response, and criteria are applied to requests".into(),
            false => {
                "there is no request line, such as `INVITE sip:bob@example.com SIP/2.0`".into()
            }
        });
    };
    if !lines[..first].iter().all(|line| is_blank(line)) {
        notes.push(format!("the request starts at line {}", first + 1));
    }
    let indent = &lines[first][..lines[first].len() - lines[first].trim_ascii_start().len()];
    let lines: Vec<_> =
        lines[first..].iter().map(|it| it.strip_prefix(indent).unwrap_or(it)).collect();
    let (head, rest) =
        lines.split_at(lines.iter().position(|it| is_blank(it)).unwrap_or(lines.len()));
    let is_header = |line: &&[u8]| line.contains(&b':') || line[0].is_ascii_whitespace();
    if let Some(at) = head[1..].iter().position(|line| !is_header(line)) {
        return Err(format!(
            "line {} is not a header, and no empty line comes before it",
            first + at + 2
        ));
    }
    let mut body = rest.get(1..).unwrap_or_default();
    // Before any multipart delimiter, after which a message may be a part.
    let mut outer = body.iter().take_while(|line| !line.starts_with(b"--"));
    if let Some(next) = outer.position(|line| is_request_line(line) || is_status_line(line))
        && !head.iter().any(|line| {
            value(line, ["Content-Type", "c"]).is_some_and(|it| it.starts_with(b"message/"))
        })
    {
        notes.push(format!("the message at line {} is left out", first + head.len() + next + 2));
        body = &body[..next];
    }

    let stated = head.iter().find_map(|line| value(line, CONTENT_LENGTH));
    let stated = stated.and_then(|it| str::from_utf8(it).ok()?.parse().ok());
    let body = restore_body(body, stated);
    if let Some(stated) = stated.filter(|&stated| stated != body.len()) {
        notes.push(format!(
            "Content-Length is {stated}; the body in the file, of {} bytes, is used",
            body.len()
        ));
    }

    let mut request = Vec::new();
    for line in head {
        match value(line, CONTENT_LENGTH) {
            Some(_) => request.extend(format!("Content-Length: {}", body.len()).bytes()),
            None => request.extend(line.trim_ascii_end()),
        }
        request.extend(b"\r\n");
    }
    Ok(([&request, &b"\r\n"[..], &body].concat(), notes))
}

const CONTENT_LENGTH: [&str; 2] = ["Content-Length", "l"];

/// UTF-16 becomes UTF-8. Other bytes stay as they are, since a body may be binary.
fn decode(file: &[u8]) -> Vec<u8> {
    let mark: &[u8] = match file {
        [1..=127, 0, ..] => b"\xFF\xFE",
        [0, 1..=127, ..] => b"\xFE\xFF",
        _ => b"",
    };
    let mut text = Vec::new();
    let mut decoder =
        DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(mark.chain(file));
    decoder.read_to_end(&mut text).expect("memory can be read");
    text
}

/// As it is if that has the stated length, and else as lines of text.
fn restore_body(lines: &[&[u8]], stated: Option<usize>) -> Vec<u8> {
    let mut body = lines.join(&b'\n');
    let ends_at = |body: &[u8], len| body.get(len..).is_some_and(is_blank);
    if !stated.is_some_and(|len| ends_at(&body, len)) {
        let used = lines.iter().rposition(|line| !is_blank(line)).map_or(0, |last| last + 1);
        body = lines[..used]
            .iter()
            .flat_map(|line| [line.trim_ascii_end(), b"\r\n"].concat())
            .collect();
    }
    body.truncate(stated.filter(|&len| ends_at(&body, len)).unwrap_or(body.len()));
    body
}

fn value<'a>(line: &'a [u8], names: [&str; 2]) -> Option<&'a [u8]> {
    let (name, value) = line.split_at(memchr::memchr(b':', line)?);
    let is_named = names.iter().any(|it| name.trim_ascii_end().eq_ignore_ascii_case(it.as_bytes()));
    is_named.then(|| value[1..].trim_ascii())
}

fn is_blank(line: &[u8]) -> bool {
    line.trim_ascii().is_empty()
}

fn is_request_line(line: &[u8]) -> bool {
    let words: Vec<_> = line.trim_ascii().split(|&byte| byte == b' ').collect();
    matches!(words[..], [_, _, version] if version.eq_ignore_ascii_case(b"SIP/2.0"))
}

fn is_status_line(line: &[u8]) -> bool {
    line.trim_ascii_start().starts_with(b"SIP/2.0 ")
}
