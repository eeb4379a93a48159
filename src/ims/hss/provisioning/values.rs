//! Values as people type them and as spreadsheets damage them. No message quotes a secret.

use std::ops::RangeInclusive;

use crate::control::config::Name;
use crate::ims::auth::milenage::MAX_SQN;
use crate::store::Key;

const AS_TEXT: &str = "in a spreadsheet, format the column as text and enter it again";
const IMSI_DIGITS: RangeInclusive<usize> = 14..=15;
const MSISDN_DIGITS: RangeInclusive<usize> = 3..=15;
const LONGEST_NAME: usize = 253;
const LONGEST_URI: usize = 512;
const MOST_NUMBERS: usize = 32;

/// A private identity as it is stored.
pub fn qualified(name: &str, realm: &str) -> String {
    let (user, realm) = name.rsplit_once('@').unwrap_or((name, realm));
    format!("{user}@{}", realm.to_ascii_lowercase())
}

pub fn name(text: &str, realm: &str) -> Result<String, String> {
    refuse_quantity(text)?;
    let name = qualified(text, realm);
    let (user, realm) = name.rsplit_once('@').unwrap_or_default();
    let is_allowed = |it: char| it.is_ascii_alphanumeric() || "-_.+!~*'()&=$".contains(it);
    if user.is_empty() || !user.chars().all(is_allowed) || realm.parse::<Name>().is_err() {
        Err(format!(
            "{text:?} is no private identity: expected the likes of alice or alice@ims.example"
        ))
    } else if name.len() > LONGEST_NAME {
        Err(format!("a private identity has at most {LONGEST_NAME} characters"))
    } else {
        Ok(name)
    }
}

pub fn imsi(text: &str) -> Result<String, String> {
    let digits = digits(text, text).ok_or_else(|| not_digits(text, "an IMSI"))?;
    match digits.len() {
        len if IMSI_DIGITS.contains(&len) => Ok(digits),
        len @ ..14 => Err(format!(
            "the IMSI {text:?} has only {len} digits, as if its leading zeros were lost: {AS_TEXT}"
        )),
        _ => Err(format!("the IMSI {text:?} has more than 15 digits")),
    }
}

/// Its digits, from the country code on.
pub fn msisdn(text: &str) -> Result<String, String> {
    let bare = text.strip_prefix("tel:").unwrap_or(text);
    let digits = digits(text, bare.strip_prefix('+').unwrap_or(bare));
    let digits = digits.ok_or_else(|| not_digits(text, "a telephone number"))?;
    if digits.starts_with('0') || text.contains("(0") || text.starts_with('(') {
        Err(format!("write the number {text:?} with + and its country code, and no trunk prefix"))
    } else if !MSISDN_DIGITS.contains(&digits.len()) {
        Err(format!("the number {text:?} must have 3 to 15 digits"))
    } else {
        Ok(digits)
    }
}

pub fn uri(text: &str) -> Result<String, String> {
    let is_safe = |it: char| it.is_ascii_graphic() && !"<>\"\\,".contains(it);
    match Key::public(text) {
        Some(_) if text.len() <= LONGEST_URI && text.chars().all(is_safe) => Ok(text.to_owned()),
        _ => Err(format!(
            "{text:?} is no public identity: expected the likes of sip:alice@ims.example or \
             tel:+15550100"
        )),
    }
}

pub fn hex<const N: usize>(what: &str, text: &str) -> Result<[u8; N], String> {
    let bare = text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text);
    let bare = bare.replace(|it: char| it.is_whitespace() || ":-".contains(it), "");
    let mut bytes = [0; N];
    hex::decode_to_slice(&bare, &mut bytes).map(|()| bytes).map_err(|_| {
        let is_damaged = is_quantity(text) || bare.bytes().all(|it| it.is_ascii_digit());
        let advice = if is_damaged { format!(": {AS_TEXT}") } else { String::new() };
        format!("{what} must be {} hexadecimal digits{advice}", 2 * N)
    })
}

pub fn sqn(text: &str) -> Result<u64, String> {
    refuse_quantity(text)?;
    let number = match text.strip_prefix("0x").or(text.strip_prefix("0X")) {
        Some(hex) => u64::from_str_radix(hex, 16).ok(),
        // Other HSSs write twelve hexadecimal digits.
        None if text.starts_with('0') && text.contains(|it| it != '0') => None,
        None => text.parse().ok(),
    };
    number.filter(|&it| it <= MAX_SQN).ok_or_else(|| {
        format!(
            "the SQN {text:?} must be below 2^48, in decimal with no leading zero or in \
             hexadecimal after 0x"
        )
    })
}

pub fn password(text: &str) -> Result<String, String> {
    if text.trim() != text || text.contains(char::is_control) {
        Err("the password starts or ends with a space, or holds a control character".into())
    } else if is_quantity(text) && text.contains("E+") {
        Err(format!("the password looks like a rounded number: {AS_TEXT}"))
    } else {
        Ok(text.to_owned())
    }
}

/// Between spaces, commas or semicolons.
pub fn numbers(text: &str) -> Result<Vec<u32>, String> {
    let items = text.split(|it: char| it.is_whitespace() || ",;".contains(it));
    let numbers = items.filter(|it| !it.is_empty()).map(str::parse).collect::<Result<Vec<_>, _>>();
    (numbers.ok().filter(|it| it.len() <= MOST_NUMBERS))
        .ok_or_else(|| format!("{text:?} is not a list of up to {MOST_NUMBERS} whole numbers"))
}

/// Between spaces or commas.
pub fn uris(text: &str) -> Result<Vec<String>, String> {
    let items = text.split(|it: char| it.is_whitespace() || it == ',').filter(|it| !it.is_empty());
    let one = |item: &str| match [";sip:", ";sips:", ";tel:"].iter().any(|it| item.contains(it)) {
        true => Err(format!("put spaces, not semicolons, between the identities in {item:?}")),
        false => uri(item.trim_end_matches(';')),
    };
    items.map(one).collect()
}

/// A leading minus is what a spreadsheet makes of `+1-555-0100`.
fn digits(whole: &str, text: &str) -> Option<String> {
    let digits = text.replace(|it: char| it.is_whitespace() || "-()".contains(it), "");
    let is_plain = !digits.is_empty() && digits.bytes().all(|it| it.is_ascii_digit());
    (is_plain && !whole.starts_with('-')).then_some(digits)
}

fn not_digits(text: &str, what: &str) -> String {
    let is_numeric = text.chars().all(|it| it.is_ascii_digit() || ".,-+Ee".contains(it));
    if is_numeric { quantity(text) } else { format!("{text:?} is not {what}") }
}

/// Such as `1.01E+14`.
fn is_quantity(text: &str) -> bool {
    text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}

fn refuse_quantity(text: &str) -> Result<(), String> {
    if is_quantity(text) { Err(quantity(text)) } else { Ok(()) }
}

fn quantity(text: &str) -> String {
    format!("{text:?} looks as if it was taken for a quantity, and may have lost digits: {AS_TEXT}")
}
