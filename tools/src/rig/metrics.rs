//! Reading a node's `/metrics`.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::str::FromStr;

use anyhow::{Result, ensure};

use super::PATIENCE;

/// The values of its series, of which there is at least one.
pub fn metric<T: FromStr>(node: SocketAddr, name: &str) -> Result<Vec<T>> {
    let (mut stream, mut page) = (TcpStream::connect(node)?, String::new());
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    let value = |line: &str| {
        let rest = line.strip_prefix(name).filter(|rest| rest.starts_with([' ', '{']))?;
        rest.rsplit(' ').next()?.parse().ok()
    };
    let values = Vec::from_iter(page.lines().filter_map(value));
    ensure!(!values.is_empty(), "the metrics of {node} lack {name}");
    Ok(values)
}
