//! HTTP/1.1 over a [`Line`], as far as S3 clients need it.

use std::{
    collections::BTreeMap,
    io::{BufRead, Read, Write},
};

use anyhow::{Context, Result, ensure};

use super::line::{Line, SLICE};

pub(super) struct Request {
    pub(super) method: String,
    /// The path after the bucket's name.
    pub(super) key: String,
    pub(super) query: BTreeMap<String, String>,
    /// Names are in lower case.
    pub(super) headers: BTreeMap<String, String>,
    pub(super) body: Vec<u8>,
}

impl Request {
    /// Reads a request up to its body. Fails at the end of the connection.
    pub(super) fn read_head(connection: &mut impl BufRead, line: &Line) -> Result<Self> {
        let mut bytes = Vec::new();
        while !bytes.ends_with(b"\r\n\r\n") {
            ensure!(connection.read_until(b'\n', &mut bytes)? > 0, "closed");
        }
        line.carry(bytes.len());
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut head = httparse::Request::new(&mut headers);
        head.parse(&bytes)?;
        let target = head.path.context("no path")?;
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let headers = head.headers.iter().map(|header| {
            let value = String::from_utf8_lossy(header.value).into_owned();
            (header.name.to_ascii_lowercase(), value)
        });
        Ok(Self {
            method: head.method.context("no method")?.into(),
            key: path.splitn(3, '/').nth(2).unwrap_or_default().into(),
            query: url::form_urlencoded::parse(query.as_bytes())
                .into_owned()
                .collect(),
            headers: headers.collect(),
            body: Vec::new(),
        })
    }

    pub(super) fn read_body(&mut self, connection: &mut impl Read, line: &Line) -> Result<()> {
        ensure!(
            self.header("transfer-encoding").is_none(),
            "S3 takes no body without a length"
        );
        let length = self.header("content-length").map_or(Ok(0), str::parse)?;
        self.body = vec![0; length];
        for slice in self.body.chunks_mut(SLICE) {
            connection.read_exact(slice)?;
            line.carry(slice.len());
        }
        Ok(())
    }

    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub(super) fn parameter(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }
}

pub(super) struct Response {
    pub(super) status: u16,
    headers: String,
    pub(super) body: Vec<u8>,
}

impl Response {
    pub(super) fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self {
            status,
            headers: String::new(),
            body: body.into(),
        }
    }

    pub(super) fn error(status: u16, code: &str) -> Self {
        let body = format!("<Error><Code>{code}</Code><Message>{code}</Message></Error>");
        Self::new(status, body)
    }

    pub(super) fn with(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.headers += &format!("{name}: {value}\r\n");
        self
    }

    /// Sends the response, and tells `sent` the length of each slice of the body that has left.
    pub(super) fn write(
        &self,
        with_body: bool,
        connection: &mut impl Write,
        line: &Line,
        mut sent: impl FnMut(usize),
    ) -> Result<()> {
        let head = format!(
            "HTTP/1.1 {} \r\nContent-Length: {}\r\n{}\r\n",
            self.status,
            self.body.len(),
            self.headers
        );
        line.carry(head.len());
        connection.write_all(head.as_bytes())?;
        for slice in self.body.chunks(SLICE).filter(|_| with_body) {
            line.carry(slice.len());
            connection.write_all(slice)?;
            sent(slice.len());
        }
        Ok(())
    }
}
