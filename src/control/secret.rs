//! The secret that a CSCF keeps across restarts, so that it still knows its own Record-Routes.
//!
//! The file has two lines: `imsplane-secret 1`, and 32 hexadecimal digits.

use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::{fmt, process};

use imsplane_hw::port::OpenError;

use super::config::{Config, text};

const HEADING: &str = "imsplane-secret 1";
const DEFAULT_FILE: &str = "imsplane.secret";

#[derive(Clone, Copy)]
pub struct Secret(pub [u8; 16]);

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

/// None for a node that has no use for one, or that names no file and can make none.
pub fn load(config: &Config) -> Result<Option<Secret>, OpenError> {
    if config.pcscf.is_none() && config.scscf.is_none() {
        return Ok(None);
    }
    let named = config.dataplane.secret_file.as_deref();
    let path = config.directory.join(named.unwrap_or(Path::new(DEFAULT_FILE)));
    let is_piped = ["/dev", "/dev/fd"].iter().any(|it| config.directory == Path::new(it))
        || config.directory.starts_with("/proc");
    let outcome = if is_piped && named.is_none() {
        Err(ErrorKind::Unsupported.into())
    } else {
        read_or_make(&path)
    };
    match outcome {
        Ok(secret) => Ok(Some(secret)),
        Err(why) if named.is_none() && why.kind() != ErrorKind::InvalidData => {
            tracing::warn!(
                "calls will not survive a restart: set `secret_file` to a path that can be written"
            );
            Ok(None)
        }
        Err(why) => Err(OpenError::new(
            format!("cannot use {}: {why}", path.display()),
            "`secret_file` is made by the node itself, in a directory that it can write to",
        )),
    }
}

fn read_or_make(path: &Path) -> io::Result<Secret> {
    if !path.try_exists()? {
        make(path)?;
    }
    let ((text, _), mut secret) = (text::decode(&fs::read(path)?), [0; _]);
    let digits = text.trim().split_once('\n').filter(|(heading, _)| heading.trim() == HEADING);
    let decoded =
        digits.and_then(|(_, digits)| hex::decode_to_slice(digits.trim(), &mut secret).ok());
    let unknown = || io::Error::new(ErrorKind::InvalidData, "it is not a secret of this version");
    decoded.map(|()| Secret(secret)).ok_or_else(unknown)
}

/// It appears whole or not at all, and never replaces one that another node has just made.
fn make(path: &Path) -> io::Result<()> {
    let mut secret = [0; 16];
    getrandom::fill(&mut secret).map_err(|why| io::Error::other(why.to_string()))?;
    let draft = path.with_added_extension(format!("{}-{}", process::id(), fastrand::u32(..)));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written =
        writeln!(file, "{HEADING}\n{}", hex::encode(secret)).and_then(|()| file.sync_all());
    let linked = written.and_then(|()| fs::hard_link(&draft, path));
    fs::remove_file(&draft)?;
    linked.or_else(|why| if why.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(why) })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_secret_is_made_once_for_its_owner_alone_and_another_file_is_never_replaced() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join(DEFAULT_FILE);
        assert_eq!(read_or_make(&path).unwrap().0, read_or_make(&path).unwrap().0);
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o077, 0);
        assert_eq!(fs::read_dir(&directory).unwrap().count(), 1);

        fs::write(&path, format!("\u{feff}imsplane-secret 1\r\n{}\r\n", "ab".repeat(16))).unwrap();
        assert_eq!(read_or_make(&path).unwrap().0, [0xab; 16]);
        fs::write(&path, format!("imsplane-secret 2\n{}\n", "ab".repeat(16))).unwrap();
        assert_eq!(read_or_make(&path).unwrap_err().kind(), ErrorKind::InvalidData);
    }
}
