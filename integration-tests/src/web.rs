//! Asks a coordinator or an agent for its page or its metrics.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

/// The whole answer to a plain request.
pub fn request(address: &str, line: &str, token: &str) -> String {
    let mut socket = TcpStream::connect(address).unwrap();
    let mut answer = Vec::new();
    let authorization = if token.is_empty() { String::new() } else { format!("Authorization: Bearer {token}\r\n") };
    // In one piece, because the server may hang up on the first word.
    socket.write_all(format!("{line} HTTP/1.1\r\nHost: test\r\n{authorization}\r\n").as_bytes()).unwrap();
    let _ = socket.read_to_end(&mut answer);
    String::from_utf8_lossy(&answer).into_owned()
}
