//! Reading CSV as spreadsheets save it: in any of their encodings, with any of their separators,
//! and perhaps with a title above the headings.

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::marker::PhantomData;

use csv::{ByteRecord, ReaderBuilder};
use encoding_rs_io::DecodeReaderBytesBuilder;
use smallvec::{SmallVec, smallvec};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
const MOST_LINES_BEFORE_HEADINGS: u32 = 20;
const LONGEST_HEADINGS: u64 = 64 << 10;
/// Follows the file, as a row of its own unless a quotation mark was left open.
const END: &[u8] = b"\n#\0\n";

/// The columns that one kind of file may have.
pub trait Columns: Copy {
    const COUNT: usize;
    /// Some headings, for a message.
    const EXAMPLES: &str;

    /// By a heading in lower case, without spaces and punctuation.
    fn named(heading: &str) -> Option<Self>;

    /// Below `COUNT`.
    fn index(self) -> usize;

    /// Whether every character of its cells counts.
    fn is_verbatim(self) -> bool {
        false
    }
}

fn column<C: Columns>(heading: &str) -> Option<C> {
    let plain: String = heading.chars().filter(char::is_ascii_alphanumeric).collect();
    C::named(&plain.to_ascii_lowercase())
}

/// What is wrong with the file. Line zero is the whole of it.
#[derive(Debug)]
pub struct Fault {
    pub line: u32,
    pub what: String,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        Fault { line: 0, what: error.to_string() }
    }
}

pub struct Rows<'a, C> {
    reader: csv::Reader<Box<dyn Read + 'a>>,
    record: ByteRecord,
    /// One for each heading.
    columns: Vec<Option<C>>,
    separator: u8,
    lines_above: u32,
    /// Headings that mean nothing here.
    pub ignored: Vec<String>,
}

/// A row that is not blank. A cell that it lacks is empty.
pub struct Row<'a, C> {
    pub line: u32,
    cells: SmallVec<[&'a str; 8]>,
    columns: PhantomData<C>,
}

impl<'a, C: Columns> Row<'a, C> {
    pub fn cell(&self, column: C) -> Option<&'a str> {
        Some(self.cells[column.index()]).filter(|cell| !cell.is_empty())
    }
}

impl<'a, C: Columns> Rows<'a, C> {
    pub fn new(file: impl Read + 'a) -> Result<Rows<'a, C>, Fault> {
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(file);
        let mut text = BufReader::with_capacity(1 << 16, OneLineEnd { text, after_cr: false });
        for lines_above in 0..=MOST_LINES_BEFORE_HEADINGS {
            let mut line = Vec::new();
            text.by_ref().take(LONGEST_HEADINGS).read_until(b'\n', &mut line)?;
            if line.contains(&0) {
                let what = "this is not CSV in UTF-8, or in UTF-16 with a byte-order mark".into();
                return Err(Fault { line: 0, what });
            }
            let known = |separator| {
                let columns = headings(&line, separator).into_iter();
                columns.filter(|it| column::<C>(it).is_some()).count()
            };
            let separator = SEPARATORS.into_iter().max_by_key(|&it| known(it)).unwrap_or_default();
            if known(separator) >= 2 {
                let headings = headings(&line, separator);
                let text = Box::new(Cursor::new("\n").chain(text).chain(END));
                return Rows::below(headings, lines_above, text, separator);
            }
        }
        let what = format!("no line near the top has two of the headings {}", C::EXAMPLES);
        Err(Fault { line: 0, what })
    }

    fn below(
        headings: Vec<String>,
        lines_above: u32,
        text: Box<dyn Read + 'a>,
        separator: u8,
    ) -> Result<Rows<'a, C>, Fault> {
        let (mut columns, mut ignored) = (Vec::<Option<C>>::new(), Vec::new());
        for heading in headings {
            let found = column::<C>(&heading);
            match found {
                Some(found) if columns.iter().flatten().any(|it| it.index() == found.index()) => {
                    let what = format!("the column {heading:?} is there twice");
                    return Err(Fault { line: lines_above + 1, what });
                }
                None if !heading.is_empty() => ignored.push(heading),
                _ => {}
            }
            columns.push(found);
        }
        let (reader, record) = (reader(text, separator), ByteRecord::new());
        Ok(Rows { reader, record, columns, separator, lines_above, ignored })
    }

    pub fn next(&mut self) -> Result<Option<Row<'_, C>>, Fault> {
        let is_blank = |cell: &[u8]| str::from_utf8(cell).is_ok_and(|it| clean(it).is_empty());
        loop {
            if !self.reader.read_byte_record(&mut self.record).map_err(io::Error::other)? {
                return Ok(None);
            }
            if self.record.as_slice().contains(&b'\n') {
                self.check_quotes()?;
            }
            let is_data = self.columns[0].is_some_and(C::is_verbatim) && self.record.len() > 1;
            if (is_data || !is_comment(&self.record[0])) && !self.record.iter().all(is_blank) {
                break;
            }
        }
        // The reader stands after the row's line end, which the last row is given if it has none.
        let line = self.lines_above + self.reader.position().line() as u32 - 1;
        let fault = |what: &str| Fault { line, what: what.into() };
        if !self.record.iter().skip(self.columns.len()).all(is_blank) {
            return Err(fault("this row has more cells than there are headings"));
        }
        let mut cells = smallvec![""; C::COUNT];
        for (column, bytes) in self.columns.iter().zip(&self.record) {
            let Some(column) = column else { continue };
            let text = str::from_utf8(bytes).map_err(|_| fault("this is not UTF-8: save it so"))?;
            let is_verbatim = column.is_verbatim() && !text.trim().is_empty();
            cells[column.index()] = if is_verbatim { text } else { clean(text) };
        }
        Ok(Some(Row { line, cells, columns: PhantomData }))
    }

    /// A note or a profile may have several lines, but a stray quotation mark takes in whole rows.
    fn check_quotes(&self) -> Result<(), Fault> {
        let count = |text: &[u8], byte| memchr::memchr_iter(byte, text).count();
        let (text, next_line) = (self.record.as_slice(), self.reader.position().line() as u32);
        let next_line = self.lines_above + next_line;
        let line = next_line - count(text, b'\n') as u32;
        if text.ends_with(END) {
            return Err(Fault {
                line,
                what: "a quotation mark in this row is never closed".into(),
            });
        }
        let in_a_row = self.columns.iter().flatten().count().min(self.columns.len() - 1);
        let holds_a_row = |cell: &[u8]| {
            cell.contains(&b'\n')
                && count(cell, self.separator) >= in_a_row
                && !cell.trim_ascii().starts_with(b"<")
        };
        if self.record.iter().any(holds_a_row) {
            let what = format!(
                "a quotation mark in this row is closed only on line {}, and would hide the rows \
                 between: remove it, or put the cell on one line",
                next_line - 1
            );
            return Err(Fault { line: line - 1, what });
        }
        Ok(())
    }
}

fn reader<'a>(text: Box<dyn Read + 'a>, separator: u8) -> csv::Reader<Box<dyn Read + 'a>> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(separator).from_reader(text)
}

fn headings(line: &[u8], separator: u8) -> Vec<String> {
    let record = reader(Box::new(line), separator).into_byte_records().flatten().next();
    let cells = record.iter().flatten();
    cells.map(|cell| clean(&String::from_utf8_lossy(cell)).to_owned()).collect()
}

/// By a row's first cell. A formula that failed leaves the likes of `#N/A` or `#REF!`, and such a
/// row is not to be lost.
fn is_comment(cell: &[u8]) -> bool {
    let is_failure = |text: &[u8]| {
        matches!(text, b"N/A" | b"N/B" | b"N/D" | b"NV")
            || matches!(text, [.., b'!' | b'?'])
                && !text.iter().any(|it| it.is_ascii_lowercase() || *it == b' ')
    };
    cell.strip_prefix(b"#").is_some_and(|text| !is_failure(text))
}

/// Without spaces around it, or the marks by which a spreadsheet keeps digits as text.
fn clean(cell: &str) -> &str {
    let cell = cell.trim();
    let quoted = cell.strip_prefix('=').unwrap_or(cell).strip_prefix('"');
    quoted.and_then(|it| it.strip_suffix('"')).or(cell.strip_prefix('\'')).unwrap_or(cell).trim()
}

/// Turns CRLF, and the lone CR of old Macs, into LF.
struct OneLineEnd<R> {
    text: R,
    after_cr: bool,
}

impl<R: Read> Read for OneLineEnd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let (len, mut kept) = (self.text.read(buffer)?, 0);
            for at in 0..len {
                let byte = buffer[at];
                let repeats = std::mem::replace(&mut self.after_cr, byte == b'\r') && byte == b'\n';
                buffer[kept] = if byte == b'\r' { b'\n' } else { byte };
                kept += usize::from(!repeats);
            }
            if kept > 0 || len == 0 {
                return Ok(kept);
            }
        }
    }
}
